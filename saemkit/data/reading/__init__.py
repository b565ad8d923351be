"""A file or a DataFrame becomes a checked Dataset."""
