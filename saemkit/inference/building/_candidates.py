"""A model of the structural search, and those that are one change away from it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from saemkit.data._dataset import table_of
from saemkit.inference.building._scores import correlation_scores
from saemkit.library._structures import Kinetics
from saemkit.model._model import Model
from saemkit.model._names import RandomEffect
from saemkit.model._parameters import LogNormal
from saemkit.problem._occasions import has_occasions
from saemkit.results._fit import Fit

ERRORS = ("constant", "proportional", "combined", "exponential")
# Where one replaces the other, it takes over its random effects.
_SUCCESSORS = ("ka", "Tk0"), ("Tlag", "MTT"), ("CL", "Vm")
_SCORE_SLACK = 2  # The factor by which a correlation's score may fall short of its real fall.
_MOST_CORRELATIONS = 4  # Those that are fitted in a step.


class Candidate(NamedTuple):
    kinetics: Kinetics
    random: frozenset[RandomEffect]
    blocks: frozenset[frozenset[str]]  # Of correlated effects between subjects.
    error: str

    def model(self, starts: Mapping[str, float]) -> Model:
        structure = self.kinetics.model()
        iiv, iov = ({x.parameter for x in self.random if x.within == k} for k in (False, True))
        parameters = {x: LogNormal(starts[x], x in iiv, x in iov) for x in structure.parameters}
        return Model(structure.equations, parameters, self.error, self._ordered_blocks())

    def words(self) -> tuple[str, str, str]:
        """Its structure, its random effects with each block in brackets, and its error."""
        names = list(self.kinetics.model().parameters)
        blocks = {block[0]: f"({', '.join(block)})" for block in self._ordered_blocks()}
        joined = frozenset().union(*self.blocks) - blocks.keys()
        effects = [
            blocks.get(x, x) for x in names if RandomEffect(x) in self.random and x not in joined
        ]
        effects += [f"{x} by occasion" for x in names if RandomEffect(x, True) in self.random]
        return str(self.kinetics), ", ".join(effects), self.error

    def with_kinetics(self, kinetics: Kinetics) -> "Candidate":
        """A further compartment or pathway does not vary yet: weak random effects slow a fit."""
        old, new = (x.model().parameters.keys() for x in (self.kinetics, kinetics))
        heirs = {x: x for x in old & new}
        for first, second in (*_SUCCESSORS, *(pair[::-1] for pair in _SUCCESSORS)):
            if first in (old - new) & set(_main(self.kinetics)) and second in new:
                heirs.pop(second, None)
                heirs[first] = second
        random = {x._replace(parameter=heirs[x.parameter]) for x in self.random if x[0] in heirs}
        random |= {RandomEffect(x) for x in _main(kinetics) if x not in heirs.values()}
        blocks = frozenset(frozenset(heirs[x] for x in b if x in heirs) for b in self.blocks)
        return self._replace(kinetics=kinetics, blocks=blocks).with_random(frozenset(random))

    def with_random(self, random: frozenset[RandomEffect]) -> "Candidate":
        blocks = (block & {x.parameter for x in random if not x.within} for block in self.blocks)
        return self._replace(random=random, blocks=frozenset(x for x in blocks if len(x) > 1))

    def _ordered_blocks(self) -> list[list[str]]:
        names = list(self.kinetics.model().parameters)
        return sorted([x for x in names if x in block] for block in self.blocks)


Changes = Iterator[tuple[str, Candidate]]  # Each with its description.


def simplest(allowed: Sequence[Kinetics]) -> Changes:
    """The first that is allowed of each absorption."""
    for absorption in dict.fromkeys(x.absorption for x in allowed):
        kinetics = next(x for x in allowed if x.absorption == absorption)
        random = frozenset(map(RandomEffect, _main(kinetics)))
        yield str(kinetics), Candidate(kinetics, random, frozenset(), "combined")


def other_structures(own: Candidate, allowed: Sequence[Kinetics]) -> Changes:
    """Another absorption and delay, another elimination, or the next number of compartments."""
    present = own.kinetics
    counts = sorted({x.compartments for x in allowed})
    place = counts.index(present.compartments)
    near = {present._replace(compartments=k) for k in counts[max(place - 1, 0) : place + 2]}
    # Where a bolus does as well as absorption, a delay has nothing to explain, and is slow to fit.
    inputs = (x for x in allowed if present.absorption != "bolus" or x.delay == "none")
    near |= {present._replace(absorption=x.absorption, delay=x.delay) for x in inputs}
    near |= {present._replace(elimination=x.elimination) for x in allowed}
    return ((str(x), own.with_kinetics(x)) for x in allowed if x in near)


def other_random_effects(own: Candidate, fit: Fit) -> Changes:
    """A variance is not tried without if Wald's test, which understates it, already pays for it."""
    cost, estimates, errors = np.log(len(fit.data.subjects)), fit.estimates, fit.se
    for within in (False, True)[: 1 + has_occasions(table_of(fit.data))]:
        for effect in (RandomEffect(x, within) for x in fit.model.parameters):
            if effect not in own.random:
                yield f"add {effect.name}", own.with_random(own.random | {effect})
            elif len(own.random) > 1:
                terms = max([1, *(len(x) for x in own.blocks if effect.parameter in x)])
                if not (estimates[effect.variance] / errors[effect.variance]) ** 2 > terms * cost:
                    yield f"remove {effect.name}", own.with_random(own.random - {effect})


def other_correlations(own: Candidate, fit: Fit, seed: int) -> Changes:
    """The blocks that scores would join, and each parameter out of its block."""
    cost, scores = np.log(len(fit.data.subjects)), correlation_scores(fit, False, seed)
    hopes = {pair: _SCORE_SLACK * x.statistic - x.df * cost for pair, x in scores.items()}
    hopeful = sorted((pair for pair in hopes if hopes[pair] > 0), key=lambda pair: -hopes[pair])
    for a, b in hopeful[:_MOST_CORRELATIONS]:
        blocks = own.blocks - {frozenset(a), frozenset(b)} | {frozenset(a + b)}
        yield f"correlate {', '.join(a)} and {', '.join(b)}", own._replace(blocks=blocks)
    for block in fit.model.correlated:
        for name in block if len(block) > 2 else block[:1]:
            apart = own._replace(blocks=frozenset(x - {name} for x in own.blocks))
            yield f"uncorrelate {name}", apart.with_random(own.random)


def other_errors(own: Candidate) -> Changes:
    return ((f"{x} error", own._replace(error=x)) for x in ERRORS if x != own.error)


def _main(kinetics: Kinetics) -> list[str]:
    """The parameters that vary at first."""
    names = kinetics.model().parameters
    usual = [x for x in ("Tlag", "MTT", "ka", "Tk0", "V") if x in names]
    return [*usual, "CL" if "CL" in names else "Vm"]
