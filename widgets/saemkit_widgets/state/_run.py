"""A fit with the forms that made it. Its main figures are at hand, and its results read on use."""

import hashlib
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import saemkit as sk
from saemkit.inference.hypotheses._compare import as_counted, as_recorded
from saemkit.model._model import specification_of
from saemkit_widgets.state._source import Source
from saemkit_widgets.state.drafts._draft import Draft


@dataclass(frozen=True, eq=False)
class Deferred:
    """A result that may still be on disk. The key names it there."""

    read: Callable[[], Any]
    key: str = field(default_factory=lambda: secrets.token_hex(6))

    @classmethod
    def of(cls, result: Any) -> "Deferred":
        return cls(lambda: result)

    @cached_property
    def value(self) -> Any:
        return self.read()


class Criteria(NamedTuple):
    """What a list of runs shows, so that it needs none of their fits."""

    deviance: float
    bic: float
    bicc: float
    estimated: int
    converged: bool
    concerns: list[str]
    observations: str  # A digest. Likelihoods compare only where it is the same.

    @classmethod
    def of(cls, fit: sk.Fit) -> "Criteria":
        recorded = as_recorded(fit.data).to_csv(index=False, float_format="%.12g")
        if not specification_of(fit.model).is_plain:
            counted = as_counted(fit)
            recorded += counted.sort_values(list(counted.columns)).to_csv(
                index=False, float_format="%.12g"
            )
        return cls(
            -2 * fit.loglik, fit.bic, fit.bicc, fit.n_estimated, bool(fit.converged),
            list(fit.concerns), hashlib.sha256(recorded.encode()).hexdigest()[:16],
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class Run:
    number: int
    parent: int | None
    source: Source
    draft: Draft
    tuning: Mapping[str, str]
    criteria: Criteria
    changes: str  # From the parent, in words.
    results: Mapping[str, Deferred]  # "fit", and what has been found from it.
    strata: str | None = None  # The bootstrap's.
    name: str = ""
    notes: str = ""
    is_deleted: bool = False

    @property
    def fit(self) -> sk.Fit:
        return self.result("fit")

    @property
    def bootstrap(self) -> sk.Bootstrap | None:
        return self.result("bootstrap")

    @property
    def posterior(self) -> sk.Posterior | None:
        return self.result("posterior")

    @property
    def title(self) -> str:
        return f"Run {self.number}" + f": {self.name}" * bool(self.name)

    @property
    def form(self) -> dict[str, Any]:
        return {"source": self.source, "draft": self.draft, "tuning": self.tuning}

    def result(self, kind: str) -> Any:
        return self.results[kind].value if kind in self.results else None

    def change_from(self, other: "Run | None") -> float | None:
        """In -2LL, if the two are of the same observations."""
        if other is None or other.criteria.observations != self.criteria.observations:
            return None
        return self.criteria.deviance - other.criteria.deviance
