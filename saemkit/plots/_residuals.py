"""Plots of residuals."""

from collections.abc import Sequence
from typing import Any, Unpack
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from bokeh.models import LayoutDOM
from scipy import special

from saemkit._arguments import require_choices
from saemkit._errors import SaemkitError
from saemkit._summary import p_value
from saemkit.diagnostics._residuals import npde_tests, residuals
from saemkit.plots._marks import (
    GUIDE,
    TREND,
    histogram,
    level_line,
    points,
    points_key,
    trend,
)
from saemkit.plots._parts import Part, parts_of, stacked
from saemkit.plots._style import GREY, View, arrange, check_view, panel
from saemkit.results._evaluation import Evaluation, require_evaluation, split_by

PREDICTIONS = {
    "pred": "Population prediction",
    "ppred": "Population mean",
    "ipred": "Individual prediction",
    "icpred": "At the conditional mean",
}
# Each residual's label, and the prediction that it is plotted against.
_KINDS = {
    "pwres": ("PWRES", "ppred"),
    "iwres": ("IWRES", "ipred"),
    "icwres": ("ICWRES", "icpred"),
    "cwres": ("CWRES", "pred"),
    "npde": ("npde", "ppred"),
}
_USUAL = ("pwres", "iwres", "npde")
_BAND: dict[str, Any] = {"color": GREY, "alpha": 0.2}

_tables: WeakKeyDictionary[Evaluation, pd.DataFrame] = WeakKeyDictionary()


def residual_table(fit: Evaluation, columns: Sequence[str]) -> pd.DataFrame:
    """Simulates only if `columns` need it, and only once for all the plots of a fit."""
    require_evaluation(fit)
    if set(columns) <= {"pred", "ipred", "iwres"}:
        return fit.predictions
    if fit not in _tables:
        _tables[fit] = residuals(fit)
    return _tables[fit]


def residual_scatter(
    fit: Evaluation,
    kinds: Sequence[str] = _USUAL,
    *,
    by: str | None = None,
    strata: str | None = None,
    **view: Unpack[View],
) -> LayoutDOM:
    """Residuals against time, and below that against the predictions.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        kinds: The residuals to draw, out of pwres, iwres, icwres, cwres and npde.
        by: A column to colour the points by. Many numbers are cut into thirds.
        strata: A column, for each of whose values the plot is drawn apart.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.residual_scatter(fit, ["cwres", "iwres"])
    """
    check_view(view, "log_y")
    kinds = require_choices("kinds", kinds, list(_KINDS))
    key = {"Trend": ("line", TREND), "0 and ±1.96": ("line", GUIDE)}
    figures = []
    for part, known in _parts_with(fit, kinds, view, by, strata):
        panels = [_scatter(part, kind, "time") for kind in known]
        panels += [_scatter(part, kind, _KINDS[kind][1]) for kind in known]
        own = points_key(part.table, "Residual") | key
        figures.append(arrange(panels, max(len(known), 2), 270, part.view, own))
    return stacked(figures)


def residual_distribution(
    fit: Evaluation,
    kinds: Sequence[str] = _USUAL,
    *,
    by: str | None = None,
    strata: str | None = None,
    **view: Unpack[View],
) -> LayoutDOM:
    """Histograms, and below them quantile plots, against the standard normal.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        kinds: The residuals to draw, out of pwres, iwres, icwres, cwres and npde.
        by: A column to colour the points by. Many numbers are cut into thirds.
        strata: A column, for each of whose values the plot is drawn apart.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.residual_distribution(fit)
    """
    check_view(view, "log_x", "log_y", "time_after_dose")
    kinds = require_choices("kinds", kinds, list(_KINDS))
    key = {"Standard normal": ("line", GUIDE)}
    key["95 % band"] = ("varea", _BAND)
    figures = []
    for part, known in _parts_with(fit, kinds, view, by, strata):
        panels = [draw(part.table, x, view) for draw in (_histogram, _quantiles) for x in known]
        own = points_key(part.table, "Residual") | key
        figures.append(arrange(panels, max(len(known), 2), 270, part.view, own))
    return stacked(figures)


