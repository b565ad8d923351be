"""Runs independent replicates, on any workers and with checkpoints."""
