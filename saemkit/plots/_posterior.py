"""Plots of a posterior's draws."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from bokeh.models import BoxAnnotation, ColumnDataSource, LayoutDOM, Span

from saemkit._arguments import require_choices
from saemkit._arrays import Array
from saemkit._errors import SaemkitError
from saemkit.plots._marks import BAND, GUIDE, TREND, is_wide
from saemkit.plots._style import (
    BLUE,
    GREY,
    INK,
    OF_OBSERVATIONS,
    PALETTE,
    View,
    arrange,
    check_view,
    hover,
    panel,
)
from saemkit.results._posterior import Posterior, chains_of
from saemkit.results._result import estimated_names, values_of

_CHAINS = (*PALETTE, GREY, INK)
_MOST_POINTS = 500  # For each chain's trace.


def traces(
    posterior: Posterior, parameters: Sequence[str] | None = None, **view: Unpack[View]
) -> LayoutDOM:
    """Each chain's draws in order. Chains that have mixed overlap, with no drift.

    Args:
        posterior: The result of `sk.posterior`.
        parameters: The names of those to show. By default, all.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.traces(posterior, ["V", "omega2(V)"])
    """
    check_view(view, *OF_OBSERVATIONS, "subjects", "log_x")
    panels: list[Any] = []
    for name, chains in _chosen(posterior, parameters).items():
        log = is_wide(chains, view.get("log_y"))
        shared = {"x_range": panels[0].x_range} if panels else {}
        title = f"{name}, R-hat {posterior.rhat[name]:.2f}"
        plot = panel("Draw", "", view | {"log_y": log}, title, **shared)
        kept = np.arange(0, chains.shape[1], -(-chains.shape[1] // _MOST_POINTS))
        lines = {"x": [kept + 1] * len(chains), "y": list(chains[:, kept].astype(np.float32))}
        lines |= {"colour": list(_CHAINS[: len(chains)]), "chain": list(range(1, len(chains) + 1))}
        drawn = plot.multi_line("x", "y", source=ColumnDataSource(lines), color="colour", alpha=0.5)
        hover(plot, drawn, {"chain": "Chain"}, limit=1)
        panels.append(plot)
    colours = enumerate(_CHAINS[: len(chains_of(posterior))], 1)
    key = {f"Chain {k}": ("line", {"color": colour, "width": 2}) for k, colour in colours}
    return arrange(panels, 3, 200, view, key)


def densities(
    posterior: Posterior, parameters: Sequence[str] | None = None, **view: Unpack[View]
) -> LayoutDOM:
    """Each estimate's density, over all chains and in each. A wide one is that of its logarithm.

    Args:
        posterior: The result of `sk.posterior`.
        parameters: The names of those to show. By default, all.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.densities(posterior)
    """
    check_view(view, *OF_OBSERVATIONS, "subjects", "log_y")
    panels, faint = [], {"color": BLUE, "alpha": 0.3}
    for name, chains in _chosen(posterior, parameters).items():
        log = is_wide(chains, view.get("log_x"))
        plot = panel(
            "", "Density of the logarithm" if log else "Density", view | {"log_x": log}, name
        )
        low, median, high = np.quantile(chains, [0.025, 0.5, 0.975])
        plot.add_layout(BoxAnnotation(left=low, right=high, line_color=None, **BAND))
        plot.add_layout(Span(location=median, dimension="height", **GUIDE))
        plot.multi_line(*map(list, zip(*(_density(x, log) for x in chains), strict=True)), **faint)
        hover(plot, plot.line(*_density(chains.ravel(), log), **TREND), {"x": name}, mode="vline")
        plot.y_range.start = 0
        panels.append(plot)
    key = {"All chains": ("line", TREND), "Each chain": ("line", faint), "Median": ("line", GUIDE)}
    key["95 % interval"] = ("varea", BAND)
    return arrange(panels, 3, 200, view, key)


def _chosen(posterior: Posterior, parameters: Sequence[str] | None) -> dict[str, Array]:
    if not isinstance(posterior, Posterior):
        raise SaemkitError("Pass the result of sk.posterior.")
    names = list(values_of(posterior))
    free = estimated_names(posterior)
    chosen = require_choices("parameters", free if parameters is None else parameters, free)
    return {name: chains_of(posterior)[:, :, names.index(name)] for name in chosen}


def _density(values: Array, log: bool) -> tuple[Array, Array]:
    from arviz_stats.base import array_stats  # Slow to import.

    if not np.ptp(values):
        return values[:1], np.zeros(1)
    grid, density, _ = array_stats.kde(np.log(values) if log else values, grid_len=128)
    return np.exp(grid) if log else grid, density
