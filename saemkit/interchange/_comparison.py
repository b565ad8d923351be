"""A run's own estimates beside those of its refit."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from saemkit._summary import Summarised, Summary, number

_APPROXIMATE = {
    r"conditional|laplac|two stage": (
        "{program}'s method replaces each subject's likelihood with a Gaussian around that "
        "subject's mode, and maximises that. saemkit integrates the likelihood itself. The two "
        "part most where data are sparse, variances are large or the model is far from linear."
    ),
    r"first order": (
        "{program}'s method linearises the model around the typical subject, which biases its "
        "estimates unless the variances are small. saemkit integrates the likelihood itself."
    ),
    r"linearisation": (
        "{program} found its -2LL by linearising the model, so that figure is approximate. Its "
        "estimates are SAEM's, and differ from the maximum by Monte Carlo error."
    ),
    r"": (
        "Both programs aim at the same maximum, so they differ by Monte Carlo error, or where the "
        "likelihood is flat."
    ),
}
_SANDWICH = (
    "NONMEM's standard errors are by default sandwich estimates, and ours are from the observed "
    "information. The two part where the model does not fit."
)


class Reported(NamedTuple):
    """What the other program found, under our names."""

    program: str
    method: str
    origins: dict[str, str]
    estimates: dict[str, float]
    errors: dict[str, float]
    objective: float  # As it was printed. NaN if it is no -2LL.
    constant: float  # What that leaves out of -2LL.


@dataclass(frozen=True, eq=False, repr=False)
class RunComparison(Summarised):
    """A run's estimates and -2LL beside those of its refit, from `ImportedRun.compare`."""

    _reported: Reported
    _ours: pd.DataFrame  # The estimates that are not fixed, and their errors.
    _at_theirs: float
    _at_ours: float

    @property
    def criteria(self) -> "pd.Series[float]":
        """-2LL on one scale: as the run reported it, and exact at its estimates and at ours."""
        program, *_, objective, constant = self._reported
        found = {
            f"reported by {program}": objective + constant,
            f"exact at {program}'s estimates": self._at_theirs,
            "exact at saemkit's": self._at_ours,
        }
        return pd.Series(found, name="-2LL").rename_axis("likelihood")

    def table(self) -> pd.DataFrame:
        """Each estimate in the run's terms, its two values and errors, and their gap in our SEs.

        Examples:
            >>> run.compare(sk.fit(run.model, run.data)).table()  # doctest: +SKIP
        """
        theirs, ours = self._reported, self._ours
        columns = {"origin": theirs.origins, "theirs": theirs.estimates, "their se": theirs.errors}
        table = pd.DataFrame(columns, ours.index)
        table[["ours", "our se"]] = ours[["estimate", "se"]]
        return table.assign(gap=(table["ours"] - table["theirs"]) / table["our se"])

    def tables(self) -> dict[str, pd.DataFrame]:
        """Both tables by name, as `write_tables` takes them."""
        return {"comparison": self.table(), "comparison of -2LL": self.criteria.to_frame()}

    def summary(self) -> Summary:
        """One table of the estimates and -2LL, and why they differ."""
        program, method, *_, objective, constant = self._reported
        (reported, at_theirs, at_ours), rows = self.criteria, {}
        for name, origin, a, se_a, b, se_b, gap in self.table().fillna({"origin": ""}).itertuples():
            figures = number(a), number(se_a, 3), number(b), number(se_b, 3)
            rows["Estimates", name] = [origin, *figures, _decimals(gap, 1)]
        rows["-2LL", "As reported"] = ["", _decimals(reported), "", _decimals(at_ours), "", ""]
        rows["-2LL", "Exact"] = ["", _decimals(at_theirs), "", _decimals(at_ours), "", ""]
        columns = [f"In {program}", program, "Its SE", "saemkit", "Our SE", "Gap in SEs"]
        table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows)), columns)
        scale = (
            f"{program}'s objective function is {objective:.2f}. It leaves out log(2 pi) for each "
            f"measurement, so {constant:.2f} was added."
        )
        reason = next(x for key, x in _APPROXIMATE.items() if re.search(key, method.casefold()))
        paragraphs = [scale] * bool(constant and np.isfinite(objective))
        paragraphs.append(f"The run's method: {method}. {reason.format(program=program)}")
        if program == "NONMEM" and self.table()["their se"].notna().any():
            paragraphs.append(_SANDWICH)
        return Summary(f"The {program} run beside its refit", (table, *paragraphs, self.verdict))

    @property
    def verdict(self) -> str:
        """Whether the refit is better or worse, in a sentence."""
        gain = self._at_theirs - self._at_ours
        if np.isnan(gain):
            return "The exact -2LL could not be found at the run's estimates."
        if abs(gain) < 0.1:  # The Monte Carlo error of each is well below that.
            return "By the exact -2LL, the refit is as good as the run's estimates."
        if gain > 0:
            return f"By the exact -2LL, the refit is better by {gain:.2f} than the run's estimates."
        return (
            f"By the exact -2LL, the refit is worse by {-gain:.2f}, so it is at another "
            "peak. Fit again from the run's estimates, with model.with_initial(run.estimates)."
        )


def _decimals(value: float, count: int = 2) -> str:
    return "" if np.isnan(value) else f"{value:z.{count}f}"
