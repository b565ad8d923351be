"""Models that take no doses."""

from typing import Literal

from saemkit._arguments import require_choice
from saemkit.library._kinetics import log_normal
from saemkit.model._model import Model
from saemkit.model._parameters import LogitNormal, LogNormal

_GROWTH = {
    "exponential": ("start * exp(k * t)", ["start", "k"]),
    "logistic": ("top / (1 + (top / start - 1) * exp(-k * t))", ["start", "top", "k"]),
    "gompertz": ("top * exp(log(start / top) * exp(-k * t))", ["start", "top", "k"]),
    "von-bertalanffy": ("top - (top - start) * exp(-k * t)", ["start", "top", "k"]),
}
_UNDER_TREATMENT = """
ddt[infected] = delta * (virus - infected)  # Scaled to equal the virus before treatment.
ddt[virus] = c * ((1 - efficacy) * infected - virus)
init[infected] = V0
init[virus] = V0
y = log10(virus)
"""


def emax(*, sigmoid: bool = False) -> Model:
    """A response to the dose or concentration that is the data's `time`.

    Args:
        sigmoid: Whether to estimate a Hill coefficient.

    Examples:
        >>> sk.library.emax().equations
        'y = E0 + Emax * t / (EC50 + t)'
    """
    shape = "t**hill / (EC50**hill + t**hill)" if sigmoid else "t / (EC50 + t)"
    names = ["E0", "Emax", "EC50", *["hill"] * sigmoid]
    return Model(f"y = E0 + Emax * {shape}", log_normal(names, without_iiv=["hill"]))


def growth(
    curve: Literal["exponential", "logistic", "gompertz", "von-bertalanffy"] = "logistic",
) -> Model:
    """A size that is `start` at time 0, and that tends to `top` unless it grows exponentially.

    Args:
        curve: "exponential", "logistic", "gompertz" or "von-bertalanffy".

    Examples:
        >>> list(sk.library.growth("gompertz").parameters)
        ['start', 'top', 'k']
    """
    require_choice("curve", curve, list(_GROWTH))
    formula, names = _GROWTH[curve]
    return Model(f"y = {formula}", log_normal(names, without_iiv=[]))


def viral_decay(form: Literal["biexponential", "dynamic"] = "biexponential") -> Model:
    """The log10 of a viral load under treatment from time 0.

    Args:
        form: "biexponential" is Ding and Wu's (2001). "dynamic" is that of Neumann et al. (1998),
            with a constant supply of target cells.

    Examples:
        >>> sk.library.viral_decay("dynamic").states
        ('infected', 'virus')
    """
    require_choice("form", form, ("biexponential", "dynamic"))
    if form == "dynamic":
        rates = {name: LogNormal() for name in ("V0", "c", "delta")}
        return Model(_UNDER_TREATMENT, {**rates, "efficacy": LogitNormal()})
    text = "y = log10(P1 * exp(-lambda1 * t) + P2 * exp(-lambda2 * t))"
    return Model(text, log_normal(["P1", "P2", "lambda1", "lambda2"], without_iiv=[]))
