"""The four bootstraps."""
