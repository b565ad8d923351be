"""A model's terms become machine code."""
