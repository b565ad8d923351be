"""The order of the classes' labels, and what is wrong with classes that a fit has found."""

from itertools import combinations, permutations

import numpy as np

from saemkit._arrays import Array
from saemkit.model._constraints import clipped
from saemkit.model._names import coefficient_name
from saemkit.model._parameters import link_of
from saemkit.problem._problem import Problem

_EMPTY = 0.5  # Subjects. A class of one outlier has nearly 1.
_ALIKE = 0.01  # The share of the doubt between two classes that the data remove.


def relabelled(problem: Problem, values: dict[str, float], scale: Array) -> dict[str, float] | None:
    """The same population with its labels in order, or None if they are.

    The largest class is first. If initial values tell the classes apart, each takes the label of
    the nearest instead. Priors, and bounds on the classes' coefficients, come before either.
    Labels that the equations or fixed values give a meaning stay.
    """
    model, parameters = problem.specification, problem.parameters
    latent = model.latent
    assert latent
    owners = [name for name, text in model.effects if text == latent.name]
    names = [[coefficient_name(k, latent.name, x) for x in latent.levels] for k in owners]
    coefficients = {name for own in names for name in own}
    if (
        model.reads_class
        or coefficients != parameters.class_effects.keys()
        or parameters.fixed.keys() & {*coefficients, *owners, *latent.shares}
    ):
        return None
    sizes = scale[[list(parameters.entries).index(k) for k in owners], None]
    shares = parameters.shares(values)
    effects, given = (
        np.array([[0, *(x.get(name, 0.0) for name in own)] for own in names])
        for x in (values, model.initial)
    )
    centred, wanted = ((x - x.mean(axis=1, keepdims=True)) / sizes for x in (effects, given))

    def in_order(order: list[int]) -> dict[str, float]:
        found = values | dict(zip(latent.shares, shares[order[1:]].tolist(), strict=True))
        for owner, own, shifts in zip(owners, names, effects[:, order], strict=True):
            link = link_of(model.parameters[owner])
            typical = link.to_natural(link.to_gaussian(values[owner]) + shifts[0])
            found[owner] = float(link.inside(typical))
            found |= dict(zip(own, (shifts[1:] - shifts[0]).tolist(), strict=True))
        return found

    def misfit(order: list[int]) -> tuple[float, ...]:
        allowed = clipped(model.bounds, found := in_order(order))
        beyond = sum(allowed[name] != found[name] for name in coefficients)
        distance = -(centred[:, order] * wanted).sum()
        return beyond, round(float(model.penalty(found)), 6), distance, *-shares[order]

    best = min(map(list, permutations(range(latent.classes))), key=misfit)
    return None if best == sorted(best) else in_order(best)


def class_cautions(problem: Problem, probabilities: Array) -> list[str]:
    """From probabilities[subject, class]."""
    if not (latent := problem.specification.latent):
        return []
    sizes = probabilities.sum(axis=0)
    cautions = [
        f"Class {k + 1} of {latent.name} is empty: the subjects' probabilities of it sum to "
        f"{sizes[k]:.2g}. Its estimates mean nothing. Fit fewer classes."
        for k in np.flatnonzero(sizes < _EMPTY)
    ]
    for a, b in combinations(np.flatnonzero(sizes >= _EMPTY), 2):
        either, share = probabilities[:, [a, b]].sum(axis=1), sizes[a] / (sizes[a] + sizes[b])
        doubt = (probabilities[:, a] * probabilities[:, b] / np.maximum(either, 1e-300)).sum()
        if doubt > (1 - _ALIKE) * either.sum() * share * (1 - share):
            cautions.append(
                f"Classes {a + 1} and {b + 1} of {latent.name} cannot be told apart: every "
                "subject's data fit both about as well. Their shares mean nothing. Fit fewer "
                "classes, or let them differ in other parameters."
            )
    return cautions
