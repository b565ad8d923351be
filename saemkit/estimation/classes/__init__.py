"""The start of a fit with latent classes, and the order of their labels."""
