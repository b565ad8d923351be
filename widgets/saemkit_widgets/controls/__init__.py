"""Widgets that know nothing of any step."""