def npde(
    fit: Evaluation,
    *,
    by: str | None = None,
    strata: str | None = None,
    **view: Unpack[View],
) -> LayoutDOM:
    """The four usual panels of npde, with the p-values of `npde_tests`.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        by: A column to colour the points by. Many numbers are cut into thirds.
        strata: A column, for each of whose values the plot is drawn apart.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.npde(fit)
    """
    check_view(view, "log_y")
    return stacked([_npde(part) for part, _ in _parts_with(fit, ["npde"], view, by, strata)])


def _parts_with(
    fit: Evaluation, kinds: list[str], view: View, by: str | None, strata: str | None
) -> list[tuple[Part, list[str]]]:
    """Each with the kinds of residual that its family has."""
    fit = split_by(fit, [by, strata])
    parts = parts_of(residual_table(fit, kinds), fit.data, view, by, strata)
    pairs = [(x, [kind for kind in kinds if x.table[kind].notna().any()]) for x in parts]
    if not any(known for _, known in pairs):
        raise SaemkitError(
            f"These observations have no {' or '.join(kinds)}. Any family but loglik(...) has "
            "iwres and npde."
        )
    return [x for x in pairs if x[1]]


def _npde(part: Part) -> LayoutDOM:
    p = npde_tests(part.table[["npde"]])["p"].map(p_value)
    panels = [_quantiles(part.table, "npde", {}), _histogram(part.table, "npde", {})]
    panels += [_scatter(part, "npde", against) for against in ("time", "ppred")]
    panels[0].title.text.text = f"p-values: normality {p['normality']}, overall {p['overall']}"
    panels[1].title.text.text = f"p-values: mean {p['mean']}, variance {p['variance']}"
    key = {"Trend": ("line", TREND), "Standard normal": ("line", GUIDE)}
    key["95 % band"] = ("varea", _BAND)
    return arrange(panels, 2, 300, part.view, points_key(part.table, "npde") | key)


def _scatter(part: Part, kind: str, against: str) -> Any:
    label, time, table, view = _KINDS[kind][0], part.labels["time"], part.table, part.view
    x_label = time if against == "time" else PREDICTIONS[against] + part.unit
    reach = 1.08 * max(table[kind].abs().max(), 2.5)
    plot = panel(x_label, label, view, y_range=(-reach, reach))
    level_line(plot)
    for limit in -1.96, 1.96:
        level_line(plot, limit, line_width=1, line_alpha=0.6)
    points(plot, table, against, kind, {"time": time, "dv": "Observed", kind: label})
    trend(plot, table[against], table[kind])
    return plot


def _histogram(table: pd.DataFrame, kind: str, view: View) -> Any:
    plot = panel(_KINDS[kind][0], "Density", view)
    histogram(plot, table[kind].dropna().to_numpy())
    x = np.linspace(-3.5, 3.5, 100)
    plot.line(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), **GUIDE)
    return plot


def _quantiles(table: pd.DataFrame, kind: str, view: View) -> Any:
    """The band is pointwise: the k-th of n uniform draws has a beta distribution."""
    table = table.dropna(subset=kind)
    label, rank = _KINDS[kind][0], np.arange(1, len(table) + 1)
    low, expected, high = (
        special.ndtri(special.betaincinv(rank, rank[::-1], p)) for p in (0.025, 0.5, 0.975)
    )
    plot = panel("Normal quantile", label, view)
    plot.varea(expected, low, high, **_BAND)
    plot.line(expected[[0, -1]], expected[[0, -1]], **GUIDE)
    ordered = table.sort_values(kind).assign(expected=expected)
    points(plot, ordered, "expected", kind, {"time": "Time", kind: label})
    return plot
