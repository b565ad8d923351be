"""Closed forms for mixtures, priors and constraints on the linear mixed model of `linear`."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import saemkit as sk
from support import linear
from support.calculus import assert_within, minimum

FRAME = linear.simulated_frame()
CLASSES = {"beta(b,GROUP=2)": 3.0, "share(GROUP=2)": 0.3}
MIXTURE = linear.MODEL.with_latent("GROUP", 2, ["b"])


def data_of(frame):
    return sk.read_data(frame, time="t", dv="y")


def assert_at_minimum(fit, deviance, start):
    """The fit's free estimates, errors and objective are those of an independent function."""
    held = {name: x for name, x in fit.estimates.items() if name not in start}
    values, errors = minimum(lambda x: deviance(held | dict(x)), start)
    assert fit.converged
    assert_within(fit.estimates[values.index], values, errors, 0.15)
    assert_within(fit.se[values.index], errors, errors, 0.06)
    assert abs(fit.penalty - 2 * fit.loglik - deviance(held | dict(values))) < 0.05


def without(values, *names):
    return {name: x for name, x in values.items() if name not in names}


def mixed_frame(subjects=60, shift=3.0):
    frame = linear.simulated_frame(subjects, seed=3)
    return frame.assign(y=frame["y"] + shift * frame["t"] * (frame["id"] % 10 < 3))


def joint_logs(frame, values):
    """[class, subject]."""
    share, other = (
        values["share(GROUP=2)"],
        {**values, "b": values["b"] + values["beta(b,GROUP=2)"]},
    )
    logs = -np.array([linear.deviances(frame, x) for x in (values, other)]) / 2
    return logs + np.log([[1 - share], [share]])


def mixture_deviance(frame, values):
    return -2 * logsumexp(joint_logs(frame, values), axis=0).sum()


@cache
def mixture_fit():
    return sk.fit(MIXTURE, data_of(mixed_frame()))


def gaussian_deviance(frame, moments):
    """`moments(rows)` gives one subject's mean and covariance."""
    total = 0.0
    for rows in frame:
        mean, variance = moments(rows)
        gaps = rows["y"] - mean
        total += np.linalg.slogdet(2 * np.pi * variance)[1] + gaps @ np.linalg.solve(variance, gaps)
    return total


def simulated(design, moments, seed=0):
    """The frame, and its subjects as dictionaries of arrays, which are quick to read."""
    generator = np.random.default_rng(seed)
    subjects = [x | {"y": linear.gaussian(generator, *moments(x))} for x in design]
    return pd.concat(pd.DataFrame(x).assign(id=k) for k, x in enumerate(subjects)), subjects
