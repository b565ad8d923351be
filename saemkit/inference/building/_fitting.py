"""Fits of several candidate models to one dataset, on any workers and with a checkpoint."""

from collections.abc import Sequence
from dataclasses import dataclass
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
from saemkit.model._model import Model
from saemkit.model._names import COEFFICIENTS
from saemkit.results._estimate import fit
from saemkit.results._fit import Fit
from saemkit.results._result import fields_of, model_at_estimates
from saemkit.results._storage import fields_with, results_document


@dataclass(frozen=True)
class _Job:
    models: Sequence[Model]
    data: Dataset
    settings: Settings
    seed: int

    def __call__(self, number: int) -> dict[str, Any]:
        """The saved fit without its data, which are the same for all."""
        try:
            found = fit(self.models[number - 1], self.data, seed=self.seed, settings=self.settings)
        except FAILURES as error:
            return {"failure": str(error), "fit": {}}
        return {"failure": "", "fit": plain(results_document(fields_of(found)))}


@dataclass
class Fitter:
    """Each call is a round, which has its own folder in the checkpoint."""

    base: Fit
    seed: int
    workers: Workers
    checkpoint: Folder
    progress: bool
    _rounds: int = 0

    def __call__(self, models: Sequence[Model], label: str) -> list[Fit | str]:
        """Each model's fit, or the reason why it cannot be used."""
        self._rounds += 1
        job = _Job(models, self.base.data, self.base.settings, self.seed)
        identity = {"kind of run": "search", "seed": self.seed}
        folder: Path | None = None
        if self.checkpoint is not None:
            folder = folder_of(self.checkpoint) / f"round-{self._rounds}"
            parts = {"dataset": job.data, "fit": job.settings}
            identity |= {name: fingerprint(part) for name, part in parts.items()}
            identity["model or choice of candidates"] = fingerprint(models)
        shown = label if self.progress else None
        results = run_replicates(
            job, len(models), identity, self.workers, folder, shown, self._is_whole
        )
        return [x["failure"] or self._judged(self._restored(x["fit"])) for x in results]

    def _restored(self, document: dict[str, Any]) -> Fit:
        return Fit(**fields_with(document, self.base.data))

    def _is_whole(self, result: Any) -> bool:
        try:
            is_formed = has_form(result, {"failure": str, "fit": dict})
            return is_formed and bool(result["failure"] or self._restored(result["fit"]))
        except (*DAMAGE, SaemkitError):
            return False

    def _judged(self, found: Fit) -> Fit | str:
        return why_unusable(found, self.base.undetermined) or found


def carried_on(earlier: Fit) -> Model:
    """From its fixed effects. Variances start as before, as one near 0 would hold SAEM back."""
    values = model_at_estimates(earlier).initial
    names = [x for x in values if x in earlier.model.parameters or x.startswith(COEFFICIENTS)]
    return earlier.model.with_initial({x: values[x] for x in names if x not in earlier.model.fixed})


def require_converged(base: Fit) -> None:
    if not base.converged:
        raise SaemkitError(
            "The fit did not converge, so tests beside it would mean nothing. Mend it first. "
            + base.warnings[0]
        )
