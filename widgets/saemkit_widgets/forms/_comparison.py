"""Runs side by side."""

from typing import Any

import pandas as pd

import saemkit as sk
from saemkit._summary import number
from saemkit.results._result import values_of
from saemkit_widgets.controls._parts import paragraphs
from saemkit_widgets.state._run import Run
from saemkit_widgets.state._wording import worded
from saemkit_widgets.state._worker import attempt


def comparison(runs: list[Run], replicates: int | None = None) -> list[Any]:
    """Parts for `Text.show`. Two runs are also tested, if one is a special case of the other."""
    fits, parts = {f"Run {run.number}": run.fit for run in runs}, list[Any]()
    if len(fits) > 1:
        outcome = attempt(lambda: sk.compare(fits))
        parts.append(paragraphs(caution=[outcome.fault, *outcome.cautions]))
        if outcome.value is not None:
            criteria = outcome.value[["parameters", "-2LL", "MC error", "AIC", "BIC"]]
            criteria = criteria.assign(BICc=[fit.bicc for fit in fits.values()]).T.rename_axis("")
            shown = criteria.rename_axis(columns=None).map("{:.2f}".format)
            shown.loc["parameters"] = shown.loc["parameters"].str.removesuffix(".00")
            parts.append(shown)
            if len(fits) == 2:
                pair = runs[0].fit, runs[1].fit
                test = attempt(
                    lambda: sk.likelihood_ratio(*pair, replicates=replicates, progress=False)
                )
                parts.append(test.value or paragraphs(hint=worded(test.fault)[0]))
    # Estimates from different data can still be set side by side.
    estimates = pd.DataFrame({label: _with_errors(fit) for label, fit in fits.items()})
    names = list(dict.fromkeys(name for fit in fits.values() for name in values_of(fit)))
    return [*parts, estimates.loc[names].fillna("").rename_axis("Estimate (SE)")]


def _with_errors(fit: sk.Fit) -> "pd.Series[str]":
    errors = [f" ({number(se, 2)})" if se == se else "" for se in fit.se]
    return fit.estimates.map(number) + errors
