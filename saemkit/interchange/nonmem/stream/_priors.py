"""The model's own THETAs, OMEGAs and SIGMAs, told apart from those of a $PRIOR."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from saemkit._arrays import Array
from saemkit.interchange.expressions._probe import Declared
from saemkit.interchange.nonmem.stream._initial import VarianceBlock, thetas, variance_blocks
from saemkit.interchange.nonmem.stream._records import ControlStream

_ALL = 10**6


class NormalWishart(NamedTuple):
    """NWPRI's prior. Each part is for the first so many of its kind."""

    means: list[float]
    covariance: Array
    blocks: dict[str, list[tuple[Array, float]]]  # For OMEGA and SIGMA: a mode, with its df.
    line: int


class Declarations(NamedTuple):
    thetas: list[Declared]
    omegas: list[VarianceBlock]
    sigmas: list[VarianceBlock]
    prior: NormalWishart | None

    @property
    def labels(self) -> dict[str, list[str]]:
        """Of each THETA, ETA and EPS. Most have none."""
        etas, epsilons = ([x for block in own for x in block.labels] for own in self[1:3])
        return {"THETA": [x.label for x in self.thetas], "ETA": etas, "EPS": epsilons}


def declarations(stream: ControlStream) -> Declarations:
    """Older streams list the prior's values after the model's own, in the same records."""
    own, listed = thetas(stream), {x: variance_blocks(stream, x) for x in ("OMEGA", "SIGMA")}
    if not (records := stream.named("PRIOR")):
        return Declarations(own, listed["OMEGA"], listed["SIGMA"], None)
    line, options = records[0].line, {k.word.upper(): x for k, x in stream.options(*records)}

    def count(keyword: str, default: int = 0) -> int:
        return stream.whole_number(x.word, line) if (x := options.get(keyword)) else default

    if "NWPRI" not in options or count("NPEXP") > 1:
        stream.source.refuse(line, "only NWPRI, from one experiment, can be translated.")
    own, extra = own[: (size := count("NTHETA", _ALL))], [x.initial for x in own[size:]]
    omegas = _first_blocks(listed["OMEGA"], count("NETA", _ALL))
    sigmas = _first_blocks(listed["SIGMA"], count("NEPS", _ALL))

    def values(record: str, size: int) -> list[float]:
        named = [x.initial for x in thetas(stream, record)]
        return named or [extra.pop(0) for _ in extra[:size]]

    means = values("THETAP", count("NTHP"))
    variances = variance_blocks(stream, "THETAPV") or _first_blocks(listed["OMEGA"], len(means))
    covariance = block_diag(*(x.matrix for x in variances), np.zeros((0, 0)))
    if len(covariance) != len(means) or len(means) > len(own):
        stream.source.refuse(line, "the prior's THETAs and their variances differ in number.")
    wisharts = {}
    for name, rest in listed.items():
        modes = [x.matrix for x in variance_blocks(stream, f"{name}P") or rest if not x.is_same]
        dfs = values(f"{name}PD", len(modes))
        if len(dfs) != len(modes):
            stream.source.refuse(line, f"give each block of {name}'s prior its degrees of freedom.")
        wisharts[name] = list(zip(modes, dfs, strict=True))
    return Declarations(own, omegas, sigmas, NormalWishart(means, covariance, wisharts, line))


def _first_blocks(listed: list[VarianceBlock], size: int) -> list[VarianceBlock]:
    """Takes those that hold so many effects off the list."""
    count = int(np.searchsorted(np.cumsum([len(x.matrix) for x in listed]), size, "right"))
    return [listed.pop(0) for _ in range(count)]
