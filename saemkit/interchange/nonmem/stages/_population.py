"""$MIX as latent classes, and $PRIOR as priors."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from saemkit._arrays import Array
from saemkit.interchange.expressions._nodes import (
    ESTIMATE,
    Node,
    ancestry,
    leaves_of,
    make,
    without_names,
)
from saemkit.interchange.expressions._probe import Declared
from saemkit.interchange.nonmem._interpreter import CLASS
from saemkit.interchange.nonmem._problem import NonmemProblem, element
from saemkit.interchange.nonmem.stream._initial import VarianceBlock, thetas, variance_blocks
from saemkit.interchange.nonmem.stream._records import ControlStream
from saemkit.model._latent import MOST_CLASSES, Latent
from saemkit.model._names import RandomEffect
from saemkit.model._parameters import Normal, link_of
from saemkit.model._priors import Gamma, Gaussian, Joint, Prior, Wishart


class NormalWishart(NamedTuple):
    """NWPRI's prior. Each part is for the first so many of its kind."""

    means: list[float]
    covariance: Array
    blocks: dict[str, list[tuple[Array, float]]]  # For OMEGA and SIGMA: a mode, with its df.
    line: int


class Population(NamedTuple):
    thetas: list[Declared]
    omegas: list[VarianceBlock]
    sigmas: list[VarianceBlock]
    prior: NormalWishart | None


def population(stream: ControlStream) -> Population:
    """Older streams list the prior's values after the model's own, in the same records."""
    own, blocks = thetas(stream), {x: variance_blocks(stream, x) for x in ("OMEGA", "SIGMA")}
    if not stream.named("PRIOR"):
        return Population(own, blocks["OMEGA"], blocks["SIGMA"], None)
    line, options = stream.named("PRIOR")[0].line, stream.options(*stream.named("PRIOR"))
    if not any(x.key.word.upper() == "NWPRI" for x in options):
        stream.source.refuse(line, "only NWPRI can be translated. Write the prior with $THETAP.")

    def count(keyword: str, default: int = 0) -> int:
        given = next((x.value for x in options if x.key.word.upper() == keyword), None)
        return stream.whole_number(given.word, line) if given else default

    def cut(listed: list[VarianceBlock], size: int) -> list[VarianceBlock]:
        taken = listed[: int(np.searchsorted(np.cumsum([len(x.matrix) for x in listed]), size, "right"))]
        del listed[: len(taken)]
        return taken

    if count("NPEXP", 1) > 1:
        stream.source.refuse(line, "priors from several experiments cannot be translated. Pool them.")
    own, extra = own[: (size := count("NTHETA", len(own)))], [x.initial for x in own[size:]]
    omegas, sigmas = cut(blocks["OMEGA"], count("NETA", 10**6)), cut(blocks["SIGMA"], count("NEPS", 10**6))
    means = [x.initial for x in thetas(stream, "THETAP")]
    if not means:
        means, extra = extra[: count("NTHP")], extra[count("NTHP") :]
    variances = variance_blocks(stream, "THETAPV") or cut(blocks["OMEGA"], len(means))
    covariance = block_diag(*(x.matrix for x in variances), np.zeros((0, 0)))
    wisharts = {}
    for name in blocks:
        modes = [x.matrix for x in variance_blocks(stream, f"{name}P") or blocks[name] if not x.is_same]
        if not (dfs := [x.initial for x in thetas(stream, f"{name}PD")]):
            dfs, extra = extra[: len(modes)], extra[len(modes) :]
        dfs = dfs * len(modes) if len(dfs) == 1 and all(len(x) == 1 for x in modes) else dfs
        if len(dfs) != len(modes):
            stream.source.refuse(line, f"give each block of {name}'s prior its degrees of freedom.")
        wisharts[name] = list(zip(modes, dfs, strict=True))
    if len(covariance) != len(means) or len(means) > len(own):
        stream.source.refuse(line, "the prior's THETAs and their variances differ in number.")
    return Population(own, omegas, sigmas, NormalWishart(means, covariance, wisharts, line))


