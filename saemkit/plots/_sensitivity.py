"""Plots of a profile likelihood, and of the subjects' influence."""

from typing import Unpack

import numpy as np
from bokeh.models import ColumnDataSource, LayoutDOM
from scipy.interpolate import PchipInterpolator

from saemkit._errors import SaemkitError
from saemkit.inference.sensitivity._influence import Influence
from saemkit.inference.sensitivity._profile import Profile, critical_rise
from saemkit.model._model import specification_of
from saemkit.model._parameters import link_of
from saemkit.plots._marks import DOT, GUIDE, TREND, is_wide, level_line
from saemkit.plots._style import BLUE, OF_OBSERVATIONS, View, arrange, check_view, hover, panel

_HIGHEST = 2  # Times the critical rise. A refit far beyond a limit would flatten the rest.
_CURVE = {"color": BLUE, "width": 2}


def profile(result: Profile, **view: Unpack[View]) -> LayoutDOM:
    """The rise in -2LL as each estimate is held at other values, with its asymptotic interval.

    Args:
        result: The result of `sk.profile`.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.profile(sk.profile(fit, ["ka"], workers=1))
    """
    check_view(view, *OF_OBSERVATIONS, "subjects", "log_y")
    if not isinstance(result, Profile):
        raise SaemkitError("Pass the result of sk.profile.")
    target, limits, panels = critical_rise(result.level), result.table(), []
    for name, rows in result.curves.dropna(subset="rise").groupby("name", sort=False):
        link = link_of(specification_of(result.fit.model).distribution_of(str(name)))
        values, rises = rows.drop_duplicates("value")[["value", "rise"]].to_numpy().T
        values, own = link.inside(values), limits.loc[str(name)]
        is_shown = rises < _HIGHEST * target
        log = is_wide(values[is_shown], view.get("log_x"))
        plot = panel("", "Rise in -2LL", view | {"log_x": log}, str(name))
        if len(places := link.to_gaussian(values)) > 1 and np.all(np.diff(places) > 0):
            # The signed root is nearly straight, so a few refits fix the curve.
            roots = np.sign(values - own["estimate"]) * np.sqrt(np.maximum(rises, 0))
            grid = np.linspace(places[is_shown][0], places[is_shown][-1], 200)
            plot.line(link.to_natural(grid), PchipInterpolator(places, roots)(grid) ** 2, **_CURVE)
        source = ColumnDataSource({"value": values[is_shown], "rise": rises[is_shown]})
        dots = plot.scatter("value", "rise", source=source, **DOT)
        hover(plot, dots, {"value": "Value", "rise": "Rise"})
        plot.line([own["asymptotic_lower"], own["asymptotic_upper"]], [target] * 2, **TREND)
        plot.scatter([own["estimate"]], [1.1 * target], alpha=0)  # Room for the line.
        level_line(plot, target)
        panels.append(plot)
    key = {"Refit": ("scatter", DOT), "Profile": ("line", _CURVE)}
    key |= {f"{100 * result.level:g} % limit": ("line", GUIDE)}
    return arrange(panels, 3, 200, view, key | {"Asymptotic interval": ("line", TREND)})


def influence(result: Influence, **view: Unpack[View]) -> LayoutDOM:
    """The change in each estimate, in standard errors, when each subject is left out.

    Args:
        result: The result of `sk.influence`.
        **view: The options of `View`.

    Examples:
        >>> figure = sk.plots.influence(sk.influence(fit))
    """
    check_view(view, *OF_OBSERVATIONS, "subjects", "log_x", "log_y")
    if not isinstance(result, Influence):
        raise SaemkitError("Pass the result of sk.influence.")
    changes, errors, panels = result.changes, result.fit.se, []
    places, labels = np.arange(1, len(changes) + 1), list(map(str, changes.index))
    for name in changes.columns:
        plot = panel("Subject's place in the data", "Change, in SEs", view, str(name))
        sizes = changes[name].to_numpy() / errors[name]
        source = ColumnDataSource({"place": places, "change": sizes, "id": labels})
        plot.segment(places, 0, places, sizes, color=BLUE, alpha=0.4)
        dots = plot.scatter("place", "change", source=source, **DOT)
        hover(plot, dots, {"id": "Subject", "change": "Change"})
        level_line(plot)
        panels.append(plot)
    return arrange(panels, 3, 200, view)
