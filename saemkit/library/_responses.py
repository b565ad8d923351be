"""Responses that a concentration drives."""

from typing import Literal, get_args

from saemkit._arguments import require_choice
from saemkit._errors import ModelError, first_few
from saemkit.library._kinetics import log_normal
from saemkit.model._model import Model, changed, specification_of
from saemkit.model._parameters import LogitNormal, Parameter

Response = Literal["emax", "effect-compartment", "turnover", "turnover-loss"]


def pkpd(
    kinetics: Model, response: Response = "emax", *, inhibits: bool = False, sigmoid: bool = False
) -> Model:
    """A pharmacokinetic model with a response added. Its outputs are "cp" and "effect".

    The drug multiplies a baseline by 1 + Emax c / (EC50 + c). In turnover models (Dayneka, Garg and
    Jusko 1993) it multiplies the response's production, or its loss.

    Args:
        kinetics: A model whose last line is `y = cp`, as from `pk`.
        response: "emax", "effect-compartment", "turnover" or "turnover-loss".
        inhibits: Whether the factor is 1 - Imax c / (IC50 + c) instead.
        sigmoid: Whether to estimate a Hill coefficient.

    Examples:
        >>> sk.library.pkpd(sk.library.pk(), "turnover", inhibits=True).outputs
        ('cp', 'effect')
    """
    require_choice("response", response, get_args(Response))
    sign, most, half = ("-", "Imax", "IC50") if inhibits else ("+", "Emax", "EC50")
    driver = "ce" if response == "effect-compartment" else "cp"
    if sigmoid:  # Rounding can leave a concentration just below 0, which has no power.
        lines = [f"drive = (max({driver}, 0) / {half}) ** hill"]
        lines.append(f"action = 1 {sign} {most} * drive / (1 + drive)")
    else:
        lines = [f"action = 1 {sign} {most} * {driver} / ({half} + {driver})"]
    rates, dynamics, effect = {
        "emax": ([], [], "E0 * action"),
        "effect-compartment": (["ke0"], ["ddt[ce] = ke0 * (cp - ce)"], "E0 * action"),
        "turnover": (["kout"], ["ddt[R] = kout * (E0 * action - R)", "init[R] = E0"], "R"),
        "turnover-loss": (["kout"], ["ddt[R] = kout * (E0 - action * R)", "init[R] = E0"], "R"),
    }[response]
    added = log_normal(["E0", most, half, *rates, *["hill"] * sigmoid], without_iiv=["hill"])
    if inhibits:
        added[most] = LogitNormal(iiv=False)
    return with_output(kinetics, [*lines, *dynamics], "effect", effect, added, "constant")


def with_output(
    kinetics: Model,
    lines: list[str],
    name: str,
    value: str,
    added: dict[str, Parameter],
    error: str = "",
) -> Model:
    """The model with a second output, beside its concentration as "cp"."""
    if not isinstance(kinetics, Model) or kinetics.equations.split("\n")[-1] != "y = cp":
        raise ModelError("Give a model whose last line is `y = cp`, such as sk.library.pk().")
    if taken := sorted(added.keys() & kinetics.parameters.keys()):
        raise ModelError(f"The response needs the name {first_few(taken)}. Rename that parameter.")
    lines = [*lines, 'y["cp"] = cp', f'y["{name}"] = {value}']
    changes = {"equations": kinetics.equations.removesuffix("y = cp") + "\n".join(lines)}
    terms = {name: f"{name}(cp)" for name in specification_of(kinetics).error_terms}
    values = {
        kind: {terms.get(name, name): value for name, value in given.items()}
        for kind, given in specification_of(kinetics).values_where(bool).items()
    }
    errors = {"cp": kinetics.error} | ({name: error} if error else {})
    return changed(
        kinetics, **changes, **values, parameters=kinetics.parameters | added, error=errors
    )
