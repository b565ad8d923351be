"""A model as plain data, for saved fits and model files. docs/files.md describes both."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, get_args

import tomli_w

from saemkit._errors import ModelError, SaemkitError, suggest
from saemkit._files import replacing
from saemkit._limits import MODEL_BYTES, read_within
from saemkit.model._model import Model, specification_of
from saemkit.model._parameters import LogitNormal, LogNormal, Normal, Parameter, ProbitNormal
from saemkit.model._priors import Prior
from saemkit.model.dynamics._solver import Solver

DISTRIBUTIONS = {kind.__name__: kind for kind in (LogNormal, Normal, LogitNormal, ProbitNormal)}
PRIORS = {kind.__name__: kind for kind in get_args(Prior)}


def model_document(model: Model) -> dict[str, Any]:
    parameters = {
        name: {"distribution": type(parameter).__name__, **asdict(parameter)}
        for name, parameter in model.parameters.items()
    }
    priors = [
        {"of": key, "distribution": type(prior).__name__, **asdict(prior)}
        for key, prior in model.priors.items()
    ]
    return specification_of(model).arguments() | {
        "parameters": parameters,
        "solver": asdict(model.solver),
        **({"priors": priors} if priors else {}),
    }


def model_from(document: Mapping[str, Any]) -> Model:
    parameters = {name: _parameter(**fields) for name, fields in document["parameters"].items()}
    solver = Solver(**document.get("solver", {}))
    priors = dict(_prior(**fields) for fields in document.get("priors", []))
    bounds = {name: tuple(map(float, x)) for name, x in document.get("bounds", {}).items()}
    read = {"parameters": parameters, "solver": solver, "priors": priors, "bounds": bounds}
    return Model(**{**document, **read})


def _prior(of: str | Sequence[str], distribution: str, **fields: Any) -> tuple[Any, Prior]:
    if distribution not in PRIORS:
        raise ModelError(f"There is no prior {distribution!r}. {suggest(distribution, PRIORS)}")
    return of if isinstance(of, str) else tuple(of), PRIORS[distribution](**fields)


def _parameter(distribution: str = "LogNormal", **fields: Any) -> Parameter:
    if distribution not in DISTRIBUTIONS:
        hint = suggest(distribution, DISTRIBUTIONS)
        raise ModelError(f"There is no distribution {distribution!r}. {hint}")
    return DISTRIBUTIONS[distribution](**fields)


def write_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model as a TOML file, which can be edited, and which `read_model` reads.

    Args:
        model: The model to write.
        path: The file's path.

    Examples:
        >>> sk.write_model(model, folder / "model.toml")
        >>> sk.read_model(folder / "model.toml") == model
        True
    """
    if not isinstance(model, Model):
        raise ModelError("Pass the model first, then the path.")
    with replacing(path) as draft:
        draft.write_text(model_text(model), encoding="utf-8")


def model_text(model: Model) -> str:
    return tomli_w.dumps(_without_blanks(model_document(model)), multiline_strings=True)


def read_model(path: str | os.PathLike[str]) -> Model:
    """Read a TOML file that holds the arguments of `Model`. It runs no code.

    Args:
        path: The file's path.

    Examples:
        >>> sk.write_model(model, folder / "model.toml")
        >>> list(sk.read_model(folder / "model.toml").parameters)
        ['ka', 'V', 'CL']
    """
    content = read_within(path, MODEL_BYTES, ModelError)
    try:
        return model_from(tomllib.loads(content.decode("utf-8-sig")))
    except SaemkitError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ModelError(
            f"{path} is not a model file: {cause}. It must be TOML with `equations` and "
            "`parameters`, as sk.write_model writes it."
        ) from None


def _without_blanks(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML has no None, and empty lists only clutter."""
    return {
        key: _without_blanks(value) if isinstance(value, Mapping) else value
        for key, value in table.items()
        if value is not None and (not isinstance(value, tuple | dict) or value)
    }
