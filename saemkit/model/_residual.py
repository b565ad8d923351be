"""Residual error models. Each is an expression for the SD, in which `f` is the prediction."""

from typing import NamedTuple

from saemkit._errors import ModelError, suggest
from saemkit.model._program import Input

# A name with this prefix in the SD is an error term: positive, with no random effect.
TERM_PREFIX = "sigma"
DATA_SIZE = Input("the size of the observations")


class ResidualError(NamedTuple):
    sd: str
    on_log_scale: bool = False
    # The term and the exponent of `term * abs(f)**exponent`. The term's units depend on the
    # exponent, so the engine takes f relative to the data's size and reports the term converted.
    power: tuple[str, str] | None = None


ERROR_MODELS = {
    "constant": ResidualError("sigma_add"),
    "proportional": ResidualError("sigma_prop * abs(f)"),
    "combined": ResidualError("sigma_add + sigma_prop * abs(f)"),
    "combined2": ResidualError("sqrt(sigma_add**2 + (sigma_prop * f)**2)"),
    "power": ResidualError(
        "sigma_add + sigma_prop * abs(f)**sigma_power", power=("sigma_prop", "sigma_power")
    ),
    "exponential": ResidualError("sigma_add", on_log_scale=True),
}


def residual_error(text: str, known_names: set[str]) -> ResidualError:
    if text in ERROR_MODELS:
        return ERROR_MODELS[text]
    if text.isidentifier() and not text.startswith(TERM_PREFIX) and text not in known_names:
        raise ModelError(
            f"There is no error model {text!r}. {suggest(text, ERROR_MODELS)} "
            "An expression for the SD, such as 'sigma_add * sqrt(f)', is accepted too."
        )
    return ResidualError(text)
