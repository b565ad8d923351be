"""The estimates alone, and how they were reached."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from saemkit._arrays import Array
from saemkit._summary import Summary, counted
from saemkit.results._display import remarks_on, result_summary
from saemkit.results._result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimation(Result):
    """Population estimates, from `saem`.

    Attributes:
        converged: Whether the estimates are at a local maximum.
        undetermined: The estimates that the data do not determine.
        solves: How often a subject's differential equations were solved in the search.
        failed_solves: How many of those failed.
    """

    converged: bool
    undetermined: tuple[str, ...]
    solves: int
    failed_solves: int
    _trace: Array
    _phases: tuple[str, ...]

    @property
    def trace(self) -> pd.DataFrame:
        """The estimates, indexed by iteration and phase, from the start at iteration 0."""
        levels: list[Any] = [range(len(self._phases)), self._phases]
        index = pd.MultiIndex.from_arrays(levels, names=["iteration", "phase"])
        return pd.DataFrame(self._trace, index, list(self._values), copy=True)

    def summary(self) -> Summary:
        """The estimates, with any warnings and notes."""
        table = pd.DataFrame({"Estimate": self.estimates, "": remarks_on(self)})
        return result_summary(self, "SAEM fit to", self._status(), table)

    def _status(self) -> str:
        steps = self._phases.count("Newton")
        return (
            f"{'Converged' if self.converged else 'Did not converge'} in "
            f"{counted(len(self._phases) - 1 - steps, 'iteration')} and "
            f"{counted(steps, 'Newton step')}, with seed {self.seed}."
        )
