"""The lowest dose that meets a target, among given strengths and intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arguments import is_finite_number, require_share
from saemkit._errors import ModelError, SaemkitError, warn
from saemkit._summary import Caution, Summarised, Summary
from saemkit.data._population import by_subject
from saemkit.data._regimen import Dose
from saemkit.doses._compare import compare_doses
from saemkit.doses._comparison import DoseComparison, arms_of, shown_attainment
from saemkit.model._model import Model
from saemkit.results._result import Result, Values, model_of

_MOST_DOSES = 1000  # In the window that the intervals have in common.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DoseChoice(Summarised):
    """The result of `find_dose`.

    Attributes:
        best: The name of the regimen that was chosen, or None if none meets the target.
        dose: That regimen as an `sk.Dose`, or None.
        comparison: Every regimen's exposure, attainment and curves.
        warnings: Reasons not to trust the choice.
    """

    best: str | None
    dose: Dose | None
    comparison: DoseComparison
    warnings: tuple[str, ...]
    _table: pd.DataFrame
    _status: str

    def table(self) -> pd.DataFrame:
        """Each regimen's attainment, and whether that `is_enough`. The lowest `rate` comes first.

        The rate is the mean amount for a unit of time.
        """
        return self._table.copy()

    def tables(self) -> dict[str, pd.DataFrame]:
        """The main results by name, as `write_tables` takes them."""
        return self.comparison.tables() | {"attainment": self.table()}

    def summary(self) -> Summary:
        """The choice, and every regimen's attainment."""
        marks = ["chosen" * (name == self.best) for name in self._table.index]
        shown = shown_attainment(self._table).assign(**{"": marks})
        parts = (self._status, *map(Caution, self.warnings))
        return Summary("Choice of a dose", (*parts, shown, *self.comparison.notes))


def find_dose(
    model: Model | Result,
    amounts: Sequence[float | str],
    intervals: Sequence[float],
    target: str,
    values: Values | None = None,
    *,
    share: float = 0.9,
    into: str | int | None = None,
    duration: float | None = None,
    **options: Any,
) -> DoseChoice:
    """The least drug that puts enough subjects on target at steady state.

    Of equal amounts for a unit of time, it takes the longest interval. Exposure is over the
    shortest window that every interval divides, such as 24 for 8 and 12, unless `between` is given.

    Args:
        model: A model, or a result whose estimates are to be used.
        amounts: The strengths to try: numbers, or expressions in covariates such as "5 * WT".
        intervals: The times between doses to try.
        target: A condition, as in `sk.compare_doses`.
        values: Values by name, to use in place of the model's initial ones or the fit's estimates.
        share: That of the subjects who must be on target.
        into: As in `sk.Dose`.
        duration: That of an infusion.
        **options: Those of `sk.compare_doses`.

    Examples:
        >>> babies = sk.fit(sk.library.pk(1, "bolus"), sk.datasets.phenobarbital())
        >>> sk.find_dose(babies, [2, 4, 6, 8], [12, 24], "ctrough > 15", share=0.8).best
        '4 every 24'
    """
    require_share("share", share)
    if not model_of(model).states:
        raise ModelError(
            "A steady state needs a model that takes doses, with ddt[...] lines. For one that "
            "reads its dose from a column, use sk.compare_doses."
        )
    amounts, intervals = _listed(amounts), _listed(intervals)
    if not (amounts and intervals and all(is_finite_number(x) and x > 0 for x in intervals)):
        raise SaemkitError(
            "Give one or more amounts, and intervals above 0, as in [50, 100], [12, 24]."
        )
    between = options.pop("between", None) or (0, _common_multiple(intervals))
    doses = {
        f"{x if isinstance(x, str) else format(x, 'g')} every {gap:g}": Dose(
            x, into=into, every=gap, duration=duration, steady_state=True
        )
        for x in amounts
        for gap in intervals
    }
    last = between[1] if np.shape(between) == (2,) and is_finite_number(between[1]) else 0
    regimens = {
        name: replace(x, count=max(math.ceil(last / (x.every or 1)), 1))
        for name, x in doses.items()
    }
    found = compare_doses(model, regimens, values, between=between, target=target, **options)
    arms, table = arms_of(found), found.attainment()
    means = [by_subject(x.amount, arms[name].people, "").mean() for name, x in doses.items()]
    table["every"] = [x.every for x in doses.values()]
    table["rate"] = means / table["every"]
    table["is_enough"] = table["share"] >= share
    order = np.lexsort((-table["every"], table["rate"].map("{:.9g}".format).astype(float)))
    table = table.iloc[order]
    best = next(iter(table.index[table["is_enough"]]), None)
    status = f"At steady state, from time {found.between[0]:g} to {found.between[1]:g}, "
    status += f"{share:.0%} of subjects are to have {target}."
    warn(*(cautions := _cautions(table, best, share)))
    return DoseChoice(
        best=best,
        dose=doses.get(best or ""),
        comparison=found,
        warnings=(*cautions, *found.warnings),
        _table=table,
        _status=status + f" The least drug that does it is {best}." * bool(best),
    )


def _listed(given: Any) -> list[Any]:
    return list(given) if np.ndim(given) else [given]


def _common_multiple(intervals: Sequence[float]) -> float:
    parts = [Fraction(x).limit_denominator(1440) for x in intervals]
    multiple = math.lcm(*(x.numerator for x in parts)) / math.gcd(*(x.denominator for x in parts))
    if not 0 < multiple <= _MOST_DOSES * min(intervals):
        raise SaemkitError("The intervals share no short window. Give one, as in between=(0, 24).")
    return multiple


def _cautions(table: pd.DataFrame, best: str | None, share: float) -> list[str]:
    if best is None:
        return [
            f"No regimen puts {share:.0%} of subjects on target. The nearest is "
            f"{table['share'].idxmax()}, with {table['share'].max():.1%}. Try other amounts or "
            "intervals, doses that follow a covariate, or a wider target."
        ]
    # The error if the true share were the one asked for. A share's own is 0 when all are on target.
    error = np.sqrt(share * (1 - share) / table["subjects"][best])
    gaps = (table["share"].loc[:best] - share).abs()
    cautions = [
        f"{name} is within Monte Carlo error of {share:.0%}. More subjects would settle the choice."
        for name in gaps.index[gaps < 2 * error]
    ]
    is_unsure = "lower" in table and table["lower"][best] < share
    return cautions + [f"The interval for {best} reaches below {share:.0%}."] * bool(is_unsure)
