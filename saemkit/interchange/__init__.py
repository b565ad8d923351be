"""Runs of NONMEM and Monolix, read as models and data, and tables for their tools."""
