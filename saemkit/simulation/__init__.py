"""Curves and new data from a model."""
