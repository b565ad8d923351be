"""Sets up SAEM's compiled iterations, and runs them in phases."""
