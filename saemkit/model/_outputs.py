"""A model's outputs: what each one reads, and the family of its observations."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import count, pairwise, takewhile
from typing import NamedTuple

from saemkit._arguments import is_finite_number
from saemkit._errors import ModelError
from saemkit.model._residual import (
    FREEDOM,
    NO_ERROR,
    TAU,
    TERM_PREFIX,
    ResidualError,
    errors_by_output,
    residual_error,
)
from saemkit.model.dynamics._system import hazard_state, state_input
from saemkit.model.families._bernoulli import Bernoulli
from saemkit.model.families._calls import STUDENT, read_call
from saemkit.model.families._events import Event
from saemkit.model.families._family import Family
from saemkit.model.families._hidden_markov import HiddenMarkov
from saemkit.model.families._loglik import OwnDensity
from saemkit.model.families._ordinal import Ordinal
from saemkit.model.language._parser import OBSERVED, Parser
from saemkit.model.language._program import Input, Program

# The compiled model reads these from each record, as it does a column.
DATA_SIZE = Input("the size of the observations")
OUTPUT = Input("the position of the output")
RANK = Input("the number of earlier observations of the output")

Calls = dict[str, tuple[Family, list[int]] | None]


class Distribution(NamedTuple):
    """Its program gives the family's arguments, and then x and `first` for each previous(x).

    Without a family it is Gaussian, and the arguments are the prediction, its mean on the error's
    scale, and the SD.
    """

    family: Family | None
    program: Program
    previous: tuple[Input, ...]
    conditioned: int  # How many of a subject's first observations are not counted.
    on_log_scale: bool = False


class Output(NamedTuple):
    name: str
    inputs: frozenset[Input]  # Of the prediction.
    distribution: Distribution
    error: str = ""  # As the user gave it. An output that calls a family has none.
    residual: ResidualError = NO_ERROR
    terms: Mapping[str, str] = {}  # The estimate's name for each error term in the SD.

    @property
    def family(self) -> Family | None:
        return self.distribution.family

    @property
    def event(self) -> Event | None:
        return self.family if isinstance(self.family, Event) else None

    @property
    def is_markov(self) -> bool:
        """Whether its distribution depends on the subject's earlier observations."""
        return bool(self.distribution.previous) and not self.event

    @property
    def has_curve(self) -> bool:
        """Whether its prediction has a value between the observations."""
        return not self.is_markov or self.residual.is_autocorrelated

    @property
    def starts_afresh(self) -> bool:
        """Whether it forgets the rows before, whenever time starts again."""
        return bool(self.event) or self.residual.is_autocorrelated

    @property
    def emission(self) -> Family | None:
        """The family, or that within each state of a hidden Markov model."""
        return self.family.emission if isinstance(self.family, HiddenMarkov) else self.family

    @property
    def edges(self) -> list[str]:
        """Those of its parameters at whose limit the family becomes a simpler one."""
        program, places = self.distribution.program, self.family.edges if self.family else ()
        steps = (program.steps[program.results[k]] for k in places)
        return [x.name for x in steps if isinstance(x, Input)]

    @property
    def has_spread(self) -> bool:
        """Whether one observation for each subject can vary more than the family allows."""
        is_single = self.event and not self.event.is_repeated
        return not (is_single or isinstance(self.emission, Bernoulli | Ordinal))

    @property
    def is_predicted(self) -> bool:
        """Whether the prediction is on the scale of the observations."""
        return self.can_be_drawn and not self.event

    @property
    def can_be_drawn(self) -> bool:
        return not isinstance(self.emission, OwnDensity)

    @property
    def categories(self) -> list[Input]:
        """The inputs that hold an ordinal output's."""
        inputs = self.distribution.program.inputs
        return list(takewhile(inputs.__contains__, map(_category, count())))


