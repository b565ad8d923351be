"""The distributions of observations that are not Gaussian, one in each file."""
