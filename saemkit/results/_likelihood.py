"""The likelihood as users see it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.data._dataset import Dataset
from saemkit.estimation.likelihood._marginal import Marginal


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of the data as given, with its constants.

    Attributes:
        method: How it was computed.
        loglik: Its logarithm.
        se: The Monte Carlo error of `loglik`.
    """

    method: str
    loglik: float
    se: float
    _subjects: "pd.Index[Any]" = field(repr=False)
    _by_subject: Array = field(repr=False)
    _trace: Array = field(repr=False)

    @property
    def by_subject(self) -> "pd.Series[float]":
        """Each subject's share of `loglik`."""
        return pd.Series(self._by_subject, self._subjects, name="loglik", copy=True)

    @property
    def trace(self) -> pd.DataFrame:
        """For importance sampling: `loglik` and `se` against the mean `samples` for a subject."""
        return pd.DataFrame(self._trace, columns=["samples", "loglik", "se"], copy=True)


def sampled_likelihood(data: Dataset, found: Marginal) -> Likelihood:
    _, loglik, se = found.trace[-1].tolist()
    return Likelihood("importance", loglik, se, data.subjects, found.by_subject, found.trace)


def unsampled_likelihood(data: Dataset, method: str, by_subject: Array) -> Likelihood:
    total, trace = float(by_subject.sum()), np.empty((0, 3))
    return Likelihood(method, total, 0.0, data.subjects, by_subject, trace)
