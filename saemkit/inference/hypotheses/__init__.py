"""Tests, comparisons and bioequivalence."""
