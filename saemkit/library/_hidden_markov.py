"""Observations that depend on a hidden state."""

from typing import Literal, get_args

from saemkit._arguments import is_count, require_choice
from saemkit._errors import ModelError
from saemkit.model._model import Model
from saemkit.model._parameters import LogitNormal, LogNormal, Normal, Parameter
from saemkit.model.families._hidden_markov import MOST_STATES

Emission = Literal["poisson", "negative-binomial", "bernoulli", "normal"]

_CALLS = {
    "poisson": "poisson({})",
    "negative-binomial": "negative_binomial({}, size)",
    "bernoulli": "bernoulli(expit({}))",
    "normal": "normal({}, sd)",
}
_POSITIVE = LogNormal(iiv=False)


def hidden_markov(family: Emission = "poisson", states: int = 2, *, iiv: bool = True) -> Model:
    """A hidden state moves between one observation and the next, and sets the mean.

    `base` is the mean in state 1, or its logit, and each gap leads to the next. Two states have
    the probabilities of moving `p12` and `p21`. More have the odds of each move against staying.

    Args:
        family: "poisson", "negative-binomial", "bernoulli" or "normal". Edit the equations for
            any other.
        states: From 2 to 4.
        iiv: Whether `base` varies between subjects.

    Examples:
        >>> print(sk.library.hidden_markov().equations)
        y = hidden_markov(poisson(base), poisson(base + gap2), p12=p12, p21=p21)
    """
    require_choice("family", family, get_args(Emission))
    if not is_count(states, 2) or states > MOST_STATES:
        raise ModelError(f"states must be a number from 2 to {MOST_STATES}, not {states!r}.")
    numbers = range(1, states + 1)
    gaps, is_count_family = [f"gap{k}" for k in numbers[1:]], family in get_args(Emission)[:2]
    parameters: dict[str, Parameter] = {"base": (LogNormal if is_count_family else Normal)(iiv=iiv)}
    parameters |= dict.fromkeys(gaps, _POSITIVE)
    parameters |= {name: _POSITIVE for name in ("size", "sd") if name in _CALLS[family]}
    lines, moves = [], [f"{i}{j}" for i in numbers for j in numbers if i != j]
    if states == 2:
        parameters |= {f"p{x}": LogitNormal(0.2, iiv=False) for x in moves}
    else:
        parameters |= {f"odds{x}": LogNormal(0.2, iiv=False) for x in moves}
        for move in moves:
            total = " + ".join(f"odds{x}" for x in moves if x[0] == move[0])
            lines.append(f"p{move} = odds{move} / (1 + {total})")
    calls = [_CALLS[family].format(" + ".join(["base", *gaps[:k]])) for k in range(states)]
    arguments = ", ".join([*calls, *(f"p{x}=p{x}" for x in moves)])
    return Model("\n".join([*lines, f"y = hidden_markov({arguments})"]), parameters)
