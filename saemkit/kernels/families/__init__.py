"""The distributions of an observation, given the model's outputs."""
