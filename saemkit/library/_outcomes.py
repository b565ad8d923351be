"""Responses, scores, counts and events, each with what drives it."""

from collections.abc import Sequence
from typing import Literal, get_args

from saemkit._arguments import is_count, require_choice
from saemkit._errors import ModelError
from saemkit.library._responses import with_output
from saemkit.model._model import Model, changed
from saemkit.model._parameters import LogitNormal, LogNormal, Normal, Parameter

Driver = str | Model | None
Effect = Literal["linear", "emax"]
Hazard = Literal["exponential", "weibull", "gompertz", "log-logistic"]

_HAZARDS = {
    "exponential": ("1 / Te", []),
    "weibull": ("shape / Te * (t / Te) ** (shape - 1)", ["shape"]),
    "gompertz": ("exp(growth * t) / Te", ["growth"]),
    "log-logistic": ("shape / Te * (t / Te) ** (shape - 1) / (1 + (t / Te) ** shape)", ["shape"]),
}
_POSITIVE, _FREE = LogNormal(iiv=False), Normal(iiv=False)


def logistic(driver: Driver = "t", effect: Effect = "linear", *, iiv: bool = True) -> Model:
    """A response of 0 or 1, whose log-odds are `base` plus the driver's effect.

    Args:
        driver: A column or an expression, or None. It may also be a model such as `pk()`, whose
            concentration then drives a second output.
        effect: "linear" is slope * x, and "emax" is Emax * x / (EC50 + x).
        iiv: Whether `base` varies between subjects, which needs several observations of each.

    Examples:
        >>> print(sk.library.logistic("AUC", "emax", iiv=False).equations)
        y = bernoulli(expit(base + Emax * AUC / (EC50 + AUC)))
    """
    term, driving = _effect(driver, effect)
    parameters = {"base": Normal(iiv=iiv), **driving}
    return _driven(driver, [], "response", f"bernoulli(expit(base{term}))", parameters)


def proportional_odds(
    categories: int | Sequence[float],
    driver: Driver = "t",
    effect: Effect = "linear",
    *,
    iiv: bool = True,
) -> Model:
    """Ordered scores. A positive effect makes the lower ones more likely.

    `base` is the logit of the lowest score, and each gap leads to that of P(y <= k) for the next.

    Args:
        categories: How many there are, or their values.
        driver: As in `logistic`.
        effect: As in `logistic`.
        iiv: Whether `base` varies between subjects.

    Examples:
        >>> print(sk.library.proportional_odds(3).equations)
        x = base + slope * t
        y = ordinal(x, x + gap2)
    """
    count = len(categories) if isinstance(categories, Sequence) else categories
    if not is_count(count, 2):
        raise ModelError(f"categories must be a number from 2, or a list, not {categories!r}.")
    (term, driving), gaps = _effect(driver, effect), [f"gap{k}" for k in range(2, count)]
    logits = ", ".join(" + ".join(["x", *gaps[:k]]) for k in range(count - 1))
    parameters = {"base": Normal(iiv=iiv), **dict.fromkeys(gaps, _POSITIVE), **driving}
    model = _driven(driver, [f"x = base{term}"], "score", f"ordinal({logits})", parameters)
    is_listed = isinstance(categories, Sequence)
    return changed(model, categories={model.outputs[-1]: categories}) if is_listed else model


def counts(
    distribution: Literal["poisson", "negative-binomial"] = "poisson",
    driver: Driver = "t",
    effect: Effect = "linear",
    *,
    zeros: bool = False,
    iiv: bool = True,
) -> Model:
    """Counts, whose mean is `base` times the exponential of the driver's effect.

    Args:
        distribution: "poisson" or "negative-binomial".
        driver: As in `logistic`.
        effect: As in `logistic`.
        zeros: Whether there is a share `p0` of extra zeros.
        iiv: Whether `base` varies between subjects.

    Examples:
        >>> print(sk.library.counts("negative-binomial", "DOSE").equations)
        y = negative_binomial(base * exp(slope * DOSE), size)
    """
    require_choice("distribution", distribution, ("poisson", "negative-binomial"))
    term, driving = _effect(driver, effect)
    parameters: dict[str, Parameter] = {"base": LogNormal(iiv=iiv), **driving}
    arguments = [f"base{_factor(term)}"]
    if distribution != "poisson":
        parameters["size"], arguments = _POSITIVE, [*arguments, "size"]
    if zeros:
        parameters["p0"], arguments = LogitNormal(iiv=False), [*arguments, "zeros=p0"]
    call = f"{distribution.replace('-', '_')}({', '.join(arguments)})"
    return _driven(driver, [], "count", call, parameters)


def hazard(
    distribution: Hazard = "weibull",
    driver: Driver = None,
    effect: Effect = "linear",
    *,
    repeated: bool = False,
    interval: bool = False,
) -> Model:
    """Events on the time scale `Te`. The driver's effect adds to the logarithm of the hazard.

    Args:
        distribution: "exponential", "weibull", "gompertz" or "log-logistic".
        driver: As in `logistic`.
        effect: As in `logistic`.
        repeated: Whether a subject may have several. `Te` then varies between subjects.
        interval: Whether they are known only to lie between two rows.

    Examples:
        >>> print(sk.library.hazard("exponential", "DOSE").equations)
        h = 1 / Te * exp(slope * DOSE)
        y = event(h)
        >>> sk.library.hazard("weibull", sk.library.pk()).outputs
        ('cp', 'event')
    """
    require_choice("distribution", distribution, get_args(Hazard))
    (baseline, names), (term, driving) = _HAZARDS[distribution], _effect(driver, effect)
    own = {name: _FREE if name == "growth" else _POSITIVE for name in names}
    call = f"event(h{', repeated=True' * repeated}{', interval=True' * interval})"
    parameters = {"Te": LogNormal(iiv=repeated), **own, **driving}
    return _driven(driver, [f"h = {baseline}{_factor(term)}"], "event", call, parameters)


def _effect(driver: Driver, effect: Effect) -> tuple[str, dict[str, Parameter]]:
    """What it adds to a formula, and its parameters."""
    require_choice("effect", effect, get_args(Effect))
    if driver is None:
        return "", {}
    x = driver if isinstance(driver, str) else "cp"
    x = x if x.isidentifier() else f"({x})"
    if effect == "linear":
        return f" + slope * {x}", {"slope": _FREE}
    return f" + Emax * {x} / (EC50 + {x})", {"Emax": _FREE, "EC50": _POSITIVE}


def _factor(term: str) -> str:
    return term and f" * exp({term.removeprefix(' + ')})"


def _driven(
    driver: Driver, lines: list[str], name: str, call: str, parameters: dict[str, Parameter]
) -> Model:
    if isinstance(driver, str | None):
        return Model("\n".join([*lines, f"y = {call}"]), parameters)
    return with_output(driver, lines, name, call, parameters)
