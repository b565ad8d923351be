"""How far each subject moves each estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed
from saemkit._arrays import Array
from saemkit._errors import SaemkitError, warn
from saemkit._summary import Caution, Summarised, Summary, number
from saemkit.data._dataset import Dataset, table_of
from saemkit.estimation._settings import Settings
from saemkit.inference.bootstrap._refits import is_refit, refit
from saemkit.inference.hypotheses._compare import check_comparable
from saemkit.inference.replicates._running import generator_for, run_replicates
from saemkit.inference.replicates._workers import Workers
from saemkit.model._model import Model
from saemkit.results._fit import Fit, shifts_of
from saemkit.results._result import model_at_estimates, values_of

_SHOWN = 10
_UNDERSTATED = "A score tends to understate a large change, and a refit gives it exactly."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Influence(Summarised):
    """The result of `influence`. It covers the estimates that have a standard error.

    Attributes:
        fit: The fit to all the subjects.
        seed: The seed of any refits.
        warnings: Reasons not to trust some part of it.
    """

    fit: Fit
    seed: int
    warnings: tuple[str, ...]
    _shifts: Array  # [subject, estimate]
    _refitted: Array  # [subject]

    @property
    def changes(self) -> pd.DataFrame:
        """What would be added to each estimate if the subject were left out."""
        table = pd.DataFrame(self._shifts, self.fit.data.subjects, list(values_of(self.fit)))
        return table[self.fit.se.dropna().index]

    def table(self) -> pd.DataFrame:
        """For each subject, the furthest first: its `distance`, and the estimate that moves most.

        The distance is the square root of Cook's: the most, in standard errors, by which any
        combination of the estimates moves. `change` is in standard errors too.
        """
        scaled = self.changes / self.fit.se.dropna()
        squares = (scaled @ np.linalg.pinv(self.fit.correlation)).to_numpy() * scaled.to_numpy()
        most = scaled.abs().to_numpy().argmax(axis=1)
        columns = {
            "distance": np.sqrt(squares.sum(axis=1)),
            "estimate": scaled.columns[most],
            "change": scaled.to_numpy()[range(len(most)), most],
            "refitted": self._refitted,
        }
        return pd.DataFrame(columns, scaled.index).sort_values("distance", ascending=False)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The main results by name, as `write_tables` takes them."""
        return {"influence": self.table(), "changes": self.changes}

    def summary(self) -> Summary:
        """The subjects that move the estimates most."""
        rows, count = self.table().head(_SHOWN), len(self._shifts)
        names, own = rows["estimate"], values_of(self.fit)
        before = np.array([own[name] for name in names])
        after = before + rows["change"].to_numpy() * self.fit.se[names].to_numpy()
        shown = pd.DataFrame(
            {
                "Distance": rows["distance"].map("{:.2f}".format),
                "Moves most": names,
                "By SEs": rows["change"].map("{:+.2f}".format),
                "With it": [number(x, 3) for x in before],
                "Without it": [number(x, 3) for x in after],
                "Found by": np.where(rows["refitted"], "a refit", "its score"),
            }
        ).rename_axis("Subject")
        status = f"The {len(rows)} furthest of {count} subjects. Distances are in SEs."
        hints = [_UNDERSTATED] * (not rows["refitted"].all())
        title = f"Influence of each subject of {self.fit.data.source}"
        return Summary(title, (status, *map(Caution, self.warnings), shown, *hints))


@dataclass(frozen=True)
class _Deletion:
    model: Model
    data: Dataset
    settings: Settings
    positions: Sequence[int]
    seed: int

    def __call__(self, number: int) -> dict[str, Any]:
        table, position = table_of(self.data), self.positions[number - 1]
        rest = table.keeping(table.subject_codes != position)
        generator = generator_for(self.seed, position)
        return refit(self.model, lambda _: Dataset(rest), self.settings, generator)


def influence(
    fit: Fit,
    exact: bool | Sequence[Any] = False,
    *,
    seed: int | None = 1,
    workers: Workers = None,
    progress: bool = True,
) -> Influence:
    """Finds how each estimate would change without each subject, from the subjects' scores.

    Args:
        fit: The result of `sk.fit`.
        exact: The subjects to leave out in real refits, or True for all of them.
        seed: The same seed gives the same refits. With None, one is drawn.
        workers: A number of processes, a Dask client or a scheduler's address. By default, every
            core.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> sk.influence(fit).table().index[:3].tolist()
        [5, 1, 9]
    """
    check_comparable([fit])
    if fit.se.isna().all():
        raise SaemkitError("No estimate has a standard error, so there is no influence to measure.")
    seed, subjects, names = checked_seed(seed), fit.data.subjects, list(values_of(fit))
    wanted = None if exact is True else exact
    chosen = [] if exact is False else table_of(fit.data).choose_subjects(wanted)
    positions = list(map(subjects.tolist().index, chosen))
    job = _Deletion(model_at_estimates(fit), fit.data, fit.settings, positions, seed)
    label = "Refits without a subject" if progress else None
    results = run_replicates(job, len(positions), {}, workers, None, label, is_refit)

    shifts, refitted = shifts_of(fit).copy(), np.zeros(len(subjects), bool)
    cautions = ["The fit did not converge, so these changes may mislead."] * (not fit.converged)
    for subject, k, result in zip(chosen, positions, results, strict=True):
        lost = [f"{x} cannot be estimated." for x in names if x not in result["estimates"]]
        if failure := result["failure"] or " ".join(lost):
            cautions.append(
                f"The refit without subject {subject} failed, so its score stands. {failure}"
            )
            continue
        shifts[k] = [result["estimates"][name] - x for name, x in values_of(fit).items()]
        refitted[k] = True
    warn(*cautions)
    return Influence(
        fit=fit, seed=seed, warnings=tuple(cautions), _shifts=shifts, _refitted=refitted
    )
