"""$MIX as latent classes, and $PRIOR as priors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from saemkit._arrays import Array
from saemkit.interchange.expressions._nodes import (
    ESTIMATE,
    Node,
    ancestry,
    leaves_of,
    make,
    without_names,
)
from saemkit.interchange.nonmem._interpreter import CLASS
from saemkit.interchange.nonmem._problem import NonmemProblem, element
from saemkit.interchange.nonmem.stream._priors import Declarations, NormalWishart
from saemkit.model._latent import MOST_CLASSES, Latent
from saemkit.model._names import SHARES, RandomEffect
from saemkit.model._parameters import Normal, link_of
from saemkit.model._priors import Gamma, Gaussian, Joint, Prior, Wishart

_LONGEST_SHARE = 200  # Nodes.


def class_count(problem: NonmemProblem, variables: Mapping[str, Node], line: int) -> int:
    count = variables["NSPOP"].value if "NSPOP" in variables else None
    if count not in range(2, MOST_CLASSES + 1):
        problem.source.refuse(line, f"NSPOP must be a number from 2 to {MOST_CLASSES}.")
    return int(count or 0)


def add_classes(problem: NonmemProblem, variables: Mapping[str, Node], line: int) -> None:
    """The shares become the estimates, in place of the THETAs that give them."""
    latent = Latent(CLASS.label, class_count(problem, variables, line))
    shares = [variables.get(f"P({k})", CLASS) for k in latent.levels]
    if not all(x.has_only(ESTIMATE) and x.size < _LONGEST_SHARE for x in shares):
        problem.source.refuse(line, "give each P(k) by THETAs alone: a share has no covariates.")
    free = {x for x in leaves_of(shares, ESTIMATE) if not problem.declared[x].is_fixed}
    if len(free) not in (0, len(shares)) or free & {*ancestry(problem.roots)}:
        problem.source.refuse(line, "the shares must be all fixed, or have a THETA each.")
    problem.options["latent"] = dict([latent])
    problem.estimates |= dict(zip(latent.shares, without_names(shares), strict=True))


def add_priors(problem: NonmemProblem, given: Declarations) -> None:
    assert given.prior
    priors, line = _of_thetas(problem, given.prior), given.prior.line
    for name, blocks in ("OMEGA", given.omegas), ("SIGMA", given.sigmas):
        starts = np.cumsum([1, *(len(x.matrix) for x in blocks)]).tolist()
        own = [(k, x) for k, x in zip(starts, blocks, strict=False) if not x.is_same]
        for (start, block), (mode, df) in zip(own, given.prior.blocks[name], strict=False):
            if mode.shape != block.matrix.shape:
                problem.source.refuse(line, f"the prior's blocks must be those of ${name}.")
            priors |= {} if block.is_fixed else _of_block(problem, name, start, mode, df, line)
    problem.options["priors"] = priors


def _of_thetas(problem: NonmemProblem, prior: NormalWishart) -> dict[Any, Prior]:
    """Each is linear in its estimate's Gaussian scale, so the delta method is exact."""
    leaves = [make(ESTIMATE, f"THETA({k + 1})") for k in range(len(prior.means))]
    owners = {leaf: name for name, node in problem.estimates.items() for leaf in node.leaves}
    places = [k for k, x in enumerate(leaves) if x in owners and x in problem.with_priors]
    names = [owners[leaves[k]] for k in places]
    if any(name.startswith(SHARES) for name in names):
        problem.source.refuse(prior.line, "a prior on a share cannot be translated. Take it out.")
    numbers = problem.initial | dict(zip(leaves, prior.means, strict=True))
    centres = problem.values(numbers)
    slopes = np.array([problem.slope(name, numbers, 1.0) for name in names])
    covariance = prior.covariance[np.ix_(places, places)] * np.outer(slopes, slopes)
    if np.count_nonzero(covariance) > len(names):
        return {tuple(names): Joint([centres[x] for x in names], covariance)}
    found: dict[Any, Prior] = {}
    for name, variance in zip(names, np.diag(covariance), strict=True):
        link = link_of(problem.parameters.get(name, Normal()))
        sd = variance**0.5 / link.slope(link.to_gaussian(centres[name]))
        found[name] = Gaussian(centres[name], float(f"{sd:.8g}"))
    return found


def _of_block(
    problem: NonmemProblem, matrix: str, start: int, mode: Array, df: float, line: int
) -> dict[Any, Prior]:
    places = range(start, start + len(mode))
    leaves = [element(matrix, k, k) for k in places]
    if not (
        names := [k for x in leaves for k, node in problem.estimates.items() if x in node.leaves]
    ):
        return {}
    is_whole = len(names) == len(mode) and (matrix == "OMEGA" or len(mode) == 1)
    if not is_whole or any(x in problem.parameters for x in names):
        problem.source.refuse(line, f"saemkit cannot give {leaves[0].label} this prior. Remove it.")
    if len(mode) == 1:
        return {names[0]: Gamma(df / 2, df * float(mode[0, 0]) / 2)}
    effects = {x.place: RandomEffect(x.name, x.within) for x in problem.etas.values()}
    return {tuple(effects[k].label for k in places): Wishart(df, mode)}
