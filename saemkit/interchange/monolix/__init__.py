"""A Monolix project, its data and its results."""
