"""The parts of the Simulation step."""
