"""The function that every model has:

    observe(count, phi, inputs, states, carried, outputs)

`phi` holds lanes of each parameter, `inputs` is one subject's `count` records, and `states` their
lanes of any states. `carried` keeps each previous(x) from row to row. `outputs` receives lanes of
the columns below for each record.
"""

import math
from functools import lru_cache
from itertools import chain, zip_longest
from typing import NamedTuple

from numba import types

from saemkit.kernels.codegen._functions import (
    FLOAT_POINTER,
    LANE_POINTER,
    InputLayout,
    Place,
    compile_function,
)
from saemkit.model._outputs import OUTPUT, RANK, Distribution
from saemkit.model.families._algebra import log, where
from saemkit.model.families._family import Density
from saemkit.model.language._parser import OBSERVED
from saemkit.model.language._program import Input
from saemkit.model.language._terms import Tape, Term

# MEAN is on the error's scale. WEIGHT is 1 / SD, which is often loop-invariant. A plainly Gaussian
# model has no more. A simulation sets IS_DRAWN, and then DRAWN is read as the observation. From
# INFORMATION on come a Density's quantities, each with its weight, and then its arguments.
PREDICTION, MEAN, WEIGHT, LOG_DENSITY, IS_DRAWN, DRAWN, INFORMATION = range(7)

_OBSERVE = {"count": types.intp, "phi": LANE_POINTER, "inputs": FLOAT_POINTER}
_OBSERVE |= {"states": LANE_POINTER, "carried": LANE_POINTER, "outputs": LANE_POINTER}


class Observer(NamedTuple):
    whole: int  # The address of the function.
    brief: int  # That of one which gives only what the log-density needs.
    arguments_at: int
    width: int
    carried: int


@lru_cache(maxsize=256)
def compile_observer(outputs: tuple[Distribution, ...], layout: InputLayout) -> Observer:
    tape, is_plain = Tape(), not any(x.family or x.previous for x in outputs)

    def rows(name: str, width: int, covariates: tuple[int, ...] = ()) -> list[Term]:
        return [
            tape.leaf(Place(name, offset=k, stride=width, is_covariate=k in covariates))
            for k in range(width)
        ]

    inputs = rows("inputs", len(layout.columns), layout.covariates)
    states = rows("states", len(layout.states))
    bound = layout.bind(tape, inputs, states)
    densities, carried = _densities(tape, outputs, bound)
    arguments_at = INFORMATION + 2 * max(len(x.information) for x in densities)
    width = LOG_DENSITY if is_plain else arguments_at + max(len(x.arguments) for x in densities)
    places = rows("outputs", width)
    if OBSERVED in bound:
        bound[OBSERVED] = where(places[IS_DRAWN], places[DRAWN], bound[OBSERVED])
        densities, carried = _densities(tape, outputs, bound)

    def chosen(terms: dict[int, Term]) -> Term:
        """By the record's output. The first serves for any that is not there."""
        (_, found), *others = terms.items()
        for k, term in others:
            found = where(tape.apply("==", bound[OUTPUT], float(k)), term, found)
        return found

    columns = zip_longest(*(_columns(x, arguments_at) for x in densities), fillvalue=math.nan)
    whole = {
        place: chosen({k: tape.apply("+", x, 0.0) for k, x in enumerate(terms)})
        for column, (place, terms) in enumerate(zip(places, columns, strict=False))
        if column not in (IS_DRAWN, DRAWN)
    }
    address = compile_function(_OBSERVE, whole | carried)
    if is_plain:
        return Observer(address, address, 0, width, 0)
    brief = {places[LOG_DENSITY]: whole[places[LOG_DENSITY]]}
    if gaussian := {k: x for k, x in enumerate(densities) if not outputs[k].family}:
        brief[places[MEAN]] = chosen({k: x.mean for k, x in gaussian.items()})
        brief[places[WEIGHT]] = chosen({k: 1.0 / x.sd for k, x in gaussian.items()})
    brief_address = compile_function(_OBSERVE, brief | carried)
    return Observer(address, brief_address, arguments_at, width, len(carried))


def _densities(
    tape: Tape, outputs: tuple[Distribution, ...], bound: dict[Input, Term]
) -> tuple[list[Density], dict[Term, Term]]:
    """Each output's, and what the row leaves in each place of `carried`."""
    densities, carried = [], dict[Term, Term]()
    for k, output in enumerate(outputs):
        places = [
            tape.leaf(Place("carried", offset=len(carried) + j, is_carried=True))
            for j in range(len(output.previous))
        ]
        count = len(output.program.results) - 2 * len(places)
        # No `first` reads a previous(...), so one pass gives them all.
        own = bound | dict(zip(output.previous, places, strict=True))
        firsts = tape.run(output.program, own.__getitem__)[count + 1 :: 2]
        for item, first in zip(output.previous, firsts, strict=True):
            own[item] = where(bound[RANK], own[item], first)
        results = tape.run(output.program, own.__getitem__)
        is_own = tape.apply("==", bound[OUTPUT], float(k)) if len(outputs) > 1 else None
        densities.append(density := _density(output, results[:count], bound))
        for item, place, x in zip(output.previous, places, results[count::2], strict=True):
            x = density.carried.get(own[item], x)
            carried[place] = where(is_own, x, place) if is_own else x
    return densities, carried


def _density(output: Distribution, arguments: list[Term], bound: dict[Input, Term]) -> Density:
    if not output.family:
        prediction, mean, sd = arguments
        return Density(mean.tape.zero, prediction, mean, sd, [], [])
    y = log(bound[OBSERVED]) if output.on_log_scale else bound[OBSERVED]
    density = output.family.density(y, *arguments)
    if not output.conditioned:
        return density
    counts = bound[RANK] >= float(output.conditioned)
    return density._replace(
        log_density=where(counts, density.log_density, 0.0),
        information=[(x, where(counts, weight, 0.0)) for x, weight in density.information],
    )


def _columns(density: Density, arguments_at: int) -> list[Term | float]:
    first = density.prediction, density.mean, 1.0 / density.sd, density.log_density, 0.0, 0.0
    known: list[Term | float] = [*first, *chain(*density.information)]
    return [*known, *[0.0] * (arguments_at - len(known)), *density.arguments]
