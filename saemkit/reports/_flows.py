"""The flows between a model's states, as the terms of its differential equations show them."""

from collections import defaultdict
from typing import NamedTuple

from saemkit.model._model import Model, specification_of
from saemkit.model.dynamics._system import state_input
from saemkit.model.language._program import Input
from saemkit.model.language._terms import Tape, Term

_MOST_PRODUCTS = 64  # From multiplying out two sums. Beyond it they stay whole.


class Flow(NamedTuple):
    """From or to None is from or to the outside. An influence changes a state and moves nothing."""

    source: str | None
    target: str | None
    names: tuple[str, ...]  # Of the parameters that set it.
    is_influence: bool = False


class _Product(NamedTuple):
    sign: int
    above: frozenset[Term]
    below: frozenset[Term] = frozenset()

    @property
    def inputs(self) -> set[Input]:
        terms = (x for term in self.above | self.below for x in (term, *term.inputs))
        return {x.head for x in terms if isinstance(x.head, Input)}


def flows_of(model: Model) -> list[Flow]:
    system, tape, known = specification_of(model).system, Tape(), dict[Term, list[_Product]]()
    slopes = zip(system.declared, tape.run(system.program("ddt"), tape.leaf), strict=False)
    terms = [(state, x) for state, slope in slopes for x in _products(slope, known)]

    def drivers(state: str, product: _Product) -> list[str]:
        return [x for x in system.states if x != state and state_input(x) in product.inputs]

    found: dict[tuple[str | None, str | None, bool], list[_Product]] = defaultdict(list)
    for state, loss in [(k, x) for k, x in terms if x.sign < 0 and state_input(k) in x.inputs]:
        gains = [(k, x) for k, x in terms if k != state and x.sign > 0 and _is_same_flow(loss, x)]
        for gainer, _ in gains:
            found[state, gainer, False].append(loss)
        if gains:
            terms = [x for x in terms if x not in [*gains, (state, loss)]]
        else:
            found[state, None, False].append(loss)
    for state, product in terms:
        for driver in drivers(state, product):
            found[driver, state, True].append(product)
        if product.sign > 0 and not drivers(state, product):
            found[None, state, False].append(product)
    volumes = {x.head for products in found.values() for own in products for x in own.below}
    flows = []
    for (source, target, is_influence), products in found.items():
        # A term that another state drives belongs to that state's influence.
        own = [x for x in products if is_influence or not drivers(source or target or "", x)]
        read = {item for x in own or products for item in x.inputs}
        names = [x for x in model.parameters if Input(x) in read]
        names = [x for x in names if Input(x) not in volumes] or names
        flows.append(Flow(source, target, tuple(names), is_influence))
    # What a flow names is not named again on what influences it.
    taken = {name for flow in flows if not flow.is_influence for name in flow.names}
    return [
        x._replace(names=tuple(k for k in x.names if k not in taken)) if x.is_influence else x
        for x in flows
    ]


def _is_same_flow(loss: _Product, gain: _Product) -> bool:
    """One may be an amount and the other a concentration, so they may differ by a volume."""
    return loss.above <= gain.above or (gain.above <= loss.above and len(gain.above) > 1)


def _products(term: Term, known: dict[Term, list[_Product]]) -> list[_Product]:
    """The term multiplied out, without its constants."""
    if term not in known:
        known[term] = _multiplied_out(term, known)
    return known[term]


def _multiplied_out(term: Term, known: dict[Term, list[_Product]]) -> list[_Product]:
    whole = [_Product(1, frozenset([term]))]
    if isinstance(term.head, float):
        return [_Product(1 if term.head > 0 else -1, frozenset())] * (term.head != 0)
    if term.head not in ("+", "-", "*", "/"):
        return whole
    left, right = (_products(x, known) for x in term.arguments)
    if term.head == "-" and isinstance(term.arguments[1].head, float):
        return whole  # A centred covariate, such as WT - 70, is not two flows.
    if term.head == "/":
        found = [x._replace(below=x.below | {term.arguments[1]}) for x in left]
    elif term.head == "*":
        found = [
            _Product(a.sign * b.sign, a.above | b.above, a.below | b.below)
            for a in left
            for b in right
        ]
    else:
        found = left + [x._replace(sign=-x.sign) if term.head == "-" else x for x in right]
    return found if len(found) <= _MOST_PRODUCTS else whole
