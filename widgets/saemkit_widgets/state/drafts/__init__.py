"""A model as the forms hold it."""