def read_calls(parser: Parser) -> Calls:
    """Each output's family and arguments, or None for one with a residual error."""
    keys = {name: f"y[{name}]" for kind, name in parser.subscripts if kind == "y"}
    if bool(keys) == ("y" in parser.scope):
        raise ModelError(
            'The equations assign both y and y["..."]. Name every output.'
            if keys
            else "The equations give no prediction. Add a line `y = ...`."
        )
    return {name: read_call(parser, parser.scope[x]) for name, x in (keys or {"y": "y"}).items()}


def hazards_in(calls: Calls) -> dict[str, int]:
    return {name: x[1][0] for name, x in calls.items() if x and isinstance(x[0], Event)}


def read_outputs(parser: Parser, calls: Calls, error: str | dict[str, str]) -> list[Output]:
    errors = errors_by_output(error, list(calls), [name for name, x in calls.items() if x])
    return [
        _called(parser, name, *call) if call else _measured(parser, name, errors[name], len(calls))
        for name, call in calls.items()
    ]


def inputs_of(outputs: list[Output]) -> list[Input]:
    """All that they read from a record, from the parameters and from the states."""
    found = [OUTPUT] * (len(outputs) > 1)
    for family, program, previous, *_ in (x.distribution for x in outputs):
        found += [x for x in program.inputs if x not in previous]
        found += [OBSERVED] * bool(family) + [RANK] * bool(previous)
    return list(dict.fromkeys(found))


def checked_categories(
    categories: Mapping[str, Sequence[float]] | None, outputs: list[Output]
) -> dict[str, tuple[float, ...]]:
    counts = {x.name: len(x.categories) for x in outputs if x.categories}
    if not isinstance(categories, Mapping | None) or (categories or {}).keys() - counts.keys():
        raise ModelError('categories is a dictionary by ordinal output, as in {"y": [0, 1, 2]}.')
    found = {}
    for name, given in (categories or {}).items():
        values = list(given) if isinstance(given, Iterable) else []
        are_numbers = len(values) == counts[name] and all(map(is_finite_number, values))
        if not are_numbers or any(a >= b for a, b in pairwise(values)):
            raise ModelError(
                f"The categories of {name} must be {counts[name]} rising numbers, one more than "
                f"its logits, not {given!r}."
            )
        found[name] = tuple(map(float, values))
    return found


def _measured(parser: Parser, name: str, error: str, outputs: int) -> Output:
    known, suffix = {*parser.reserved, *parser.scope}, f"({name})" * (outputs > 1)
    residual = residual_error(error, known)
    terms = {x: x + suffix for x in residual.words if x.startswith(TERM_PREFIX) and x not in known}
    prediction = parser.scope.get(f"y[{name}]", parser.scope.get("y", -1))
    f = parser.apply("/", prediction, parser.load(DATA_SIZE)) if residual.power else prediction
    bound = {word: parser.load(Input(term)) for word, term in terms.items()} | {"f": f}
    steps = [prediction, parser.apply("log", prediction) if residual.on_log_scale else prediction]
    for text in [residual.sd, *[FREEDOM] * residual.is_student]:
        steps.append(parser.read_expression(text, f"The error `{residual.sd}`", bound))
    if residual.is_autocorrelated:
        tau = parser.read_expression(TAU, "The error", bound)
        steps[1:3] = _given_the_last(parser, name, steps[1], steps[2], tau, residual.on_log_scale)
    found = _distribution(parser, name, STUDENT if residual.is_student else None, steps)
    used = {word: term for word, term in terms.items() if Input(term) in found.program.inputs}
    found = found._replace(on_log_scale=residual.on_log_scale)
    return Output(name, frozenset(parser.program(prediction).inputs), found, error, residual, used)


