"""Equation text, parameters and residual error become a Model."""
