"""The search for a pharmacokinetic model, from the data alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from saemkit._arguments import checked_seed
from saemkit._errors import warn
from saemkit._summary import Caution, Summary, counted
from saemkit._unattended import keeping_warnings
from saemkit.data._dataset import Dataset, table_of
from saemkit.estimation._settings import Settings, checked_settings
from saemkit.inference.building._candidates import (
    other_correlations,
    other_errors,
    other_random_effects,
    other_structures,
    simplest,
)
from saemkit.inference.building._descent import TIE, Descent, ModelStep
from saemkit.inference.building._fitting import Fitter
from saemkit.inference.building._search import SearchResult
from saemkit.inference.building._structures import Scales, allowed_structures
from saemkit.inference.replicates._checkpoint import Folder
from saemkit.inference.replicates._workers import Workers
from saemkit.library._kinetics import pk
from saemkit.problem._problem import check_arguments
from saemkit.results._estimate import starting_values
from saemkit.results._fit import Fit

_STRUCTURE = "structure"
_SHOWN = 5
_ADVICE = "The search knows nothing of the drug. Look at the diagnostics, and then at covariates."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelSearch(SearchResult):
    """The result of `search_models`.

    Attributes:
        fits: Each fit that it took, in order. The last is `best`.
        ties: The other fits whose BICc is within 2 of the best's, the nearest first.
        seed: The seed of every fit.
        warnings: Reasons not to trust the choice.
        notes: What the data ruled out.
    """

    ties: tuple[Fit, ...]
    _steps: tuple[ModelStep, ...]

    def table(self) -> pd.DataFrame:
        """Each model that was fitted, by step: the `change`, the whole model, its -2LL and `BICc`.

        It also has whether the fit `failed`, whether it was `taken`, and the `reason`.
        """
        return pd.DataFrame(list(self._steps)).rename(columns={"deviance": "-2LL"})

    def summary(self) -> Summary:
        """The steps that were taken, and the best models."""
        taken = [x for x in self._steps if x.taken]
        path = pd.DataFrame(
            {"Change": [x.change for x in taken], "BICc": [f"{x.BICc:.1f}" for x in taken]},
            pd.Index([x.step for x in taken], name="Step"),
        )
        ranked = sorted((x for x in self._steps if not x.failed), key=lambda x: x.BICc)
        gaps = [x.BICc - ranked[0].BICc for x in ranked]
        ties = sum(gap < TIE for gap in gaps) - 1
        ranking = pd.DataFrame(
            [
                (
                    x.structure,
                    x.random,
                    x.error,
                    f"{gap:+.1f}" * (k > 0),
                    "near tie" * (0 < k <= ties),
                )
                for k, (x, gap) in enumerate(zip(ranked, gaps, strict=True))
            ],
            pd.RangeIndex(1, len(ranked) + 1, name="Rank"),
            ["Structure", "Random effects", "Error", "BICc", ""],
        ).head(max(_SHOWN, ties + 1))
        unusable = len(self._steps) - len(ranked)
        status = f"The best of {counted(len(self._steps), 'model')}: {ranked[0].name}."
        status += f" {unusable} could not be used, and the table says why." * bool(unusable)
        title = f"Model search on {self.best.data.source}"
        return Summary(title, (status, *map(Caution, self.warnings), path, ranking, *self.notes))


def search_models(
    data: Dataset,
    *,
    absorption: Sequence[str] | None = None,
    delay: Sequence[str] | None = None,
    compartments: Sequence[int] | int | None = None,
    elimination: Sequence[str] | None = None,
    seed: int | None = 1,
    settings: Settings | None = None,
    workers: Workers = None,
    checkpoint: Folder = None,
    progress: bool = True,
) -> ModelSearch:
    """Finds a pharmacokinetic model by its BICc, one change at a time, with no starting values.

    It varies the structure, the random effects, their correlations and the error, in turn, until
    no single change is better.

    Args:
        data: Doses by one route, and the concentrations of one output.
        absorption: Some of "first-order", "zero-order" and "bolus", which covers infusions. By
            default, all that the doses allow.
        delay: Some of "none", "lag" and "transit". By default, all.
        compartments: Some of 1, 2 and 3. By default, all.
        elimination: Some of "linear", "michaelis-menten" and "mixed". By default, all.
        seed: The same seed gives the same result. With None, one is drawn.
        settings: An `sk.Settings`, for every fit.
        workers: A number of processes, a Dask client or a scheduler's address. By default, every
            core.
        checkpoint: A folder. The same call then resumes.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> babies = sk.datasets.phenobarbital()
        >>> found = sk.search_models(babies, absorption="bolus", elimination="linear", workers=1)
        >>> list(found.best.model.parameters)
        ['V', 'CL']
    """
    check_arguments(pk(), data)
    table, seed = table_of(data), checked_seed(seed)
    chosen: dict[str, Any] = {"absorption": absorption, "delay": delay}
    chosen |= {"compartments": compartments, "elimination": elimination}
    allowed, notes = allowed_structures(table, chosen)
    fitter = Fitter(data, checked_settings(settings), seed, workers, checkpoint, progress)
    search = Descent(fitter, Scales.of(table))
    with keeping_warnings():
        pooled = starting_values(pk(1, allowed[0].absorption), data)
    search.step(_STRUCTURE, simplest(allowed), pooled)
    search.run(
        {
            _STRUCTURE: lambda x, _: other_structures(x, allowed),
            "random effects": other_random_effects,
            "correlations": lambda x, fit: other_correlations(x, fit, seed),
            "error": lambda x, _: other_errors(x),
        }
    )
    warn(*(cautions := search.cautions()))
    return ModelSearch(
        fits=tuple(fit for _, fit in search.path),
        ties=tuple(search.ties()),
        seed=seed,
        warnings=tuple(cautions),
        notes=(*notes, _ADVICE),
        _steps=tuple(search.steps),
    )