def _given_the_last(
    parser: Parser, name: str, mean: int, sd: int, tau: int, on_log_scale: bool
) -> list[int]:
    """The mean and the SD, if residuals in SDs follow an Ornstein-Uhlenbeck process.

    That is AR(1) in continuous time (Karlsson, Beal and Sheiner 1995).
    """
    if parser.carried.keys() & set(parser.program(mean, sd).inputs):
        raise ModelError(f"{name} has both previous(...) and an ar1 error. Keep one of them.")
    y, time, zero = parser.load(OBSERVED), parser.load(Input("t")), parser.load(0.0)
    residual = parser.apply("-", parser.apply("log", y) if on_log_scale else y, mean)
    bound = {"mean": mean, "sd": sd, "tau": tau, "rank": parser.load(RANK)}
    bound["last"] = parser.previous(parser.apply("/", residual, sd), zero)
    bound["gap"] = parser.apply("-", time, parser.previous(time, zero))
    formulas = "mean + sd * last * exp(-abs(gap) / tau)", "sd * sqrt(-expm1(-2 * abs(gap) / tau))"
    given = (parser.read_expression(x, "The error", bound) for x in formulas)
    return [parser.apply("where", bound["rank"], *x) for x in zip(given, (mean, sd), strict=True)]


def _with_categories(parser: Parser, family: Family, arguments: list[int]) -> list[int]:
    count = (len(arguments) + 1) * isinstance(family, Ordinal)
    return [*arguments, *(parser.load(_category(k)) for k in range(count))]


def _called(parser: Parser, name: str, family: Family, arguments: list[int]) -> Output:
    steps = _with_categories(parser, family, arguments)
    if isinstance(family, HiddenMarkov):
        chain, states = family.parted(arguments)
        # The family itself says what each of these carries to the next row.
        last = [parser.previous(parser.load(k - 0.5), chain[k]) for k in range(family.states)]
        each = (_with_categories(parser, family.emission, x) for x in states)
        steps = [parser.load(RANK), *last, *chain, *(x for own in each for x in own)]
    if isinstance(family, Event):
        whole, zero = parser.load(state_input(hazard_state(name))), parser.load(0.0)
        before = parser.previous(parser.apply("where", parser.load(RANK), whole, zero), None)
        steps += [parser.apply("maximum", parser.apply("-", whole, before), zero), whole]
    inputs = frozenset(parser.program(*arguments).inputs)
    found = _distribution(parser, name, family, steps)
    if found.conditioned and isinstance(family, HiddenMarkov):
        raise ModelError(f"With hidden states, each previous(...) of {name} needs a first=.")
    return Output(name, inputs, found)


def _distribution(
    parser: Parser, name: str, family: Family | None, steps: list[int]
) -> Distribution:
    emission = family.emission if isinstance(family, HiddenMarkov) else family
    if OBSERVED in parser.program(*steps).inputs and not isinstance(emission, OwnDensity):
        raise ModelError(
            f"The output {name} cannot depend on its own observed(). That is for loglik(...), "
            "and previous() is the observation before."
        )
    previous: list[Input] = []
    while new := [
        x for x in parser.program(*steps).inputs if x in parser.carried.keys() - previous
    ]:
        for item in new:
            x, first = parser.carried[item]
            steps = [*steps, x, parser.load(math.nan) if first is None else first]
        previous += new
    return Distribution(family, parser.program(*steps), tuple(previous), _delay(parser, previous))


def _delay(parser: Parser, previous: list[Input]) -> int:
    """How many observations must pass before all of these have values."""
    delays = dict.fromkeys(previous, 0)

    def after(step: int) -> int:
        return max((delays.get(x, 0) for x in parser.program(step).inputs), default=0)

    for item in previous * (len(previous) + 1):
        x, first = parser.carried[item]
        if first is not None and parser.carried.keys() & set(parser.program(first).inputs):
            raise ModelError(f"{item.place}: first= cannot itself be a previous(...).")
        delays[item] = after(x) + 1 if first is None or after(x) else 0
        if delays[item] > len(previous):
            raise ModelError(f"{item.place}: this value follows from its last, so it needs first=.")
    return max(delays.values(), default=0)


def _category(k: int) -> Input:
    return Input(f"category {k} of the output")
