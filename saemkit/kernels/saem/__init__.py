"""SAEM's iteration: simulation, stochastic approximation and maximisation."""
