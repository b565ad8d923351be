"""The parts that a step is made of. Each follows the analysis by itself."""
