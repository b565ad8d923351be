"""Observations whose family depends on a hidden state, which moves as a Markov chain.

The forward filter (Rabiner 1989) makes each observation a mixture, given those before it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import permutations, product
from typing import TypeVar

import numpy as np

from saemkit._arrays import Array
from saemkit._errors import ModelError
from saemkit.model.families._algebra import apply, log, provided, sqrt, where
from saemkit.model.families._family import Density, Family
from saemkit.model.language._parser import Parser
from saemkit.model.language._terms import Term, dot

MOST_STATES = 4
_ROUNDING = 1e-12  # By which probabilities that should sum to 1 may pass it.

Item = TypeVar("Item")


@dataclass(frozen=True)
class HiddenMarkov(Family):
    """It is given the rank of the row, the states' probabilities after the last row, the chain
    as `chain_steps` lays it out, and then each state's arguments.

    In NumPy come the states' probabilities before the observation and after it, the transitions,
    and then the states' arguments in turns.
    """

    emission: Family
    states: int

    usage = "hidden_markov(*families, p12, p21)"
    meaning = "from the family of a hidden state, which moves from i to j with probability pij"
    needs = "what its families need, and probabilities of leaving a state that sum to 1 or less"

    def __post_init__(self) -> None:
        vars(self).update(values=self.emission.values, is_discrete=self.emission.is_discrete)

    def parted(self, arguments: Sequence[Item]) -> tuple[list[Item], list[list[Item]]]:
        """The chain's arguments, and each state's."""
        size = self.states * (1 + self.states)
        each = (len(arguments) - size) // self.states
        starts = range(size, len(arguments), each)
        return list(arguments[:size]), [list(arguments[k : k + each]) for k in starts]

    def density(self, y: Term, *arguments: Term) -> Density:
        count, (rank, *rest) = self.states, arguments
        last, (chain, own) = rest[:count], self.parted(rest[count:])
        moves, states = chain[count:], [self.emission.density(y, *x) for x in own]
        is_valid = reduce(lambda a, b: a * b, (x >= -_ROUNDING for x in chain))
        before = [where(rank, dot(last, moves[k::count]), chain[k]) for k in range(count)]
        before = [provided(is_valid, apply("maximum", x, 0.0)) for x in before]

        logs = [log(p) + x.log_density for p, x in zip(before, states, strict=True)]
        peak = reduce(lambda a, b: apply("maximum", a, b), logs)
        weights = [apply("exp", x - peak) for x in logs]
        total = sum(weights[1:], weights[0])
        after, log_density = [x / total for x in weights], peak + log(total)

        mean = dot(before, [x.mean for x in states])
        spreads = [x.sd * x.sd + (x.mean - mean) * (x.mean - mean) for x in states]
        in_turns = (x for each in zip(*(x.arguments for x in states), strict=True) for x in each)
        return Density(
            log_density,
            dot(before, [x.prediction for x in states]),
            mean,
            sqrt(dot(before, spreads)),
            [(log_density, y.tape.one)],  # The squared score, as the information has no formula.
            [*before, *after, *moves, *in_turns],
            dict(zip(last, after, strict=True)),
        )

    def allows(self, y: Array) -> Array:
        return self.emission.allows(y)

    def constants(self, y: Array) -> Array:
        return self.emission.constants(y)

    def tails(self, y: Array, arguments: Array) -> tuple[Array, Array]:
        each = np.array([self.emission.tails(y, x) for x in self._by_state(arguments)])
        below, above = (arguments[: self.states, None] * each).sum(axis=0)
        return below, above

    def quantile(self, shares: Array, arguments: Array) -> Array:
        """The share picks a state, and what is left of it a value."""
        chances = arguments[: self.states]
        ends = chances.cumsum(axis=0)
        picked = np.minimum((ends <= shares).sum(axis=0), self.states - 1)
        rest = 1 - (np.choose(picked, ends) - shares) / np.choose(picked, chances)
        own = np.choose(picked, self._by_state(arguments))
        return self.emission.quantile(rest.clip(_ROUNDING, 1 - _ROUNDING), own)

    def smoothed(self, arguments: Array, ranks: Array) -> Array:
        """[state, draw, record], given all of a subject's observations. Ranks start from 0."""
        count = self.states
        before, found = arguments[:count], arguments[count : 2 * count].copy()
        moves = arguments[2 * count : count * (2 + count)].reshape(count, *before.shape)
        for rank in range(ranks.max(), 0, -1):
            later = np.flatnonzero(ranks == rank)
            ratios = found[..., later] / np.maximum(before[..., later], 1e-300)
            found[..., later - 1] *= (moves[..., later] * ratios).sum(axis=1)
        return found

    def _by_state(self, arguments: Array) -> list[Array]:
        """Other outputs may have added columns, which hold NaN."""
        own = arguments[self.states * (2 + self.states) :]
        return [own[k :: self.states][: len(own) // self.states] for k in range(self.states)]


def chain_steps(parser: Parser, count: int, named: Mapping[str, int], place: str) -> list[int]:
    """The states' probabilities at the first row, and then the transitions, row by row."""
    states, zero, one = range(count), parser.load(0.0), parser.load(1.0)
    names = {(i, j): f"p{i + 1}{j + 1}" for i, j in permutations(states, 2)}
    starts = [f"start{k + 1}" for k in states[1:]]
    if not named or named.keys() - {*names.values(), *starts}:
        raise ModelError(
            f"{place}: name the probabilities of moving between states {', '.join(names.values())}"
            f", and any of starting in a state {', '.join(starts)}. Those left out are 0."
        )

    def total(steps: Sequence[int]) -> int:
        return reduce(lambda a, b: parser.apply("+", a, b), steps, zero)

    moves = {pair: named.get(name, zero) for pair, name in names.items()}
    if named.keys() & set(starts):
        first = [named.get(name, zero) for name in starts]
        first.insert(0, parser.apply("-", one, total(first)))
    else:
        first = [total([_product(parser, moves, x) for x in _trees(count, k)]) for k in states]
        first = [parser.apply("/", x, total(first)) for x in first]
    for i in states:
        moves[i, i] = parser.apply("-", one, total([moves[i, j] for j in states if j != i]))
    return [*first, *(moves[pair] for pair in sorted(moves))]


def _trees(count: int, root: int) -> list[dict[int, int]]:
    """Every choice of a move out of each other state, by which all reach the root.

    By the Markov chain tree theorem, the stationary probability is in step with their weights.
    """
    others = [k for k in range(count) if k != root]
    choices = (dict(zip(others, x, strict=True)) for x in product(range(count), repeat=count - 1))
    return [
        moves
        for moves in choices
        if all(reduce(lambda k, _: moves.get(k, root), others, start) == root for start in others)
    ]


def _product(parser: Parser, moves: Mapping[tuple[int, int], int], tree: dict[int, int]) -> int:
    return reduce(lambda a, b: parser.apply("*", a, b), (moves[pair] for pair in tree.items()))
