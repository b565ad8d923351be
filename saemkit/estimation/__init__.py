"""The algorithms, which take a Problem and give arrays."""
