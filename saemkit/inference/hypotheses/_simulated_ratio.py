"""The likelihood ratio's own distribution, by the parametric bootstrap (McLachlan 1987)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from saemkit._errors import SaemkitError
from saemkit._json import has_form
from saemkit._unattended import keeping_warnings
from saemkit.estimation._settings import Settings
from saemkit.inference.replicates._checkpoint import Folder
from saemkit.inference.replicates._fingerprint import fingerprint
from saemkit.inference.replicates._running import FAILURES, generator_for, next_seed, run_replicates
from saemkit.inference.replicates._workers import Workers
from saemkit.model._model import Model
from saemkit.results._estimate import least_objective
from saemkit.results._fit import Fit
from saemkit.results._result import model_at_estimates, problem_of, values_of
from saemkit.simulation._draws import ModelDistributions, require_sampler
from saemkit.simulation._regenerated import Regenerated


@dataclass(frozen=True)
class SimulatedRatio:
    """Fits both models to data from the smaller. The larger often ends on a ridge, which counts."""

    simulate: Regenerated
    models: tuple[tuple[Model, Settings], ...]
    seed: int

    def __call__(self, number: int) -> dict[str, Any]:
        generator = generator_for(self.seed, number)
        try:
            with keeping_warnings():
                data = self.simulate(generator)
                small, large = (
                    least_objective(model, data, settings, next_seed(generator))[1]
                    for model, settings in self.models
                )
        except FAILURES as error:
            return {"statistic": 0.0, "failure": str(error)}
        return {"statistic": max(small - large, 0.0), "failure": ""}


def simulated_ratios(
    smaller: Fit,
    larger: Fit,
    count: int,
    seed: int,
    workers: Workers,
    checkpoint: Folder,
    progress: bool,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The statistics, and a caution if some replicates failed."""
    problem, values, fits = problem_of(smaller), values_of(smaller), (smaller, larger)
    require_sampler(problem, "Use sk.compare.")
    simulate = Regenerated(problem, values, ModelDistributions.of(problem, values))
    job = SimulatedRatio(simulate, tuple((model_at_estimates(x), x.settings) for x in fits), seed)
    identity = {"kind of run": "likelihood ratio", "seed": seed}
    identity["pair of fits"] = fingerprint([[x, x.settings] for x in fits])
    label = "Simulated ratios" if progress else None
    results = run_replicates(job, count, identity, workers, checkpoint, label, _is_ratio)
    failures = [x["failure"] for x in results if x["failure"]]
    cautions = tuple(
        f"{len(failures)} of the {count} replicates failed, and are left out. The first: {reason}"
        for reason in failures[:1]
    )
    if len(failures) == count:
        raise SaemkitError(cautions[0])
    return np.array([float(x["statistic"]) for x in results if not x["failure"]]), cautions


def _is_ratio(result: Any) -> bool:
    return has_form(result, {"statistic": float, "failure": str})
