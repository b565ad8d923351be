"""The steps from abbreviated code to a model, in the order that `translate` takes them."""
