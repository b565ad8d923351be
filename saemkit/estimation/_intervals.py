"""Wald intervals, each taken on a scale on which the estimate has no bounds."""

import numpy as np
import pandas as pd
from scipy import special

from saemkit.kernels._lanes import Array
from saemkit.model._model import Model


def confidence_limits(
    model: Model, estimates: "pd.Series[float]", se: "pd.Series[float]", level: float
) -> Array:
    """[lower or upper, estimate]"""
    quantiles = special.ndtri([(1 - level) / 2, (1 + level) / 2])
    limits = np.full((2, len(estimates)), np.nan)
    for k, name in enumerate(estimates.index):
        if np.isfinite(se[name]):
            link = model._distribution_of(name)
            centre = link._to_gaussian(estimates[name])
            step = 1e-6 * (abs(centre) + 1)
            slope = (link._to_natural(centre + step) - link._to_natural(centre - step)) / (2 * step)
            with np.errstate(all="ignore"):
                limits[:, k] = link._to_natural(centre + quantiles * se[name] / slope)
    return limits
