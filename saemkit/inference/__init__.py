"""Tests, and comparisons between fits."""
