"""One replicate of a simulation study: a trial, and its analyses."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from saemkit._errors import SaemkitError
from saemkit._json import has_form
from saemkit._unattended import unattended
from saemkit.data._dataset import Dataset
from saemkit.inference.replicates._running import FAILURES, generator_for, next_seed
from saemkit.inference.studies._findings import LEVELS, Finding, Outcome, failure, finding
from saemkit.model._model import Model
from saemkit.results._estimate import fit
from saemkit.results._quantities import Quantity
from saemkit.simulation._simulate import simulate

TrialDesign = Dataset | Callable[[np.random.Generator], Dataset]
Analysis = Model | Callable[[Dataset, int], Outcome | Mapping[str, Outcome]]


@dataclass(frozen=True)
class Trial:
    truth: Model
    design: TrialDesign
    analyses: dict[str, Analysis]
    quantities: list[Quantity]
    seed: int

    def simulated(self, number: int) -> tuple[Dataset, int]:
        """The data, and the seed of their analyses."""
        generator = generator_for(self.seed, number)
        data_seed, seed = next_seed(generator), next_seed(generator)
        design = self.design(generator) if callable(self.design) else self.design
        return simulate(self.truth, design, seed=data_seed), seed

    def __call__(self, number: int) -> dict[str, Any]:
        with unattended() as cautions:
            (data, seed), findings = self.simulated(number), dict[str, Finding]()
            for label, analysis in self.analyses.items():
                try:
                    findings |= self._findings(label, _outcomes(analysis, data, seed))
                except FAILURES as error:
                    findings[label] = failure(str(error))
        reasons = {found["failure"] for found in findings.values()}
        return {"findings": findings, "warnings": [x for x in cautions if x not in reasons]}

    def _findings(self, label: str, outcomes: Any) -> dict[str, Finding]:
        if not isinstance(outcomes, Mapping):
            outcomes = {label: outcomes}
        elif len(self.analyses) > 1:
            outcomes = {f"{label}: {name}": outcome for name, outcome in outcomes.items()}
        for outcome in outcomes.values() or [None]:
            if not isinstance(outcome, Outcome):
                raise TypeError(
                    f"The analysis {label!r} gave a {type(outcome).__name__}. It must return the "
                    "result of sk.fit, saem, bootstrap, posterior, wald, likelihood_ratio or "
                    "bioequivalence, or a dictionary of those."
                )
        return {str(name): finding(x, self.quantities) for name, x in outcomes.items()}


def is_trial(result: Any) -> bool:
    """Of what a checkpoint holds."""
    estimate = {"estimate": float, "median": float, "se": float, "limits": [(float, float)]}
    test = {"p": float, "null": {str: float}}
    found = {"failure": str, "estimates": {str: estimate}, "tests": {str: test}}
    return has_form(result, {"findings": {str: found}, "warnings": [str]}) and all(
        len(x["limits"]) == len(LEVELS)
        for analysis in result["findings"].values()
        for x in analysis["estimates"].values()
    )


def read_analyses(analyses: Analysis | Mapping[str, Analysis]) -> dict[str, Analysis]:
    if not isinstance(analyses, Mapping):
        name = "fit" if isinstance(analyses, Model) else getattr(analyses, "__name__", "")
        analyses = {name if name.isidentifier() else "analysis": analyses}
    for analysis in analyses.values() or [None]:
        try:
            if not isinstance(analysis, Model):
                inspect.signature(analysis).bind("data", "seed")  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise SaemkitError(
                "An analysis must be a model to fit, or a function of (data, seed). "
                "Give several in a dictionary that names them."
            ) from None
    return {str(label): analysis for label, analysis in analyses.items()}


def _outcomes(analysis: Analysis, data: Dataset, seed: int) -> Any:
    return fit(analysis, data, seed=seed) if isinstance(analysis, Model) else analysis(data, seed)