def add_classes(problem: NonmemProblem, variables: Mapping[str, Node], line: int) -> None:
    """The shares become the estimates, in place of the THETAs that give them."""
    count = class_count(problem, variables, line)
    shares = [variables.get(f"P({k})") for k in range(1, count + 1)]
    if not all(x and x.has_only(ESTIMATE) and x.size < 200 for x in shares):
        problem.source.refuse(line, "each P(k) must be given, by THETAs alone: shares cannot have covariates.")
    nodes = without_names([x for x in shares[1:] if x])
    free = [x for x in leaves_of(nodes, ESTIMATE) if not problem.declared[x].is_fixed]
    if len(free) not in (0, count - 1) or {*free} & {*ancestry(problem.roots)}:
        problem.source.refuse(line, "the shares must be all fixed or all free, by THETAs of their own.")
    problem.options["latent"] = {CLASS.label: count}
    problem.estimates |= dict(zip(Latent(CLASS.label, count).shares, nodes, strict=True))


def class_count(problem: NonmemProblem, variables: Mapping[str, Node], line: int) -> int:
    count = variables["NSPOP"].value if "NSPOP" in variables else None
    if count not in range(2, MOST_CLASSES + 1):
        problem.source.refuse(line, f"NSPOP must be a number from 2 to {MOST_CLASSES}.")
    return int(count or 0)


def add_priors(problem: NonmemProblem, given: Population) -> None:
    assert given.prior
    priors = _of_thetas(problem, given.prior)
    for name, blocks in ("OMEGA", given.omegas), ("SIGMA", given.sigmas):
        starts = np.cumsum([1, *(len(x.matrix) for x in blocks)])
        own = [(k, x) for k, x in zip(starts.tolist(), blocks, strict=False) if not x.is_same]
        for (start, block), (mode, df) in zip(own, given.prior.blocks[name], strict=False):
            if mode.shape != block.matrix.shape:
                problem.source.refuse(given.prior.line, f"the prior's blocks must be those of ${name}.")
            priors |= {} if block.is_fixed else _of_block(problem, name, start, mode, df, given.prior.line)
    problem.options["priors"] = priors


def _of_thetas(problem: NonmemProblem, prior: NormalWishart) -> dict[Any, Prior]:
    """Each is its estimate's value on the Gaussian scale, up to a constant factor or term."""
    leaves = [make(ESTIMATE, f"THETA({k + 1})") for k in range(len(prior.means))]
    owners = {leaf: name for name, node in problem.estimates.items() for leaf in node.leaves}
    places = [k for k, x in enumerate(leaves) if x in owners and not problem.declared[x].is_fixed]
    names = [owners[leaves[k]] for k in places]
    if any(name.startswith("share(") for name in names):
        problem.source.refuse(prior.line, "a prior on a share cannot be translated. Take it out.")
    numbers = problem.initial | dict(zip(leaves, prior.means, strict=True))
    centres, ones = problem.values(numbers), dict.fromkeys(leaves, 1.0)
    slopes = problem.standard_errors(numbers, ones)
    moved = problem.values({k: x + 1e-6 for k, x in numbers.items()})
    signed = np.array([slopes[x] * np.sign(moved[x] - centres[x]) for x in names])
    covariance = prior.covariance[np.ix_(places, places)] * np.outer(signed, signed)
    if np.count_nonzero(covariance) > len(names):
        return {tuple(names): Joint([centres[x] for x in names], covariance)}
    found: dict[Any, Prior] = {}
    for name, variance in zip(names, np.diag(covariance), strict=True):
        link = link_of(problem.parameters.get(name, Normal()))
        slope = link.slope(link.to_gaussian(centres[name]))
        found[name] = Gaussian(centres[name], float(f"{variance**0.5 / slope:.8g}"))
    return found


def _of_block(problem: NonmemProblem, matrix: str, start: int, mode: Array, df: float, line: int) -> dict[Any, Prior]:
    leaves = [element(matrix, k, k) for k in range(start, start + len(mode))]
    names = [name for x in leaves for name, node in problem.estimates.items() if x in node.leaves]
    if not names:
        return {}
    if len(names) < len(mode) or any(x in problem.parameters for x in names) or (matrix, len(mode) > 1) == ("SIGMA", True):
        problem.source.refuse(line, f"the prior of {leaves[0].label} cannot be translated, as the code uses it. Take it out.")
    if len(mode) == 1:
        return {names[0]: Gamma(df / 2, df * float(mode[0, 0]) / 2)}
    etas = sorted((x for x in problem.etas.values() if start <= x.index < start + len(mode)), key=lambda x: x.index)
    return {tuple(RandomEffect(x.name, x.within).label for x in etas): Wishart(df, mode)}
