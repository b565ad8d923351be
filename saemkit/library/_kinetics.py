"""Pharmacokinetic models. A dose with no CMT goes into the first state."""

from typing import Literal, NamedTuple, get_args

from saemkit._arguments import require_choice, require_count
from saemkit._errors import ModelError
from saemkit.model._model import Model
from saemkit.model._parameters import LogNormal, Parameter

Absorption = Literal["bolus", "infusion", "zero-order", "first-order", "transit"]
_ELIMINATION = {
    "linear": ("CL * cp", ["CL"]),
    "michaelis-menten": ("Vm * cp / (Km + cp)", ["Vm", "Km"]),
    "mixed": ("CL * cp - Vm * cp / (Km + cp)", ["CL", "Vm", "Km"]),
}


_GAMMA_INPUT = [
    "ddt[depot] = arrival - ka * depot",
    "bioav[depot] = 0  # It arrives by the line below.",
    "arrival = dose[depot] * ktr * exp(N * log(passed) - passed - lgamma(N + 1))",
    "passed = ktr * tad[depot]",
    "ktr = (N + 1) / MTT",
]


class _Route(NamedTuple):
    lines: list[str]
    inflow: str  # The start of the central compartment's equation.
    parameters: list[str]


def pk(
    compartments: int = 1,
    absorption: Absorption = "first-order",
    elimination: Literal["linear", "michaelis-menten", "mixed"] = "linear",
    *,
    lag: bool = False,
    transits: int | None = 3,
) -> Model:
    """A pharmacokinetic model with combined error. The data say which doses are infusions.

    Args:
        compartments: From 1 to 3, not counting a depot.
        absorption: "bolus", "infusion", "zero-order", "first-order" or "transit".
        elimination: "linear", "michaelis-menten" or "mixed".
        lag: Whether doses start after a delay.
        transits: The number of transit compartments. With None it is a parameter, as in Savic et
            al. (2007), and a dose must have left the chain before the next is given.

    Examples:
        >>> print(sk.library.pk(1, "first-order", lag=True).equations)
        ddt[depot] = -ka * depot
        lag[depot] = Tlag
        ddt[central] = ka * depot - CL * cp
        cp = central / V
        y = cp
    """
    if compartments not in (1, 2, 3):
        raise ModelError(f"compartments must be 1, 2 or 3, not {compartments!r}.")
    require_choice("elimination", elimination, list(_ELIMINATION))
    route, (loss, names) = _route(absorption, lag, transits), _ELIMINATION[elimination]
    others = range(2, int(compartments) + 1)
    exchanges = [f"Q{k} * (cp - peripheral{k} / V{k})" for k in others]
    lines = [*route.lines, f"ddt[central] = {route.inflow}{' - '.join([loss, *exchanges])}"]
    lines += [f"ddt[peripheral{k}] = {flow}" for k, flow in zip(others, exchanges, strict=True)]
    names = [*route.parameters, "V", *names, *(f"{x}{k}" for k in others for x in "QV")]
    text = "\n".join([*lines, "cp = central / V", "y = cp"])
    return Model(text, log_normal(names, without_iiv=["Km", "N"]), "combined")


def tmdd(form: Literal["full", "qss"] = "full", absorption: Absorption = "bolus") -> Model:
    """Target-mediated disposition in one compartment, observing the free drug.

    The target's concentrations are in the drug's units, so those must be molar.

    Args:
        form: "full" is Mager and Jusko's (2001), and "qss" the quasi-steady state of Gibiansky et
            al. (2008).
        absorption: As in `pk`.

    Examples:
        >>> sk.library.tmdd().states
        ('central', 'target', 'bound')
    """
    require_choice("form", form, ("full", "qss"))
    route = _route(absorption, lag=False, transits=3)
    if form == "full":
        binding = ["kon", "koff"]
        lines = [
            f"ddt[central] = {route.inflow}CL * cp - V * binding",
            "ddt[target] = kdeg * (R0 - target) - binding",
            "ddt[bound] = binding - kint * bound",
            "binding = kon * cp * target - koff * bound",
            "cp = central / V",
        ]
    else:
        binding = ["Kss"]
        lines = [
            f"ddt[central] = {route.inflow}CL * cp - V * kint * bound  # Free and bound drug.",
            "ddt[target] = kdeg * (R0 - target + bound) - kint * bound  # Free and bound target.",
            "bound = target * cp / (Kss + cp)",
            "total = central / V",
            "excess = total - target - Kss",
            "root = sqrt(excess**2 + 4 * Kss * total)",
            "cp = (excess + root) / 2 if excess > 0 else 2 * Kss * total / (root - excess)",
        ]
    text = "\n".join([*route.lines, *lines, "init[target] = R0", "y = cp"])
    of_target = ["kdeg", "kint", *binding]
    names = [*route.parameters, "V", "CL", "R0", *of_target]
    return Model(text, log_normal(names, without_iiv=of_target), "combined")


def log_normal(names: list[str], without_iiv: list[str]) -> dict[str, Parameter]:
    return {name: LogNormal(iiv=name not in without_iiv) for name in names}


def _route(absorption: str, lag: bool, transits: int | None) -> _Route:
    require_choice("absorption", absorption, get_args(Absorption))
    if transits is not None:
        require_count("transits", transits, 1)
    first, route = "central", _Route([], "-", [])
    if absorption == "zero-order":
        route = _Route(["dur[central] = Tk0"], "-", ["Tk0"])
    elif absorption == "first-order":
        first, route = "depot", _Route(["ddt[depot] = -ka * depot"], "ka * depot - ", ["ka"])
    elif absorption == "transit" and transits is None:
        first, route = "depot", _Route(_GAMMA_INPUT, "ka * depot - ", ["MTT", "N", "ka"])
    elif absorption == "transit" and transits:
        first = "transit1"
        lines = [f"ktr = {transits} / MTT", "ddt[transit1] = -ktr * transit1"]
        lines += [
            f"ddt[transit{k}] = ktr * (transit{k - 1} - transit{k})" for k in range(2, transits + 1)
        ]
        lines.append(f"ddt[depot] = ktr * transit{transits} - ka * depot")
        route = _Route(lines, "ka * depot - ", ["MTT", "ka"])
    if lag:
        return _Route(
            [*route.lines, f"lag[{first}] = Tlag"], route.inflow, ["Tlag", *route.parameters]
        )
    return route
