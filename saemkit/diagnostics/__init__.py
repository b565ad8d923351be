"""Simulations, residuals, npde and the VPC: tables, no pictures."""
