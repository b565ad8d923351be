"""The families that the equations may call, and how a call's arguments are matched to one."""

import ast

from saemkit._errors import ModelError
from saemkit.model.families._bernoulli import Bernoulli
from saemkit.model.families._binomial import Binomial
from saemkit.model.families._events import CountedEvents, Event, IntervalEvent, RepeatedEvent
from saemkit.model.families._family import Family
from saemkit.model.families._gauss import Gauss
from saemkit.model.families._hidden_markov import MOST_STATES, HiddenMarkov, chain_steps
from saemkit.model.families._loglik import OwnDensity
from saemkit.model.families._negative_binomial import NegativeBinomial
from saemkit.model.families._ordinal import Ordinal
from saemkit.model.families._poisson import Poisson
from saemkit.model.families._student import Student
from saemkit.model.language._parser import Call, Parser
from saemkit.model.language._program import Operation

STUDENT = Student()  # An error model chooses it, and no call does.
_EVENTS = Event(), RepeatedEvent(), IntervalEvent(), CountedEvents()
_OTHERS = Bernoulli(), Binomial(), Ordinal(), Poisson(), NegativeBinomial(), OwnDensity(), Gauss()
_CHAINS = [HiddenMarkov(x, states) for x in _OTHERS for states in range(2, MOST_STATES + 1)]
FAMILIES: tuple[Family, ...] = (STUDENT, *_OTHERS, *_EVENTS, *_CHAINS)
CALLS = {family.usage.partition("(")[0]: family for family in (*_OTHERS, _EVENTS[0], _CHAINS[0])}


def read_call(parser: Parser, step: int) -> tuple[Family, list[int]] | None:
    """The family that an output is assigned, if any, with the steps of its arguments."""
    match parser.step(step):
        case Call() as call:
            return _matched(parser, call, parser.place_of(step))
        case Operation("where", (test, *branches)):
            yes, no = (read_call(parser, x) for x in branches)
            if yes is None and no is None:
                return None
            if yes is None or no is None or yes[0] != no[0] or len(yes[1]) != len(no[1]):
                raise ModelError(
                    f"{parser.place_of(step)}: the branches give an output different families. "
                    'Give each its own output, as in y["pain"] = ordinal(...).'
                )
            pairs = zip(yes[1], no[1], strict=True)
            return yes[0], [a if a == b else parser.apply("where", test, a, b) for a, b in pairs]
    return None


def _matched(parser: Parser, call: Call, place: str) -> tuple[Family, list[int]]:
    family, count = CALLS[call.function], len(call.arguments) - len(call.keywords)
    if isinstance(family, HiddenMarkov):
        return _hidden(parser, call, count, place)
    usage = ast.parse(family.usage, mode="eval").body
    assert isinstance(usage, ast.Call)
    defaults = {str(x.arg): parser.load(float(ast.literal_eval(x.value))) for x in usage.keywords}
    names = [*map(ast.unparse, usage.args), *defaults]
    if names[0].startswith("*"):
        names = [f"{names[0]}{k}" for k in range(max(count, 1))]
    given = dict(zip([*names[:count], *call.keywords], call.arguments, strict=False))
    if len(given) < len(call.arguments) or {*given, *defaults} != set(names):
        raise ModelError(f"{place}: write it as {family.usage.replace('*logits', 'l1, l2, ...')}.")
    arguments = [(defaults | given)[name] for name in names]
    if not isinstance(family, Event):
        return family, arguments
    flags = tuple(map(parser.step, arguments[1:]))
    for event in _EVENTS:
        if flags == (event.is_repeated, event.is_interval):
            return event, arguments[:1]
    raise ModelError(f"{place}: repeated and interval must be True or False.")


def _hidden(parser: Parser, call: Call, count: int, place: str) -> tuple[Family, list[int]]:
    states = [x for step in call.arguments[:count] if (x := read_call(parser, step))]
    kinds = {(family, len(arguments)) for family, arguments in states}
    if len(states) < count or len(kinds) != 1 or HiddenMarkov(states[0][0], count) not in _CHAINS:
        raise ModelError(
            f"{place}: give from 2 to {MOST_STATES} states the same family, other than an event, "
            "as in hidden_markov(poisson(low), poisson(high), p12=a, p21=b)."
        )
    named = dict(zip(call.keywords, call.arguments[count:], strict=True))
    chain = chain_steps(parser, count, named, place)
    return HiddenMarkov(states[0][0], count), [*chain, *(x for _, own in states for x in own)]
