"""Plots of the individual parameters and random effects."""

import math
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, Unpack

import numpy as np
import pandas as pd
from bokeh.models import LayoutDOM
from scipy import special

from saemkit._arguments import require_choice, require_choices
from saemkit._errors import SaemkitError
from saemkit._summary import p_value
from saemkit.data import _cells
from saemkit.data._dataset import table_of
from saemkit.data._roles import require_column
from saemkit.data._strata import FEW_NUMBERS
from saemkit.inference.building._relations import candidates_for
from saemkit.inference.building._scores import covariate_scores
from saemkit.model._names import RandomEffect
from saemkit.model._parameters import link_of
from saemkit.plots._marks import DOT, TREND, boxes, histogram, level_line, points, points_key, trend
from saemkit.plots._parts import grouped
from saemkit.plots._style import BLUE, OF_OBSERVATIONS, View, arrange, check_view, chosen, panel
from saemkit.results._evaluation import (
    Evaluation,
    individuals_of,
    phi_of,
    require_evaluation,
    split_by,
)
from saemkit.results._fit import Fit
from saemkit.results._result import problem_of, values_of

Source: TypeAlias = Literal["mode", "mean", "samples"]
_SOURCES = {"mode": "Conditional mode", "mean": "Conditional mean", "samples": "Conditional draw"}


def random_effects(
    fit: Evaluation,
    parameters: Sequence[str] | None = None,
    individual: Source = "mode",
    **view: Unpack[View],
) -> LayoutDOM:
    """Boxes of the random effects, each divided by its population SD.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        parameters: The names of those to show. By default, all.
        individual: "mode", "mean" or "samples". Use samples when shrinkage is high.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.random_effects(fit, individual="samples")
    """
    check_view(view, *OF_OBSERVATIONS, "log_x", "log_y")
    table, effects = _estimates(fit, parameters, individual, view)
    parts = []
    for effect in effects:
        rows, spread = _rows_of(table, effect), np.sqrt(values_of(fit)[effect.variance]) or 1
        parts.append(rows.assign(level=effect.label, value=rows[effect.name] / spread))
    plot = panel("Parameter", "Random effect / population SD", view)
    level_line(plot)
    boxes(
        plot, pd.concat(parts, ignore_index=True), [x.label for x in effects], "Standardised effect"
    )
    key = {_SOURCES[individual]: ("scatter", DOT), "Median": ("line", TREND)}
    return arrange([plot], 1, 340, view, key)


