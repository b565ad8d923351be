"""What several regimens would give the same subjects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from saemkit._arguments import is_finite_number, require_share
from saemkit._arrays import Array
from saemkit._errors import SaemkitError
from saemkit._summary import Caution, Summarised, Summary, counted, number
from saemkit.data._dataset import table_of
from saemkit.data._regimen import regimen
from saemkit.data._roles import require_column
from saemkit.data._strata import strata_of
from saemkit.doses._arms import Arm, percentiles
from saemkit.doses._target import Target

_PERCENTILES = {"5 %": 0.05, "median": 0.5, "95 %": 0.95}


class Setting(NamedTuple):
    """What the regimens have in common."""

    who: str
    output: str  # Empty if there is only one.
    target: Target | None
    above: float | str | None
    labels: dict[str, str]  # Of `time` and `dv` on a plot's axes, if there are data to say.
    is_patient: bool = False
    levels: pd.DataFrame | None = None  # A patient's own observations.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DoseComparison(Summarised):
    """The result of `compare_doses` or `forecast`.

    Attributes:
        between: The window of the exposure.
        seed: The seed, which repeats this result.
        warnings: Reasons not to trust some part of it.
        notes: What was assumed.
    """

    between: tuple[float, float]
    seed: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _setting: Setting
    _arms: dict[str, Arm]
    _measures: dict[str, dict[str, Array]]  # By regimen and measure: [subject].
    _met: dict[str, Array]  # By regimen: who is on target. Empty if there is no target.
    _replicates: dict[str, Array]  # The same, as [replicate, subject].

    @property
    def exposure(self) -> pd.DataFrame:
        """A row for each regimen and subject: the measures, `on_target`, and the covariates."""
        parts = {}
        for name, measures in self._measures.items():
            people = self._arms[name].people
            own = pd.DataFrame(measures, people.index)
            own = own.assign(on_target=self._met[name]) if self._setting.target else own
            parts[name] = own.join(people.rename(columns={x: f"{x} (covariate)" for x in own}))
        return pd.concat(parts, names=["regimen"])

    def table(self) -> pd.DataFrame:
        """The median and the 5th and 95th percentiles of each measure, by regimen."""
        rows = {
            (name, measure): percentiles(values, list(_PERCENTILES.values()))
            for name, measures in self._measures.items()
            for measure, values in measures.items()
        }
        index = pd.MultiIndex.from_tuples(rows, names=["regimen", "measure"])
        return pd.DataFrame(list(rows.values()), index, list(_PERCENTILES))

    def attainment(self, by: str | Sequence[str] | None = None, level: float = 0.9) -> pd.DataFrame:
        """The `share` of subjects on target, by regimen, with its Monte Carlo error.

        With uncertainty, `lower` and `upper` are an interval. Those who `failed` are off target.

        Args:
            by: Covariates, whose subgroups are counted apart. Many numbers are cut into thirds.
            level: The coverage of the interval.

        Examples:
            >>> doses = {"300 mg": {"Dose": 300}, "by weight": {"Dose": "230 + Weight"}}
            >>> found = sk.compare_doses(fit, doses, between=(0, 24), target="cmax < 10")
            >>> found.attainment("Weight").shape
            (6, 4)
        """
        require_share("level", level)
        if not self._setting.target:
            raise SaemkitError('There is no target. Give one, as in target="ctrough > 10".')
        rows = {}
        for name, met in self._met.items():
            for group, places in _groups(self._arms[name].people, by).items():
                share, failed = met[places].mean(), np.isnan(self._measures[name]["auc"][places])
                row = {"share": share}
                if self._replicates:
                    shares = self._replicates[name][:, places].mean(axis=1)
                    row["lower"], row["upper"] = np.quantile(
                        shares, [(1 - level) / 2, (1 + level) / 2]
                    )
                row["MC error"] = np.sqrt(share * (1 - share) / len(places))
                rows[name, group] = row | {"subjects": len(places), "failed": failed.sum()}
        table = pd.DataFrame(
            rows.values(), pd.MultiIndex.from_tuples(rows, names=["regimen", "group"])
        )
        return table if by else table.droplevel("group")

    def curves(
        self, times: Sequence[float] | None = None, level: float = 0.9, *, error: bool = False
    ) -> pd.DataFrame:
        """The `median` of the subjects' curves and their band, by regimen and `time`.

        Args:
            times: By default, enough to draw them. At a dose's time the value is that before it,
                but for where the curve starts.
            level: The share of the subjects within the band.
            error: Whether to add residual error, which gives the band of measured values.

        Examples:
            >>> found = sk.compare_doses(fit, {"300 mg": {"Dose": 300}}, between=(0, 24))
            >>> found.curves([12])["median"].round().tolist()
            [4.0]
        """
        require_share("level", level)
        end, parts = self.between[1], {}
        for name, arm in self._arms.items():
            given = np.ravel(end if times is None else times)
            if not (
                len(given) and all(is_finite_number(x) and arm.start <= x <= end for x in given)
            ):
                raise SaemkitError(f"times must be numbers from {arm.start:g} to {end:g}.")
            seed = self.seed if error else None
            parts[name] = (
                arm.whole_band(end, level, seed)
                if times is None
                else arm.band(np.unique(given).astype(float), level, seed)
            )
        table = pd.concat(parts, names=["regimen"]).reset_index("regimen").reset_index(drop=True)
        return table[["regimen", "time", "lower", "median", "upper", "failed"]]

    def tables(self) -> dict[str, pd.DataFrame]:
        """The main results by name, as `write_tables` takes them."""
        tables = {"attainment": self.attainment()} if self._setting.target else {}
        curves = self.curves().set_index(["regimen", "time"])
        return tables | {"percentiles": self.table(), "exposure": self.exposure, "curves": curves}

    def summary(self) -> Summary:
        """The share on target, and each measure's median with its 5th and 95th percentiles."""
        start, end = self.between
        shown: dict[str, dict[str, str]] = {name: {} for name in self._arms}
        for (name, measure), low, median, high in self.table().itertuples():
            digits = 5 if measure == "tmax" and start else 3  # A late peak's time needs more.
            shown[name][measure] = "{} ({} to {})".format(
                *(number(x, digits) for x in (median, low, high))
            )
        parts: list[str | pd.DataFrame] = [*map(Caution, self.warnings)]
        if target := self._setting.target:
            parts += [f"The target is {target.text}.", shown_attainment(self.attainment())]
        parts.append(f"From time {start:g} to {end:g}: medians, with 5th and 95th percentiles.")
        title = f"{counted(len(self._arms), 'regimen')} for {self._setting.who}"
        return Summary(title, (*parts, pd.DataFrame(shown), *self.notes))


