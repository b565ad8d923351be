"""Derivatives of the likelihood: Newton's steps and standard errors."""
