"""A panel for each step of an analysis."""