def correlations(
    fit: Evaluation,
    parameters: Sequence[str] | None = None,
    individual: Source = "mode",
    *,
    by: str | None = None,
    **view: Unpack[View],
) -> LayoutDOM:
    """Each pair of random effects, with their correlation.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        parameters: The names of those to show. By default, all.
        individual: "mode", "mean" or "samples". Use samples when shrinkage is high.
        by: A column to colour the points by, at each subject's first observation.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.correlations(fit)
    """
    check_view(view, *OF_OBSERVATIONS, "log_x", "log_y")
    fit = split_by(fit, by)
    table, effects = _estimates(fit, parameters, individual, view)
    first_rows = fit.data.observations.reset_index().groupby("id")["index"].first()
    table = grouped(table, fit.data, by, table["id"].map(first_rows).to_numpy())
    pairs = [(a, b) for k, b in enumerate(effects) for a in effects[:k] if a.within == b.within]
    if not pairs:
        raise SaemkitError("Correlations need two parameters with random effects.")
    panels = []
    for a, b in pairs:
        rows, first, second = _rows_of(table, a), a.name, b.name
        pair = rows.assign(x=rows[first], y=rows[second])
        with np.errstate(all="ignore"):
            r = pair["x"].corr(pair["y"]) if len(pair) > 2 else np.nan
        plot = panel(first, second, view, f"r = {r:.2f}")
        level_line(plot)
        points(plot, pair, "x", "y", {"x": first, "y": second})
        trend(plot, pair["x"], pair["y"])
        panels.append(plot)
    key = points_key(table, _SOURCES[individual]) | {"Trend": ("line", TREND)}
    across = max(math.isqrt(len(panels)), 3)
    return arrange(panels, across, 870 // across, view, key)


def covariates(
    fit: Evaluation,
    parameters: Sequence[str] | None = None,
    individual: Source = "mode",
    *,
    columns: Sequence[str] | None = None,
    effects: bool = False,
    **view: Unpack[View],
) -> LayoutDOM:
    """Individual parameters against the subjects' covariates, with a fit's score test of each.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        parameters: The names of those to show. By default, all.
        individual: "mode", "mean" or "samples". Use samples when shrinkage is high.
        columns: The covariates. By default, the dataset's `covariates`.
        effects: Whether to show the random effects in place of the parameters.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.covariates(fit, columns=["Weight"], effects=True)
    """
    check_view(view, *OF_OBSERVATIONS, *["log_y"] * effects)
    table, random = _estimates(fit, parameters, individual, view)
    shown = (
        {x.name: _rows_of(table, x) for x in random}
        if effects
        else {x.parameter: table for x in random}
    )
    data = fit.data
    if not (columns := data.covariates if columns is None else columns):
        raise SaemkitError("The data have no column that differs only between subjects.")
    given, panels = [columns] if isinstance(columns, str) else columns, []
    columns = [require_column(x, table_of(data).columns, "columns=") for x in given]
    owners = {x.name if effects else x.parameter: x.parameter for x in random}
    tests = _score_tests(fit, columns, list(dict.fromkeys(owners.values())))
    for column in columns:
        if column not in table_of(data).covariate_columns:
            raise SaemkitError(
                f"{column} must be constant within subjects, and differ between them."
            )
        cells = table["id"].map(table_of(data).frame[column].groupby(table_of(data).ids).first())
        for name, rows in shown.items():
            pair = pd.DataFrame({"id": table["id"], "x": cells, "value": rows[name]}).dropna()
            panels.append(_against_covariate(pair, table_of(data).label(column), name, view))
            panels[-1].title.text.text = tests.get((owners[name], column), "")
            if effects:
                level_line(panels[-1])
    key = {_SOURCES[individual]: ("scatter", DOT), "Trend or median": ("line", TREND)}
    return arrange(panels, max(min(len(shown), 4), 2), 260, view, key)


def distributions(
    fit: Evaluation,
    parameters: Sequence[str] | None = None,
    individual: Source = "samples",
    **view: Unpack[View],
) -> LayoutDOM:
    """Each parameter's population density, over these subjects' covariates, on a histogram.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        parameters: The names of those to show. By default, all.
        individual: "mode", "mean" or "samples". Use samples when shrinkage is high.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.distributions(fit, log_x=True)
    """
    check_view(view, *OF_OBSERVATIONS, "log_y")
    table, effects = _estimates(fit, parameters, individual, view)
    problem, panels = problem_of(fit), []
    typical = problem.individuals.gaussian(phi_of(fit, "pred"))
    shown = fit.data.subjects.isin(table["id"])
    for name in dict.fromkeys(effect.parameter for effect in effects):
        parameter = fit.model.parameters[name]
        members, own = problem.individuals.members, shown[problem.individuals.subjects]
        variances = (
            values_of(fit)[x.variance] * members.get(x.name, np.ones(len(own)))
            for x in problem.parameters.random
            if x.parameter == name
        )
        centres, sd = typical[name][own], np.sqrt(sum(variances, np.zeros(len(own))))[own]
        log = bool(view.get("log_x")) and link_of(parameter).range[0] >= 0
        plot = panel(name, "Density of the logarithm" if log else "Density", view | {"log_x": log})
        histogram(plot, table[name].to_numpy())
        edges = np.linspace((centres - 3 * sd).min(), (centres + 3 * sd).max(), 201)
        x = link_of(parameter).to_natural(edges)
        with np.errstate(all="ignore"):
            mass = np.diff(special.ndtr((edges[:, None] - centres) / sd).mean(axis=1))
            plot.line((x[1:] + x[:-1]) / 2, mass / np.diff(np.log(x) if log else x), **TREND)
        panels.append(plot)
    bars = {"color": BLUE, "alpha": 0.4}
    key = {_SOURCES[individual]: ("varea", bars), "Population model": ("line", TREND)}
    return arrange(panels, 3, 260, view, key)


def _estimates(
    fit: Evaluation, parameters: Sequence[str] | None, individual: Source, view: View
) -> tuple[pd.DataFrame, list[RandomEffect]]:
    require_evaluation(fit)
    require_choice("individual", individual, list(_SOURCES))
    if not (random := problem_of(fit).parameters.random):
        raise SaemkitError("The model has no random effects to plot.")
    known = list(dict.fromkeys(effect.parameter for effect in random))
    names = known if parameters is None else require_choices("parameters", parameters, known)
    chosen_effects = (x for name in names for x in random if x.parameter == name)
    effects = sorted(chosen_effects, key=lambda effect: effect.within)
    table = fit.individual if individual == "mode" else getattr(individuals_of(fit), individual)
    return chosen(table.reset_index("id").reset_index(drop=True), fit.data, view), effects


def _rows_of(table: pd.DataFrame, effect: RandomEffect) -> pd.DataFrame:
    """A subject's eta stands on each of its occasions, and must count once."""
    rows = table if effect.within else table.drop_duplicates(["id", effect.name])
    return rows.dropna(subset=effect.name)


def _score_tests(
    fit: Evaluation, columns: Sequence[str], parameters: Sequence[str]
) -> dict[tuple[str, str], str]:
    """Each column in its usual form. One that a parameter already has is not tested."""
    if not (isinstance(fit, Fit) and fit.converged) or problem_of(fit).specification.extras:
        return {}
    relations = candidates_for(fit, columns, parameters).beside(fit.model, table_of(fit.data))
    usual = {x[:2]: x for x in reversed(relations)}
    scores = covariate_scores(fit, list(usual.values()), fit.seed)
    return {
        k: f"Score test: p {p_value(scores[x].p)}" for k, x in usual.items() if scores[x].p >= 0
    }


def _against_covariate(pair: pd.DataFrame, covariate: str, name: str, view: View) -> Any:
    if pair["x"].dtype == float and pair["x"].nunique() > FEW_NUMBERS:
        plot = panel(covariate, name, view)
        points(plot, pair, "x", "value", {"x": covariate, "value": name})
        trend(plot, pair["x"], pair["value"])
        return plot
    labels = _cells.labels(pair["x"])
    plot = panel(covariate, name, view | {"log_x": False})
    boxes(plot, pair.assign(level=labels), _cells.in_natural_order(labels.unique()), name)
    return plot
