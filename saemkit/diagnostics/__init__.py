"""Residuals, predictive checks and the solver's error, as tables."""
