"""Outputs and their residual errors. Each error is an expression for the SD, with `f` predicted."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from saemkit._errors import ModelError, first_few, suggest
from saemkit.model.language._parser import Parser
from saemkit.model.language._program import Input, Program

# A name with this prefix in the SD is an error term: positive, with no random effect.
TERM_PREFIX = "sigma"
DATA_SIZE = Input("the size of the observations")
OUTPUT = Input("the position of the output")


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


class Output(NamedTuple):
    name: str
    error: str  # As the user gave it.
    residual: ResidualError
    terms: dict[str, str]  # The estimate's name for each error term in the SD.
    inputs: frozenset[Input]  # Of the prediction.


def read_outputs(parser: Parser, error: str | dict[str, str]) -> tuple[list[Output], Program]:
    """The program gives the prediction, its mean on the error's scale and the SD of OUTPUT."""
    keys = {name: f"y[{name}]" for kind, name in parser.subscripts if kind == "y"}
    if bool(keys) == ("y" in parser.scope):
        raise ModelError(
            'The equations assign both y and y["..."]. Name every output.'
            if keys
            else "The equations give no prediction. Add a line `y = ...`."
        )
    keys = keys or {"y": "y"}
    known = {*parser.reserved, *parser.scope}
    outputs: list[Output] = []
    results: list[int] = []
    for name, text in _errors_by_output(error, list(keys)).items():
        residual = _residual_error(text, known)
        words = re.findall(r"\w+", residual.sd)
        suffix = f"({name})" if len(keys) > 1 else ""
        terms = {x: x + suffix for x in words if x.startswith(TERM_PREFIX) and x not in known}
        own = _read_output(parser, parser.scope[keys[name]], residual, terms)
        used = parser.program(*own).inputs
        terms = {word: term for word, term in terms.items() if Input(term) in used}
        if outputs:
            is_this = parser.apply("==", parser.load(OUTPUT), parser.load(float(len(outputs))))
            own = [parser.apply("where", is_this, *x) for x in zip(own, results, strict=True)]
        results = own
        inputs = frozenset(parser.program(parser.scope[keys[name]]).inputs)
        outputs.append(Output(name, text, residual, terms, inputs))
    return outputs, parser.program(*results)


def checked_error(error: str | Mapping[str, str]) -> str | dict[str, str]:
    texts = dict(error) if isinstance(error, Mapping) else {"y": error}
    if not all(isinstance(text, str) for text in texts.values()):
        raise ModelError("error must be a name, an expression, or a dictionary of them by output.")
    texts = {str(name): text.strip() for name, text in texts.items()}
    return texts["y"] if list(texts) == ["y"] else texts


def _read_output(
    parser: Parser, prediction: int, residual: ResidualError, terms: dict[str, str]
) -> list[int]:
    f = parser.apply("/", prediction, parser.load(DATA_SIZE)) if residual.power else prediction
    bound = {word: parser.load(Input(name)) for word, name in terms.items()}
    sd = parser.read_expression(residual.sd, f"The error `{residual.sd}`", bound | {"f": f})
    return [
        prediction,
        parser.apply("log", prediction) if residual.on_log_scale else prediction,
        sd,
    ]


def _errors_by_output(error: str | dict[str, str], names: list[str]) -> dict[str, str]:
    if isinstance(error, str):
        return dict.fromkeys(names, error)
    for name in error.keys() - set(names):
        raise ModelError(f"error names {name!r}, which is not an output. {suggest(name, names)}")
    if missing := [name for name in names if name not in error]:
        raise ModelError(f"error has no entry for the output {first_few(missing)}. Add one.")
    return {name: error[name] for name in names}


def _residual_error(text: str, known_names: set[str]) -> ResidualError:
    if text in ERROR_MODELS:
        return ERROR_MODELS[text]
    if text.isidentifier() and not text.startswith(TERM_PREFIX) and text not in known_names:
        raise ModelError(
            f"There is no error model {text!r}. {suggest(text, ERROR_MODELS)} "
            "An expression for the SD, such as 'sigma_add * sqrt(f)', is accepted too."
        )
    return ResidualError(text)
