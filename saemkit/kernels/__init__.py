"""Compiled code. It sees arrays, never pandas."""
