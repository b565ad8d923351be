"""A control stream, its data and its results."""
