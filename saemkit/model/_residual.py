"""Residual errors. Each is an expression for the SD, in which `f` is the prediction."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from saemkit._errors import ModelError, first_few, suggest

# A name with this prefix in the SD is an error term: positive, with no random effect.
TERM_PREFIX = "sigma"
FREEDOM = "sigma_df"  # The degrees of freedom of Student's t.
TAU = "sigma_tau"  # The time over which the correlation of residuals falls to 1 / e.
_WRAPPER = re.compile(r"(student|ar1)\s*(?:\((.*)\))?", re.DOTALL)


class ResidualError(NamedTuple):
    sd: str
    on_log_scale: bool = False
    # The term and the exponent of `term * abs(f)**exponent`. The term's units depend on the
    # exponent, so the engine takes f relative to the data's size and reports the term converted.
    power: tuple[str, str] | None = None
    is_student: bool = False
    is_autocorrelated: bool = False

    @property
    def words(self) -> list[str]:
        others = [FREEDOM] * self.is_student + [TAU] * self.is_autocorrelated
        return re.findall(r"\w+", self.sd) + others


class ErrorParts(NamedTuple):
    """An error as the user writes it, such as ar1(student(combined))."""

    inner: str
    is_student: bool = False
    is_autocorrelated: bool = False

    @property
    def text(self) -> str:
        text = f"student({self.inner})" if self.is_student else self.inner
        return f"ar1({text})" if self.is_autocorrelated else text


NO_ERROR = ResidualError("")  # That of an output whose family is a call.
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


def checked_error(error: str | Mapping[str, str]) -> str | dict[str, str]:
    texts = dict(error) if isinstance(error, Mapping) else {"y": error}
    if not all(isinstance(text, str) for text in texts.values()):
        raise ModelError("error must be a name, an expression, or a dictionary of them by output.")
    texts = {str(name): text.strip() for name, text in texts.items()}
    return texts["y"] if list(texts) == ["y"] else texts or "constant"


def errors_by_output(
    error: str | dict[str, str], names: list[str], calls: Collection[str]
) -> dict[str, str]:
    """For the outputs that have one: all but `calls`."""
    measured = [name for name in names if name not in calls]
    if isinstance(error, str) and (measured or error == "constant"):
        return dict.fromkeys(measured, error)
    errors = dict.fromkeys(names, error) if isinstance(error, str) else error
    for name in errors.keys() - set(names):
        raise ModelError(f"error names {name!r}, which is not an output. {suggest(name, names)}")
    for name in errors.keys() & set(calls):
        raise ModelError(f"The output {name} has a family, and so no residual error. Give it none.")
    if missing := [name for name in measured if name not in errors]:
        raise ModelError(f"error has no entry for the output {first_few(missing)}. Add one.")
    return errors


def split_error(text: str) -> ErrorParts:
    if not (found := _WRAPPER.fullmatch(text)):
        return ErrorParts(text)
    parts = split_error((found[2] or "").strip() or "constant")
    if found[1] == "ar1":
        return parts._replace(is_autocorrelated=True)
    return parts._replace(is_student=True)


def residual_error(text: str, known_names: Collection[str]) -> ResidualError:
    inner, is_student, is_autocorrelated = split_error(text)
    if inner != text and text not in known_names:
        plain = residual_error(inner, known_names)
        return plain._replace(is_student=is_student, is_autocorrelated=is_autocorrelated)
    if text in ERROR_MODELS:
        return ERROR_MODELS[text]
    if text.isidentifier() and not text.startswith(TERM_PREFIX) and text not in known_names:
        raise ModelError(
            f"There is no error model {text!r}. {suggest(text, ERROR_MODELS)} "
            "An expression for the SD, such as 'sigma_add * sqrt(f)', is accepted too."
        )
    return ResidualError(text)
