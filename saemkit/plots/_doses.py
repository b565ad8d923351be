"""Plots of regimens side by side, and of who is on target."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from bokeh.models import BoxAnnotation, ColumnDataSource, LayoutDOM

from saemkit._errors import SaemkitError
from saemkit.doses._choice import DoseChoice
from saemkit.doses._comparison import DoseComparison, setting_of
from saemkit.plots._marks import BAND, DOT, GUIDE, censored_key, level_line, palette, points
from saemkit.plots._style import GREY, INK, OF_OBSERVATIONS, View, arrange, check_view, hover, panel
from saemkit.plots._uncertainty import WHISKER, ratio_forest, whiskers

_WINDOW = BAND | {"fill_alpha": 0.08}
_DECADES = 4  # Below the highest value, at which a log axis ends.


def regimens(
    result: DoseComparison, level: float = 0.9, *, error: bool = False, **view: Unpack[View]
) -> LayoutDOM:
    """Each regimen's median curve and its band, with the window and the target's limits.

    Args:
        result: The result of `sk.compare_doses` or `sk.forecast`.
        level: The share of the subjects within each band.
        error: Whether the bands are of measured values, with residual error.
        **view: The options of `View`.

    Examples:
        >>> doses = {"250 mg": {"Dose": 250}, "320 mg": {"Dose": 320}}
        >>> figure = sk.plots.regimens(sk.compare_doses(fit, doses, between=(0, 24)))
    """
    check_view(view, *OF_OBSERVATIONS, "subjects")
    setting = setting_of(result := _comparison(result))
    labels = {"time": "Time", "dv": setting.output or "Prediction"} | setting.labels
    plot, key = panel(labels["time"], labels["dv"], view), {}
    curves = band_columns(result, level, error, bool(view.get("log_y")))
    for k, (name, colour) in enumerate(zip(curves, palette(len(curves)), strict=True)):
        source = ColumnDataSource(curves[name], name=f"regimen {k}")
        plot.varea("time", "lower", "upper", source=source, color=colour, alpha=0.18)
        line = plot.line("time", "median", source=source, color=colour, width=2)
        hover(plot, line, {"time": "Time", "median": name, "lower": "From", "upper": "To"})
        key[name] = ("line", {"color": colour, "width": 2})
    noun = "measured values" if error else "draws" if setting.is_patient else "subjects"
    key[f"{100 * level:g} % of {noun}"] = ("varea", {"color": GREY, "alpha": 0.35})
    if min(x["time"][0] for x in curves.values()) < result.between[0] - 1e-6 * np.ptp(
        result.between
    ):
        start, end = result.between
        plot.add_layout(BoxAnnotation(left=start, right=end, line_color=None, **_WINDOW))
        key["Window"] = ("varea", _WINDOW)
    for limit in setting.target.levels if setting.target else ():
        level_line(plot, limit)
        plot.scatter([result.between[1]], [limit], alpha=0)  # So that it is in view.
        key["Target's limit"] = ("line", GUIDE)
    if setting.levels is not None:
        points(plot, setting.levels, "time", "dv", labels, color=INK, alpha=1)
        key |= {"Level": ("scatter", DOT | {"color": INK})} | censored_key(
            setting.levels, color=INK
        )
    return arrange([plot], 1, 360, view, key)


def attainment(
    result: DoseComparison | DoseChoice,
    by: str | Sequence[str] | None = None,
    *,
    level: float = 0.9,
    share: float = 0.9,
    **view: Unpack[View],
) -> LayoutDOM:
    """The share of subjects on target under each regimen, with any interval.

    Args:
        result: The result of `sk.compare_doses`, `sk.find_dose` or `sk.forecast`.
        by: Covariates, whose subgroups are counted apart.
        level: The coverage of the intervals.
        share: Where to draw the line of what is enough.
        **view: The options of `View`.

    Examples:
        >>> doses = {"250 mg": {"Dose": 250}, "320 mg": {"Dose": 320}}
        >>> found = sk.compare_doses(fit, doses, between=(0, 12), target="ctrough > 3")
        >>> figure = sk.plots.attainment(found, "Weight")
    """
    check_view(view, *OF_OBSERVATIONS, "subjects", "log_x", "log_y")
    table = _comparison(result).attainment(by, level)
    if isinstance(result, DoseChoice):
        table = table.loc[result.table().index]
    names = [": ".join(x) if by else x for x in table.index]
    plot = panel("On target, in %", "", view, x_range=(-2, 102))
    whiskers(
        plot,
        names,
        100 * table.reindex(columns=["share", "lower", "upper"]).to_numpy(),
        100 * share,
    )
    key = {f"{100 * level:g} % interval": ("line", WHISKER)} if "lower" in table else {}
    return arrange(
        [plot], 1, 80 + 26 * len(names), view, key | {f"{100 * share:g} %": ("line", GUIDE)}
    )


def exposure_effects(
    table: pd.DataFrame, *, band: tuple[float, float] = (0.8, 1.25), **view: Unpack[View]
) -> LayoutDOM:
    """A forest plot: the typical AUC and peak as one covariate changes, as ratios.

    Args:
        table: The result of `sk.exposure_effects`.
        band: The ratios within which an effect is of no concern.
        **view: The options of `View`.

    Examples:
        >>> table = sk.exposure_effects(fit, {"Dose": 300}, between=(0, 24))
        >>> figure = sk.plots.exposure_effects(table)
    """
    check_view(view, *OF_OBSERVATIONS, "subjects", "log_y")
    if not (isinstance(table, pd.DataFrame) and table.index.names == ["measure", "covariate"]):
        raise SaemkitError("Pass the result of sk.exposure_effects.")
    named = table.rename({"auc": "AUC", "cmax": "Peak"}, level="measure")
    return ratio_forest(named, "Typical exposure", table.attrs.get("level"), band, view)


def band_columns(
    result: DoseComparison, level: float, error: bool, is_log: bool
) -> dict[str, dict[str, Any]]:
    """By regimen. On a log axis, what reaches 0 is cut off."""
    table, names = result.curves(level=level, error=error), ["lower", "median", "upper"]
    if is_log:
        floor = table["upper"].max() / 10**_DECADES
        table["median"] = table["median"].where(table["median"] >= floor)
        table[["lower", "upper"]] = table[["lower", "upper"]].clip(lower=floor)
    return {
        str(name): {x: rows[x].to_numpy() for x in ("time", *names)}
        for name, rows in table.groupby("regimen", sort=False)
    }


def _comparison(result: Any) -> DoseComparison:
    found = result.comparison if isinstance(result, DoseChoice) else result
    if not isinstance(found, DoseComparison):
        raise SaemkitError("Pass the result of sk.compare_doses, sk.find_dose or sk.forecast.")
    return found
