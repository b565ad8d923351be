"""The search for a model's covariates."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, require_choice, require_share
from saemkit._errors import SaemkitError, first_few, warn
from saemkit._summary import Caution, Summarised, Summary, counted
from saemkit.data._roles import require_column
from saemkit.inference.building._fitting import Fitter, require_converged
from saemkit.inference.building._relations import Names, Relation, candidates_for
from saemkit.inference.building._stepwise import Rule, Step, Stepwise
from saemkit.inference.hypotheses._compare import check_comparable
from saemkit.inference.replicates._checkpoint import Folder
from saemkit.inference.replicates._workers import Workers
from saemkit.model._model import specification_of
from saemkit.results._fit import Fit
from saemkit.results._result import problem_of

Pairs = Iterable[tuple[str, str]]

_BIAS = "What a search selects looks larger and surer than it is. Its p-values are not valid tests."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SearchResult(Summarised):
    """What both searches give."""

    fits: tuple[Fit, ...]
    seed: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def best(self) -> Fit:
        """The fit of the model that was chosen."""
        return self.fits[-1]

    @abstractmethod
    def table(self) -> pd.DataFrame: ...

    def tables(self) -> dict[str, pd.DataFrame]:
        """The main results by name, as `write_tables` takes them."""
        return {"steps": self.table()}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Search(SearchResult):
    """The result of `search_covariates`.

    Attributes:
        fits: The fit that it began with, and then each that it took. The last is `best`.
        seed: The seed of every fit.
        warnings: Reasons not to trust some choice.
        notes: The columns that were set aside, and the covariates that are too alike.
    """

    _steps: tuple[Step, ...]

    def table(self) -> pd.DataFrame:
        """Each candidate that was fitted, by step: its `expected` and real `change` in -2LL.

        It also has the `p` of that, whether the candidate was `taken`, and the `reason`.
        """
        return pd.DataFrame(list(self._steps), columns=Step._fields)

    def summary(self) -> Summary:
        """The covariates that were chosen, and the steps to them."""
        chosen = [f"{text} on {name}" for name, text in specification_of(self.best.model).effects]
        status = f"The model has {', '.join(chosen) or 'no covariate'}."
        shown = pd.DataFrame(
            {
                "Candidate": [f"{x.action} {x.covariate} on {x.parameter}" for x in self._steps],
                "Expected": [_signed(x.expected) for x in self._steps],
                "Change": [_signed(x.change) for x in self._steps],
                "Verdict": [f"{'Taken. ' * x.taken}{x.reason}" for x in self._steps],
            },
            pd.Index([x.step for x in self._steps], name="Step"),
        )
        tables = [shown] * bool(self._steps)
        title = f"Covariate search on {self.best.data.source}"
        return Summary(title, (status, *map(Caution, self.warnings), *tables, *self.notes))


def search_covariates(
    fit: Fit,
    covariates: Names = None,
    *,
    parameters: Names = None,
    criterion: Literal["test", "bic"] = "test",
    forward: float = 0.01,
    backward: float = 0.001,
    force: Pairs = (),
    forbid: Pairs = (),
    classical: bool = False,
    seed: int | None = 1,
    workers: Workers = None,
    checkpoint: Folder = None,
    progress: bool = True,
) -> Search:
    """Adds covariates one at a time, and then removes those that do not hold up.

    Scores rank the candidates, and fits of the best ones decide. The model's own covariates stay.

    Args:
        fit: The result of `sk.fit`, to start from.
        covariates: Columns. By default, all that have no role and are not in the equations.
        parameters: Those that a covariate may act on. By default, all that are not fixed.
        criterion: "test" for likelihood-ratio tests, or "bic".
        forward: The level of the test at which a covariate enters.
        backward: The level at which it stays.
        force: Pairs of a parameter and a column, which are added first and never removed.
        forbid: Such pairs that are not to be tried.
        classical: Whether to fit every candidate at every step, as PsN's SCM does.
        seed: The same seed gives the same result. With None, one is drawn.
        workers: A number of processes, a Dask client or a scheduler's address. By default, every
            core.
        checkpoint: A folder. The same call then resumes.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> babies = sk.fit(sk.library.pk(1, "bolus"), sk.datasets.phenobarbital())
        >>> best = sk.search_covariates(babies, workers=1).best
        >>> [name for name, x in best.model.parameters.items() if "WT" in str(x.covariates)]
        ['V', 'CL']
    """
    check_comparable([fit])
    require_converged(fit)
    require_choice("criterion", criterion, ["test", "bic"])
    require_share("forward", forward)
    require_share("backward", backward)
    forced, forbidden = _pairs(fit, force, "force"), _pairs(fit, forbid, "forbid")
    if both := [f"{column} on {name}" for name, column in forced if (name, column) in forbidden]:
        raise SaemkitError(f"{first_few(both)} is both forced and forbidden. Choose one.")
    seed, table = checked_seed(seed), problem_of(fit).table
    candidates = candidates_for(fit, covariates, parameters)
    fitter = Fitter(fit.data, fit.settings, seed, workers, checkpoint, progress)
    search = Stepwise(fitter, classical, [fit])
    for name, column in forced:
        if not (own := candidates_for(fit, column, name)).forms:
            raise SaemkitError(f"{column} on {name} is forced, but {own.notes[0]}")
        if forms := own.beside(search.fits[-1].model, table):
            search.force(forms)

    def remaining() -> list[Relation]:
        return [
            x for x in candidates.beside(search.fits[-1].model, table) if x[:2] not in forbidden
        ]

    entering, staying = (
        Rule(level if criterion == "test" else None, len(fit.data.subjects))
        for level in (forward, backward)
    )
    notes = [*candidates.notes, *["There was no covariate to try."] * (not remaining())]
    while (relations := remaining()) and search.forward(relations, entering):
        pass
    while search.added and search.backward(staying):
        pass
    cautions = [*search.cautions, *_failures(search.steps)]
    cautions += search.fits[-1].warnings if len(search.fits) > 1 else ()
    warn(*cautions)
    return Search(
        fits=tuple(search.fits),
        seed=seed,
        warnings=tuple(cautions),
        notes=(*notes, *search.too_alike(), *[_BIAS] * bool(search.added)),
        _steps=tuple(search.steps),
    )


def _pairs(fit: Fit, given: Pairs, option: str) -> list[tuple[str, str]]:
    pairs = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(x, tuple | list) and len(x) == 2 for x in pairs):
        raise SaemkitError(
            f'{option} lists pairs of a parameter and a column, as in [("CL", "WT")].'
        )
    columns = problem_of(fit).table.columns
    for name, _ in pairs:
        specification_of(fit.model).require_parameter(name)
    return [(name, require_column(column, columns, f"{option}=")) for name, column in pairs]


def _failures(steps: Sequence[Step]) -> list[str]:
    failed = [f"{x.covariate} on {x.parameter}" for x in steps if x.reason.startswith("Failed")]
    words = f"{counted(len(failed), 'fit')} failed, so a better model may have been missed"
    return [f"{words}: {first_few(list(dict.fromkeys(failed)))}. The table says why."] * bool(
        failed
    )


def _signed(change: float) -> str:
    return "" if np.isnan(change) else f"{change:+z.1f}"
