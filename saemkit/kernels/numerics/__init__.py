"""Vectors of eight numbers, with their functions, algebra and random draws."""
