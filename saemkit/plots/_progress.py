"""Plots of how estimates and the likelihood settled."""

from typing import Any, Unpack

import numpy as np
from bokeh.models import BoxAnnotation, ColumnDataSource, LayoutDOM

from saemkit._errors import SaemkitError
from saemkit.plots._marks import DOT, GUIDE, level_line
from saemkit.plots._style import (
    BLUE,
    GREY,
    OF_OBSERVATIONS,
    ORANGE,
    View,
    arrange,
    check_view,
    hover,
    panel,
)
from saemkit.results._estimation import Estimation
from saemkit.results._evaluation import Evaluation, require_evaluation
from saemkit.results._result import values_of

_PATH: dict[str, Any] = {"color": BLUE, "width": 1.5}
_NEWTON: dict[str, Any] = {"color": ORANGE, "size": 6}


def convergence(fit: Estimation, **view: Unpack[View]) -> LayoutDOM:
    """Each estimate against the iteration. Positive ones that travel far get a log axis.

    Args:
        fit: The result of `sk.fit` or `sk.saem`.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.convergence(fit)
    """
    check_view(view, *OF_OBSERVATIONS, "subjects")
    if not isinstance(fit, Estimation):
        raise SaemkitError("Pass the result of sk.fit or sk.saem.")
    trace, phases = fit.trace, fit.trace.index.get_level_values("phase").to_numpy(object)
    iterations, smoothing = np.arange(len(trace)), np.flatnonzero(phases == "smoothing")
    if view.get("log_x"):  # The start is drawn just before the first iteration.
        iterations = np.maximum(iterations, 0.7)
    panels: list[Any] = []
    for name in [name for name in trace.columns if name not in fit.model.fixed] or trace.columns:
        values = trace[name].to_numpy()
        log = values.min() > 0 and view.get("log_y", values.max() > 30 * values.min())
        shared = {"x_range": panels[0].x_range} if panels else {}
        plot = panel("Iteration", "", view | {"log_y": bool(log)}, name, **shared)
        if len(smoothing):
            shade = {"fill_color": GREY, "fill_alpha": 0.15, "line_color": None}
            plot.add_layout(BoxAnnotation(left=smoothing[0], right=smoothing[-1], **shade))
        level_line(plot, values_of(fit)[name], line_width=1)
        source = ColumnDataSource({"iteration": iterations, "value": values, "phase": phases})
        line = plot.line("iteration", "value", source=source, **_PATH)
        hover(plot, line, {"iteration": "Iteration", "phase": "Phase", "value": name}, mode="vline")
        plot.scatter(iterations[phases == "Newton"], values[phases == "Newton"], **_NEWTON)
        panels.append(plot)
    key = {"SAEM": ("line", _PATH), "Smoothing phase": ("varea", {"color": GREY, "alpha": 0.2})}
    key |= {"Newton step": ("scatter", _NEWTON), "Estimate": ("line", GUIDE)}
    return arrange(panels, 4 if len(panels) > 6 and len(panels) != 9 else 3, 200, view, key)


def likelihood(fit: Evaluation, **view: Unpack[View]) -> LayoutDOM:
    """-2LL by importance sampling against the number of samples, with two Monte Carlo errors.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.likelihood(fit)
    """
    check_view(view, *OF_OBSERVATIONS, "subjects", "log_y")
    require_evaluation(fit)
    trace = fit.likelihood().trace
    value, error = -2 * trace["loglik"], 2 * trace["se"]
    columns = {"samples": trace["samples"], "value": value, "error": error}
    source = ColumnDataSource(columns | {"low": value - 2 * error, "high": value + 2 * error})
    log_x = view.get("log_x", True)
    plot = panel(
        "Importance samples for each subject", "-2 log-likelihood", view | {"log_x": log_x}
    )
    plot.xaxis.ticker = trace["samples"].round().tolist()
    plot.xaxis.major_label_overrides = {x: f"{x:,.0f}" for x in trace["samples"].round()}
    plot.yaxis.formatter.use_scientific = False
    band = {"color": BLUE, "alpha": 0.15}
    plot.varea("samples", "low", "high", source=source, **band)
    plot.line("samples", "value", source=source, **_PATH)
    dots = plot.scatter("samples", "value", source=source, **DOT)
    hover(plot, dots, {"samples{0}": "Samples", "value{0.000}": "-2LL", "error": "Error"})
    key = {"Estimate": ("line", _PATH), "±2 Monte Carlo errors": ("varea", band)}
    return arrange([plot], 1, 300, view, key)
