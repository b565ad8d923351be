"""Prior distributions, for `fit` and `posterior`."""

from saemkit.model._priors import Gamma, Gaussian, Joint, Wishart

__all__ = ["Gamma", "Gaussian", "Joint", "Wishart"]
