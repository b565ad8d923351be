"""Conditional modes, and importance sampling around them."""
