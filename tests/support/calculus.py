"""Finite differences of a function of named values, with nothing of saemkit."""

import numpy as np
import pandas as pd


def derivatives(function, values, steps):
    """The gradient and Hessian by central differences, in the names of `steps`."""
    names, moves = list(steps.keys()), np.diag(pd.Series(steps))

    def at(move):
        return function({**values, **{k: values[k] + x for k, x in zip(names, move, strict=True)}})

    centre, up, down = at(0 * moves[0]), *(np.array([at(s * x) for x in moves]) for s in (1, -1))
    bends = up + down - 2 * centre
    hessian = np.diag(bends)
    for j, k in zip(*np.tril_indices(len(names), -1), strict=True):
        both = at(moves[j] + moves[k]) + at(-moves[j] - moves[k]) - 2 * centre
        hessian[j, k] = hessian[k, j] = (both - bends[j] - bends[k]) / 2
    sizes = np.diag(moves)
    return (up - down) / (2 * sizes), hessian / np.outer(sizes, sizes)


def standard_errors(deviance, values, steps):
    """From the Hessian of -2LL."""
    hessian = derivatives(deviance, values, steps)[1]
    return pd.Series(np.sqrt(np.diag(np.linalg.inv(hessian / 2))), steps.index)


def minimum(deviance, start):
    """The values that minimise -2LL, with their standard errors, by Newton's method."""
    values = pd.Series(start, dtype=float)
    steps = 0.003 * values.abs()
    for _ in range(30):
        slope, hessian = derivatives(deviance, values, steps)
        # Far from the minimum a curvature may be negative, and a whole step too long.
        sizes = np.outer(steps, steps)
        curvatures, axes = np.linalg.eigh(hessian * sizes)
        inverse = (axes / np.abs(curvatures)) @ axes.T * sizes
        errors, move = pd.Series(np.sqrt(2 * np.diag(inverse)), values.index), inverse @ slope
        if slope @ move / 2 < 1e-4 and curvatures.min() > 0:
            return values - move, errors
        move /= max(1, (np.abs(move) / errors).max())
        present, trials = deviance(values), (values - move / 2**k for k in range(30))
        values, steps = next(x for x in trials if deviance(x) <= present), errors / 30
    raise AssertionError("Newton's method did not settle")


def room_to_improve(deviances, fit):
    """How far a step of Berndt, Hall, Hall and Hausman's method would lower an independent -2LL.

    `deviances` gives that by subject. Only the estimates are the fit's, and each free one counts.
    """
    values, slopes = fit.estimates.to_dict(), []
    for name in values.keys() - fit.model.fixed.keys():
        up, down = (deviances(values | {name: values[name] * x}) for x in (1.001, 0.999))
        slopes.append(up - down)
    scores = np.transpose(slopes)
    total = scores.sum(axis=0)
    return total @ np.linalg.solve(scores.T @ scores, total)


def assert_within(found, expected, errors, share):
    """Each value is within this share of its error. A missing value or error fails."""
    gaps = (pd.Series(found) - pd.Series(expected)).abs() / pd.Series(errors)
    assert len(gaps)
    assert (gaps < share).all(), gaps
