"""Choosing a model: tests of what it lacks, and searches."""
