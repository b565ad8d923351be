"""The subjects' conditional distributions, and the likelihood."""
