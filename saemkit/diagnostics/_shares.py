"""What a predictive check compares for categories and counts: the shares of some classes."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from saemkit._arrays import Array
from saemkit.model._outputs import Output
from saemkit.model.families._bernoulli import Bernoulli
from saemkit.problem._families import Categories

MEAN = "mean"

Classes = dict[str, tuple[float, float] | None]  # The values between two ends. None is the mean.


def classes_of(output: Output, categories: Categories, observed: Array) -> Classes:
    """There are none for measurements."""
    if not (output.family and output.family.is_discrete):
        return {}
    if isinstance(output.emission, Bernoulli):
        return category_classes((0, 1))
    if output.name in categories:
        return category_classes(categories[output.name])
    return count_classes(observed)


def category_classes(categories: Sequence[float]) -> Classes:
    """Of two, the first says nothing more."""
    edges = pairwise([-np.inf, *((a + b) / 2 for a, b in pairwise(categories)), np.inf])
    pairs = list(zip(categories, edges, strict=True))
    return {f"share of {x:g}": ends for x, ends in pairs[len(pairs) == 2 :]}


def count_classes(observed: Array) -> Classes:
    """The mean, then 0, and about each third of the other counts."""
    above = observed[observed > 0]
    cuts = np.quantile(above, [1 / 3, 2 / 3], method="lower") if len(above) else above
    tops = pairwise(np.unique([-1, 0, *(x for x in cuts if x < above.max()), np.inf]))
    return {MEAN: None} | {f"share of {_span(a + 1, b)}": (a + 0.5, b + 0.5) for a, b in tops}


def _span(low: float, high: float) -> str:
    return f"{low:g}" + (" or more" if high == np.inf else f" to {high:g}" * bool(high > low))


def shares(values: Array, classes: Classes) -> dict[str, Array]:
    """Of values[trial, record], in which NaN was not observed."""
    sums = {
        name: np.nansum((ends[0] < values) & (values < ends[1]) if ends else values, axis=1)
        for name, ends in classes.items()
    }
    with np.errstate(invalid="ignore"):
        return {name: x / (~np.isnan(values)).sum(axis=1) for name, x in sums.items()}
