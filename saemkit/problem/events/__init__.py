"""Doses and samples as the events that the solvers step through."""
