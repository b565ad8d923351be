"""Fits, evaluations and posteriors, and the functions that make them."""
