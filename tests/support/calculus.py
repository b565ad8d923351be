"""Finite differences of a function of named values."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd


def _at(function, values, steps, *moves):
    moved = dict(values)
    for name, sign in moves:
        moved[name] += sign * steps[name]
    return function(moved)


def gradient(function, values, steps):
    change = {
        k: _at(function, values, steps, (k, 1)) - _at(function, values, steps, (k, -1))
        for k in steps.index
    }
    return pd.Series(change) / (2 * steps)


def standard_errors(deviance, values, steps):
    """From the Hessian of -2LL."""
    hessian = pd.DataFrame(0.0, steps.index, steps.index)
    for a, b in combinations_with_replacement(steps.index, 2):
        corners = [
            s * r * _at(deviance, values, steps, (a, s), (b, r)) for s in (1, -1) for r in (1, -1)
        ]
        hessian.loc[a, b] = hessian.loc[b, a] = sum(corners) / (4 * steps[a] * steps[b])
    return pd.Series(np.sqrt(np.diag(np.linalg.inv(hessian / 2))), steps.index)


def room_to_improve(deviance, fit):
    """How far a Newton step on an independent -2LL would go below its value at the estimates."""
    se = fit.se.dropna()
    slope = gradient(deviance, fit.estimates, se / 200)
    return slope @ fit.covariance.loc[se.index, se.index] @ slope / 4
