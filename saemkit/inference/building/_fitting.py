"""Fits of several candidate models to one dataset, on any workers and with a checkpoint."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from saemkit._errors import SaemkitError
from saemkit._json import DAMAGE, has_form, plain
from saemkit.data._dataset import Dataset
from saemkit.estimation._settings import Settings
from saemkit.inference.bootstrap._refits import why_unusable
from saemkit.inference.replicates._checkpoint import Folder, folder_of
from saemkit.inference.replicates._fingerprint import fingerprint
from saemkit.inference.replicates._running import FAILURES, run_replicates
from saemkit.inference.replicates._workers import Workers
from saemkit.model._model import Model, specification_of
from saemkit.model._names import COEFFICIENTS
from saemkit.results._estimate import fit, least_objective
from saemkit.results._fit import Fit
from saemkit.results._result import fields_of, model_at_estimates
from saemkit.results._storage import fields_with, results_document

_ROUGH: dict[str, Any] = {"tolerance": 0.3, "newton_steps": 5, "importance_samples": 256}


@dataclass(frozen=True)
class _Job:
    work: Callable[[Model, Dataset, Settings, int], Any]
    models: Sequence[Model]
    data: Dataset
    settings: Settings
    seed: int

    def __call__(self, number: int) -> dict[str, Any]:
        try:
            found = self.work(self.models[number - 1], self.data, self.settings, self.seed)
        except FAILURES as error:
            return {"failure": str(error), "fit": {}}
        return {"failure": "", "fit": found}


def _whole(model: Model, data: Dataset, settings: Settings, seed: int) -> Any:
    """The saved fit without its data, which are the same for all."""
    return plain(results_document(fields_of(fit(model, data, seed=seed, settings=settings))))


def _rough(model: Model, data: Dataset, settings: Settings, seed: int) -> Any:
    return {"deviance": least_objective(model, data, replace(settings, **_ROUGH), seed)[1]}


@dataclass
class Fitter:
    """Each call is a round, which has its own folder in the checkpoint."""

    data: Dataset
    settings: Settings
    seed: int
    workers: Workers
    checkpoint: Folder
    progress: bool
    _rounds: int = 0

    def __call__(self, models: Sequence[Model], label: str) -> list[Fit | str]:
        """Each model's fit, or the reason why there is none."""
        return self._round(_whole, lambda x: Fit(**fields_with(x, self.data)), models, label)

    def deviances(self, models: Sequence[Model], label: str) -> list[float | str]:
        """-2LL from rough fits. A part with no use makes the rest of a fit very slow."""
        return self._round(_rough, lambda x: float(x["deviance"]), models, label)

    def _round(
        self, work: Any, restored: Callable[[Any], Any], models: Sequence[Model], label: str
    ) -> list[Any]:
        def is_whole(result: Any) -> bool:
            try:
                is_formed = has_form(result, {"failure": str, "fit": dict})
                return is_formed and (result["failure"] or restored(result["fit"])) is not None
            except (*DAMAGE, SaemkitError):
                return False

        self._rounds += 1
        job = _Job(work, models, self.data, self.settings, self.seed)
        identity = {"kind of run": "search", "seed": self.seed}
        folder: Path | None = None
        if self.checkpoint is not None:
            folder = folder_of(self.checkpoint) / f"round-{self._rounds}"
            parts = {"dataset": job.data, "fit": job.settings}
            identity |= {name: fingerprint(part) for name, part in parts.items()}
            identity["model or choice of candidates"] = fingerprint(models)
        shown = label if self.progress else None
        results = run_replicates(job, len(models), identity, self.workers, folder, shown, is_whole)
        return [x["failure"] or restored(x["fit"]) for x in results]


def usable(found: Fit | str, base: Fit) -> Fit | str:
    """The fit, or why it cannot be used. What `base` left undetermined is not held against it."""
    return found if isinstance(found, str) else why_unusable(found, base.undetermined) or found


def carried_on(earlier: Fit) -> Model:
    """From its fixed effects. Variances start as before, as one near 0 would hold SAEM back."""
    values = model_at_estimates(earlier).initial
    names = [x for x in values if x in earlier.model.parameters or x.startswith(COEFFICIENTS)]
    return earlier.model.with_initial({x: values[x] for x in names if x not in earlier.model.fixed})


def require_converged(base: Fit) -> None:
    for extra in (x for x in specification_of(base.model).extras if x != "bounds"):
        raise SaemkitError(
            f"Searches and proposals do not take a model with {extra}. Run them without those, "
            "or fit each candidate and use sk.compare."
        )
    if not base.converged:
        raise SaemkitError(
            "The fit did not converge, so tests beside it would mean nothing. Mend it first. "
            + base.warnings[0]
        )
