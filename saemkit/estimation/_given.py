"""The subjects' conditional distributions when the population's values are given."""

import numpy as np

from saemkit._errors import ModelError, first_few
from saemkit.estimation._conditional import Conditional
from saemkit.estimation._coordinates import Coordinates
from saemkit.estimation._engine import Engine
from saemkit.estimation._problem import Problem
from saemkit.estimation._settings import Settings
from saemkit.estimation._start import parameter_scale
from saemkit.estimation._team import Team
from saemkit.kernels._lanes import Array

_BURN_IN = 40
_KERNELS = (2, 2, 2)


class Given:
    """Chains at these values, burnt in from `eta` if the modes are known, or else from 0."""

    def __init__(
        self,
        problem: Problem,
        values: dict[str, float],
        eta: Array | None,
        seed: int,
        team: Team,
    ) -> None:
        self._problem, self._team = problem, team
        self._generator = np.random.default_rng(seed)
        self.coordinates = Coordinates(problem, parameter_scale(problem, values), fixed=values)
        self.population = self.coordinates.population(values)
        self.factor = problem.levels.expanded(self.population.factor)
        self.typical = self.coordinates.design.offset
        settings = Settings(kernels=_KERNELS)
        self._engine = Engine(self.coordinates, self.population, settings, self._generator, team)
        if eta is not None:
            self._engine.start_at(eta)
        team.expect("Burn-in", _BURN_IN)
        self._engine.hold(_BURN_IN, "Burn-in")

    def draw(self) -> Array:
        """phi[chain, subject, parameter], after one more iteration."""
        self._engine.hold(1, "Conditional distributions")
        return place_effects(self.typical, self.factor, self._engine.z.transpose(2, 0, 1))

    def locate(self) -> Conditional:
        records, design = self.coordinates.records, self.coordinates.design
        conditional = Conditional(records, design, self._generator, self._team)
        conditional.locate(self.population, self._engine.z)
        check_modes(self._problem, conditional)
        return conditional


def place_effects(typical: Array, factor: Array, z: Array) -> Array:
    """phi[draw, subject, parameter], from z[draw, subject, effect]."""
    phi = np.repeat(typical[None], len(z), axis=0)
    phi[:, :, : len(factor)] += z @ factor.T
    return phi


def check_modes(problem: Problem, conditional: Conditional) -> None:
    failed = ~np.isfinite(problem.outputs(conditional.modes.phi[None]).log_likelihood[0])
    if failed.any():
        raise ModelError(
            "No parameters were found at which the model gives a finite prediction and a positive "
            f"SD for subject {first_few(problem.data._subject_labels[failed].tolist())}. "
            "Check the equations for that subject's data, and the initial values."
        )
