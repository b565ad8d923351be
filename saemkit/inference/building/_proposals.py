"""What could be added to a model, and what each change would gain."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed
from saemkit._errors import SaemkitError, first_few, suggest
from saemkit._summary import Summarised, Summary, counted, p_value
from saemkit._unattended import keeping_warnings
from saemkit.inference.building._candidates import ERRORS
from saemkit.inference.building._fitting import Fitter, carried_on, require_converged, usable
from saemkit.inference.building._relations import Names, candidates_for
from saemkit.inference.building._scores import (
    correlation_scores,
    covariate_scores,
    joined,
    with_relations,
)
from saemkit.inference.hypotheses._compare import check_comparable
from saemkit.inference.hypotheses._tests import likelihood_ratio
from saemkit.model._model import Model, specification_of
from saemkit.model._residual import split_error
from saemkit.results._fit import Fit
from saemkit.results._result import problem_of

_SHOWN = 15


class Proposal(NamedTuple):
    label: str
    kind: str
    df: int
    fall: float
    p: float
    make: Callable[[], Model]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelProposals(Summarised):
    """The result of `proposals`.

    Attributes:
        fit: The fit that they would change.
        notes: The columns that were set aside, and the changes that could not be tested.
    """

    fit: Fit
    notes: tuple[str, ...]
    _found: dict[str, Proposal]

    def table(self) -> pd.DataFrame:
        """Each change's `kind`, further estimates `df`, `fall` in -2LL, `p` and gain in `BIC`.

        The largest gain comes first. An error model has no `p` unless it extends the present one.
        """
        rows = pd.DataFrame([x[:-1] for x in self._found.values()], columns=Proposal._fields[:-1])
        gains = rows["fall"] - rows["df"] * np.log(len(self.fit.data.subjects))
        table = rows.assign(BIC=gains).set_index("label").rename_axis("proposal")
        return table.sort_values("BIC", ascending=False, kind="stable")

    def model(self, proposal: str) -> Model:
        """The model with one of the changes, which starts from the fit's fixed effects.

        Args:
            proposal: Its name in the table.

        Examples:
            >>> sk.proposals(fit, errors=False).model("correlation of V and CL").correlated
            (('V', 'CL'),)
        """
        if proposal not in self._found:
            raise SaemkitError(
                f"There is no proposal {proposal!r}. {suggest(proposal, self._found)}"
            )
        return self._found[proposal].make()

    def summary(self) -> Summary:
        """The changes that would gain most."""
        rows = self.table().head(_SHOWN)
        shown = pd.DataFrame(
            {
                "df": rows["df"].astype(str),
                "Fall in -2LL": rows["fall"].map("{:z.1f}".format),
                "p": rows["p"].map(p_value),
                "Gain in BIC": rows["BIC"].map("{:z.1f}".format),
            }
        ).rename_axis("Proposal")
        status = f"The best {len(rows)} of {counted(len(self._found), 'change')}, each on its own."
        return Summary(f"Proposals for {self.fit.data.source}", (status, shown, *self.notes))


def proposals(
    fit: Fit,
    covariates: Names = None,
    *,
    parameters: Names = None,
    errors: bool = True,
    seed: int | None = 1,
    progress: bool = True,
) -> ModelProposals:
    """Tests each covariate on each parameter, each missing correlation and other error models.

    Covariates and correlations have score tests on the exact likelihood, which fit nothing.

    Args:
        fit: The result of `sk.fit`.
        covariates: Columns. By default, all that have no role and are not in the equations.
        parameters: Those that a covariate may act on. By default, all that are not fixed.
        errors: Whether to try the other usual error models, each of which takes a fit.
        seed: The same seed gives the same result. With None, one is drawn.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> sk.proposals(fit).table().index[0]
        'correlation of V and CL'
    """
    check_comparable([fit])
    require_converged(fit)
    seed, start = checked_seed(seed), carried_on(fit)
    candidates, found = candidates_for(fit, covariates, parameters), list[Proposal]()
    relations = candidates.beside(fit.model, problem_of(fit).table)
    make: Callable[[], Model]
    for x, score in covariate_scores(fit, relations, seed).items():
        make = partial(with_relations, start, [x])
        found.append(Proposal(str(x), "covariate", score.df, score.statistic, score.p, make))
    for is_iov in False, True:
        for (a, b), score in correlation_scores(fit, is_iov, seed).items():
            label = (
                f"correlation of {', '.join(a)} and {', '.join(b)}" + " between occasions" * is_iov
            )
            make = partial(joined, start, a + b, is_iov)
            found.append(Proposal(label, "correlation", score.df, score.statistic, score.p, make))
    notes = list(candidates.notes)
    if untested := [x.label for x in found if np.isnan(x.fall)]:
        notes.append(f"The data hold no separate information on {first_few(untested, 8)}.")
    if errors:
        makers = dict(_error_models(start))
        fitter = Fitter(fit.data, fit.settings, seed, 1, None, progress)
        fits = (usable(x, fit) for x in fitter([x() for x in makers.values()], "Error models"))
        for (label, make), other in zip(makers.items(), fits, strict=True):
            if isinstance(other, str):
                notes.append(f"The {label} could not be fitted. {other}")
                continue
            df, fall = other.n_estimated - fit.n_estimated, 2 * (other.loglik - fit.loglik)
            found.append(Proposal(label, "error", df, fall, _p_if_nested(fit, other), make))
    tested = {x.label: x for x in found if not np.isnan(x.fall)}
    return ModelProposals(fit=fit, notes=tuple(notes), _found=tested)


def _error_models(model: Model) -> Iterator[tuple[str, Callable[[], Model]]]:
    outputs = specification_of(model).outputs
    for output in (x for x in outputs if x.error):
        own = split_error(output.error)
        for error in (own._replace(inner=x).text for x in ERRORS if x != own.inner):
            label = f"{error} error" + f" of {output.name}" * (len(outputs) > 1)
            yield (
                label,
                partial(model.with_error, {output.name: error} if len(outputs) > 1 else error),
            )


def _p_if_nested(fit: Fit, other: Fit) -> float:
    try:
        with keeping_warnings():
            return likelihood_ratio(fit, other).p if other.n_estimated > fit.n_estimated else np.nan
    except SaemkitError:
        return np.nan
