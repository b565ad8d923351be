"""The pieces that the steps are built from."""
