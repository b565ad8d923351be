"""How far each covariate moves its parameter, over the values that the data have."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.data._covariates import Covariates
from saemkit.inference.building._relations import columns_in
from saemkit.model._links import Link
from saemkit.model._model import specification_of
from saemkit.model._names import level_in
from saemkit.model._parameters import link_of
from saemkit.problem._covariates import Effect, covariate_effects
from saemkit.results._fit import Fit, asymptotic
from saemkit.results._quantities import Quantity
from saemkit.results._result import problem_of

_SHARES = 0.05, 0.5, 0.95


class _Term(NamedTuple):
    parameter: str
    coefficient: str
    reference: float  # The covariate's value.
    others: dict[str, float]  # By label.


def effect_ratios(fit: Fit, level: float) -> pd.DataFrame:
    """Each parameter's typical value at another value of one covariate, over that at the reference.

    The reference has every number at its median, and every label at its first level.
    """
    terms, rows = list(_terms(fit)), {}
    for term in terms:
        link = link_of(fit.model.parameters[term.parameter])
        own = [x for x in terms if x.parameter == term.parameter]
        for label, other in term.others.items():
            quantity = Quantity(label, partial(_ratio, link, own, term, other))
            centre, _, (limits,) = asymptotic(fit, quantity, [level])
            ends = np.array([centre, *limits])
            rows[term.parameter, label] = np.exp(ends) if link.range[0] >= 0 else ends
    return pd.DataFrame(list(rows.values()), list(rows), ["ratio", "lower", "upper"])


def _ratio(
    link: Link, terms: list[_Term], term: _Term, other: float, values: Mapping[str, float]
) -> float:
    """Its logarithm for a positive parameter, whose interval is then not symmetric."""
    phi = link.to_gaussian(values[term.parameter])
    phi += sum(values[x.coefficient] * x.reference for x in terms)
    moved = phi + values[term.coefficient] * (other - term.reference)
    ratio = link.to_natural(moved) / link.to_natural(phi)
    return float(np.log(ratio) if link.range[0] >= 0 else ratio)


def _terms(fit: Fit) -> Iterator[_Term]:
    problem = problem_of(fit)
    table, entries = problem.table, list(problem.parameters.entries)
    read, observed = Covariates(table), table.observed_rows
    firsts = observed[np.unique(table.subject_codes[observed], return_index=True)[1]]
    for name, text in specification_of(fit.model).effects:
        for effect in covariate_effects([(name, text)], fit.model.initial, read, entries):
            if level := level_in(effect.name, name, text):
                yield _Term(name, effect.name, 0, {f"{text} {level}": 1})
                continue
            rows = firsts if isinstance(effect, Effect) else observed
            values = effect.column if isinstance(effect, Effect) else effect.values(read, rows)
            column, *more = columns_in([text], table) or [None]
            is_plain = column is not None and not more and table.levels(column) is None
            shown = read.for_rows(str(column), None, rows) if is_plain else values
            yield _numeric(name, effect.name, str(column) if is_plain else text, shown, values)


def _numeric(name: str, coefficient: str, label: str, shown: Array, values: Array) -> _Term:
    """At the 5th and 95th percentiles. With two values, the lower is the reference."""
    order = np.argsort(shown, kind="stable")
    low, middle, high = order[np.round(np.multiply(_SHARES, len(order) - 1)).astype(int)]
    if len(np.unique(shown)) == 2:
        low, middle, high = order[[0, 0, -1]]
    others = {
        f"{label} {shown[k]:.4g}, against {shown[middle]:.4g}": values[k]
        for k in (low, high)
        if shown[k] != shown[middle]
    }
    return _Term(name, coefficient, values[middle], others)
