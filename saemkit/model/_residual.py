"""Residual error models. Each is an expression for the SD, in which `f` is the prediction."""

from typing import NamedTuple

from saemkit._errors import ModelError, suggest

# A name with this prefix in the SD is an error term: positive, with no random effect.
TERM_PREFIX = "sigma"


class ResidualError(NamedTuple):
    sd: str
    on_log_scale: bool = False


ERROR_MODELS = {
    "constant": ResidualError("sigma_add"),
    "proportional": ResidualError("sigma_prop * abs(f)"),
    "combined": ResidualError("sigma_add + sigma_prop * abs(f)"),
    "combined2": ResidualError("sqrt(sigma_add**2 + (sigma_prop * f)**2)"),
    "power": ResidualError("sigma_add + sigma_prop * abs(f)**sigma_power"),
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
