"""Steps to ever lower BICc. Rough fits rank the changes, and whole fits decide."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from saemkit._errors import SaemkitError, first_few
from saemkit.inference.bootstrap._refits import why_unusable
from saemkit.inference.building._candidates import Candidate, Changes
from saemkit.inference.building._fitting import Fitter
from saemkit.inference.building._structures import Scales, starts_for
from saemkit.model._model import Model
from saemkit.problem._problem import build_problem
from saemkit.results._fit import Fit, bicc_costs

TIE = 2.0  # In BIC: "not worth more than a bare mention" (Kass and Raftery 1995).
_REACH = TIE + 1  # A rough fit further behind than this is not finished.

Stages = Mapping[str, Callable[[Candidate, Fit], Changes]]


class ModelStep(NamedTuple):
    """A row of the table."""

    step: int
    stage: str
    change: str
    structure: str
    random: str
    error: str
    parameters: int
    deviance: float
    BICc: float
    failed: bool
    taken: bool
    reason: str

    @property
    def name(self) -> str:
        return f"{self.structure}; random {self.random}; {self.error} error"


class _Verdict(NamedTuple):
    parameters: int = 0
    deviance: float = np.nan
    bicc: float = np.nan
    fault: str = ""
    fit: Fit | None = None  # A whole one.

    @property
    def is_usable(self) -> bool:
        return bool(self.fit) and not self.fault


@dataclass
class Descent:
    """The BICc falls with each step, so no model is worth a second try."""

    fitter: Fitter
    scales: Scales
    path: list[tuple[Candidate, Fit]] = field(default_factory=list)
    steps: list[ModelStep] = field(default_factory=list)
    tried: dict[Candidate, _Verdict] = field(default_factory=dict)

    def run(self, stages: Stages) -> None:
        """Goes round the stages until none of them has a better model."""
        if not self.path:
            raise SaemkitError(f"None of the simplest models can be used. {self.steps[0].reason}")
        idle = 0
        for stage, changes in cycle(stages.items()):
            idle += 1
            while self._improve(stage, changes):
                idle = 1
            if idle == len(stages):
                return

    def _improve(self, stage: str, changes: Callable[[Candidate, Fit], Changes]) -> bool:
        leaders = self._leaders()
        for candidate, fit in leaders:
            if self.step(stage, changes(candidate, fit), dict(fit.estimates)):
                break
        return self._leaders() != leaders

    def _leaders(self) -> list[tuple[Candidate, Fit]]:
        """The present model, and the best of any better ones that failed, which a change may mend.

        To change every one that failed would try all combinations, where a whole structure fails.
        """
        bar = self.path[-1][1].bicc - TIE
        failed = [(k, x.fit) for k, x in self.tried.items() if x.fit and x.bicc < bar]
        return [self.path[-1], *sorted(failed, key=lambda pair: pair[1].bicc)[:1]]

    def step(self, stage: str, changes: Changes, known: Mapping[str, float]) -> bool:
        """Takes the best of the changes, if it is better than the present model."""
        if not (new := {name: x for name, x in changes if x not in self.tried}):
            return False
        number = self.steps[-1].step + 1 if self.steps else 1
        models = {k: x.model(starts_for(x.kinetics, known, self.scales)) for k, x in new.items()}
        present = self.path[-1][1].bicc if self.path else np.inf
        verdicts = self._verdicts(models, present, f"Step {number}, {stage}")
        better = {name: x.bicc for name, x in verdicts.items() if x.is_usable and x.bicc < present}
        best = min(better, key=better.__getitem__, default=None)
        for name, (*numbers, fault, fit) in verdicts.items():
            self.tried[new[name]] = verdicts[name]
            if name == best and fit:
                self.path.append((new[name], fit))
                reason = "It has the lowest BICc so far."
            else:
                gap = verdicts[name].bicc - better.get(best or "", present)
                reason = f"{'Its' if fit else 'After a rough fit, its'} BICc is {gap:.1f} higher."
            ending = bool(fault), name == best, f"Failed. {fault}" if fault else reason
            row: tuple[Any, ...] = (number, stage, name, *new[name].words(), *numbers, *ending)
            self.steps.append(ModelStep(*row))
        return best is not None

    def ties(self) -> list[Fit]:
        best = self.path[-1][1]
        near = (x.fit for x in self.tried.values() if x.is_usable and x.bicc < best.bicc + TIE)
        return sorted((x for x in near if x and x is not best), key=lambda x: x.bicc)

    def cautions(self) -> list[str]:
        best = self.path[-1][1]
        passed = sorted((x for x in self.steps if x.BICc < best.bicc - TIE), key=lambda x: x.BICc)
        return [
            f"A model with a BICc lower by {best.bicc - x.BICc:.1f} could not be used, so the one "
            f"that was chosen may lack something: {x.name}. {x.reason.removeprefix('Failed. ')}"
            for x in passed[:1]
        ] + list(best.warnings)

    def _verdicts(self, models: Mapping[str, Model], bar: float, label: str) -> dict[str, _Verdict]:
        """Finishes the best of the rough fits, until no other could win or tie."""
        found = self.fitter.deviances(list(models.values()), label)
        verdicts = {k: self._of_rough(models[k], x) for k, x in zip(models, found, strict=True)}
        while waiting := {
            k: x.bicc
            for k, x in verdicts.items()
            if not (x.fit or x.fault or x.bicc > bar + _REACH)
        }:
            near = [k for k, bicc in waiting.items() if not bicc > min(waiting.values()) + _REACH]
            fits = self.fitter([models[k] for k in near], f"{label}, whole fits")
            verdicts |= zip(near, map(_of_whole, fits), strict=True)
            bar = min([bar, *(x.bicc for x in verdicts.values() if x.is_usable)])
        return verdicts

    def _of_rough(self, model: Model, deviance: float | str) -> _Verdict:
        if isinstance(deviance, str):
            return _Verdict(fault=deviance)
        costs = bicc_costs(build_problem(model, self.fitter.data))
        return _Verdict(len(costs), deviance, deviance + float(sum(costs)))


def _of_whole(fit: Fit | str) -> _Verdict:
    """A variance may lie at 0, but a typical value at 0 or infinity is a part with no use."""
    if isinstance(fit, str):
        return _Verdict(fault=fit)
    edges = [name for name in fit.model.parameters if np.isnan(fit.se[name])]
    fault = why_unusable(fit) or f"The data do not determine {first_few(edges)}." * bool(edges)
    return _Verdict(fit.n_estimated, -2 * fit.loglik, fit.bicc, fault, fit)
