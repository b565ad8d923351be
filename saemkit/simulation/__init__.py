"""Curves, exposure and new data from a model."""
