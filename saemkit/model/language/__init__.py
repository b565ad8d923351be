"""Equation text becomes a program, and a program becomes terms for algebra."""
