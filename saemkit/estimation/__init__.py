"""SAEM, individual parameters, likelihood and information become a Fit."""
