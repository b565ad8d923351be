"""Differential equations: their parts, closed forms, steps and switches."""
