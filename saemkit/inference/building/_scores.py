"""Score tests of what a fit's model lacks. None of them fits anything."""

from collections.abc import Collection, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from saemkit.data._covariates import Covariates
from saemkit.estimation._settings import patience
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._conditional import sampler_at
from saemkit.estimation.likelihood._linearisation import Linearisation
from saemkit.estimation.newton._information import expected_information
from saemkit.estimation.newton._score_tests import ScoreTest, in_effects
from saemkit.estimation.newton._surface import Surface
from saemkit.inference.building._relations import Relation
from saemkit.model._model import Model, specification_of
from saemkit.problem._covariates import Effect, TimeVaryingEffect, covariate_effects
from saemkit.problem._problem import Problem, build_problem
from saemkit.results._evaluation import eta_of
from saemkit.results._fit import Fit
from saemkit.results._result import problem_of, values_of


class Score(NamedTuple):
    statistic: float  # The expected fall in -2LL. NaN if there is no test.
    df: int

    @property
    def p(self) -> float:
        return float(special.chdtrc(self.df, self.statistic))


Block = tuple[str, ...]


def at_boundary(fit: Fit) -> list[str]:
    """The likelihood is flat in these estimates, so they have no score."""
    absent = fit.se.index[fit.se.isna()]
    return [x for x in absent if x not in (*fit.undetermined, *fit.model.fixed)]


def covariate_scores(fit: Fit, relations: Sequence[Relation], seed: int) -> dict[Relation, Score]:
    """Subjects' covariates share one sample. Each that changes with time needs its own."""
    problem, held = problem_of(fit), at_boundary(fit)
    read, entries = Covariates(problem.table), list(problem.parameters.entries)

    def effects_of(name: str, text: str) -> list[Effect | TimeVaryingEffect]:
        return covariate_effects([(name, text)], (), read, entries)

    by_text = {text: effects_of(entries[0], text) for text in {x.text for x in relations}}
    scores = {x: Score(np.nan, len(by_text[x.text])) for x in relations}
    tested, steady = [x for x in relations if x.parameter not in held], {}
    for x in tested:
        own = [effect for effect in by_text[x.text] if isinstance(effect, Effect)]
        if len(own) == len(by_text[x.text]):
            steady[x] = [effect._replace(owner=entries.index(x.parameter)) for effect in own]
    with ThreadPool(None, False) as pool:
        if steady:
            # A fixed parameter can have a covariate too, so its derivatives are wanted.
            owners = {x.parameter for x in steady}
            fixed = {k: x for k, x in problem.parameters.fixed.items() if k not in owners}
            surface = _surface(fit, problem, fixed, seed, pool)
            found = surface.typical_derivatives()
            absent = {*held, *fit.model.fixed}
            old = [x for x in surface.coordinates.effects if x.name not in absent]
            for relation, new in steady.items():
                places = range(len(old) + len(new))
                test = in_effects(found, [*old, *new])
                statistic = test.statistic(places[: len(old)], places[len(old) :])
                scores[relation] = Score(statistic, len(new))
        for text in dict.fromkeys(x.text for x in tested if x not in steady):
            alike = [x for x in tested if x.text == text]
            added = [[effect.name for effect in effects_of(x.parameter, text)] for x in alike]
            larger = with_relations(fit.model, alike)
            scores |= dict(zip(alike, _within(fit, larger, added, seed, pool), strict=True))
    return scores


def correlation_scores(fit: Fit, is_iov: bool, seed: int) -> dict[tuple[Block, Block], Score]:
    """For each two blocks that could be joined. A parameter that is in none is its own block."""
    held, effects = at_boundary(fit), specification_of(fit.model).random
    random = {x.parameter: x for x in effects if x.within == is_iov}
    blocks = list(specification_of(fit.model).blocks_of(is_iov))
    blocks += [(x,) for x in random if not any(x in block for block in blocks)]
    free = [b for b in blocks if all(x in random and random[x].variance not in held for x in b)]
    if not (pairs := list(combinations(free, 2))):
        return {}
    larger = joined(fit.model, sum(free, ()), is_iov)
    spelling = specification_of(larger).estimate_name
    added = [[spelling(random[x].covariance(random[y])) for x in a for y in b] for a, b in pairs]
    with ThreadPool(None, False) as pool:
        return dict(zip(pairs, _within(fit, larger, added, seed, pool), strict=True))


def with_relations(model: Model, relations: Sequence[Relation]) -> Model:
    for relation in relations:
        model = model.with_covariate(relation.parameter, relation.text)
    return model


def joined(model: Model, block: Block, is_iov: bool) -> Model:
    """With one block in place of those that its parameters were in."""
    others = [x for x in specification_of(model).blocks_of(is_iov) if not set(x) & set(block)]
    ordered = [name for name in model.parameters if name in block]
    return model.with_correlated([*others, ordered], iov=is_iov)


def _surface(
    fit: Fit, problem: Problem, fixed: dict[str, float], seed: int, pool: ThreadPool
) -> Surface:
    values = dict.fromkeys(problem.parameters.estimates, 0.0) | values_of(fit)
    sampler = sampler_at(problem, values, eta_of(fit), seed, pool, fixed=fixed)
    return Surface(sampler, patience(fit.settings))


def _within(
    fit: Fit, larger: Model, added: Sequence[Collection[str]], seed: int, pool: ThreadPool
) -> list[Score]:
    """Tests each set of the larger model's further estimates, with the other sets left at 0."""
    problem = build_problem(larger, fit.data)
    surface = _surface(fit, problem, problem.parameters.fixed, seed, pool)
    coordinates, parameters = surface.coordinates, problem.parameters
    values = coordinates.values(surface.sampler.population)
    linear = Linearisation(problem, values, surface.sampler.modes.phi)
    test = ScoreTest(surface.score(), surface.information(), expected_information(surface, linear))
    # At the null, an entry of L is 0 exactly where its covariance is.
    of_entries = {(k, k): x.variance for k, x in enumerate(parameters.random)}
    of_entries |= {(max(pair), min(pair)): name for name, pair in parameters.covariances.items()}
    entries = zip(
        coordinates.factor_rows.tolist(), coordinates.factor_columns.tolist(), strict=True
    )
    names = [x.name for x in coordinates.effects] + [of_entries[pair] for pair in entries]
    absent = {*at_boundary(fit), *(name for own in added for name in own)}
    old = [k for k, name in enumerate(names) if name not in absent]
    return [Score(test.statistic(old, list(map(names.index, x))), len(x)) for x in added]