def _groups(people: pd.DataFrame, by: str | Sequence[str] | None) -> Mapping[str, Array]:
    if not by:
        return {"": np.arange(len(people))}
    names = [require_column(x, list(people.columns), "by=") for x in np.ravel(by).tolist()]
    table = table_of(regimen([], [0], covariates=people[names]))
    return strata_of(table, names, table.observed_rows)


def shown_attainment(table: pd.DataFrame) -> pd.DataFrame:
    shown = pd.DataFrame({"On target": table["share"].map("{:.1%}".format)})
    if "lower" in table:
        ends = table[["lower", "upper"]].to_numpy()
        shown["90 % interval"] = [f"{low:.1%} to {high:.1%}" for low, high in ends]
    shown["Monte Carlo error"] = table["MC error"].map("{:.1%}".format)
    return shown.rename_axis([str(name).title() for name in shown.index.names])


def side_by_side(parts: Sequence[DoseComparison]) -> DoseComparison:
    """Of calls that differ only in their regimens, and so have the same subjects."""
    return replace(
        parts[0],
        warnings=tuple(dict.fromkeys(text for x in parts for text in x.warnings)),
        _arms={k: own for x in parts for k, own in x._arms.items()},
        _measures={k: own for x in parts for k, own in x._measures.items()},
        _met={k: own for x in parts for k, own in x._met.items()},
        _replicates={k: own for x in parts for k, own in x._replicates.items()},
    )


def arms_of(result: DoseComparison) -> dict[str, Arm]:
    return result._arms


def setting_of(result: DoseComparison) -> Setting:
    return result._setting
