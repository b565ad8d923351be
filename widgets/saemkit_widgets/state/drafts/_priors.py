"""Priors as the text of a form's fields."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import astuple
from typing import Any

import saemkit as sk
from saemkit.model._documents import PRIORS
from saemkit.model._penalty import priors_where


def prior_texts(priors: Mapping[Any, Any]) -> dict[str, str]:
    """A prior for several estimates goes by their tuple, as Python writes it."""
    return {
        key if isinstance(key, str) else repr(key): f"{type(x).__name__}{astuple(x)!r}"
        for key, x in priors.items()
    }


def read_priors(texts: Mapping[str, str], exists: Callable[[str], object]) -> dict[Any, Any]:
    """Those of estimates that the model no longer has are passed over."""
    given = {names_in(key): _prior(key, text) for key, text in texts.items() if text.strip()}
    return priors_where(given, exists)


def names_in(key: str) -> Any:
    try:
        return tuple(map(str, ast.literal_eval(key))) if key.startswith("(") else key
    except (ValueError, SyntaxError, TypeError):
        return key


def _prior(name: str, text: str) -> Any:
    try:
        match ast.parse(text.strip(), mode="eval").body:
            case ast.Call(ast.Name(kind), arguments, []):
                return PRIORS[kind](*map(ast.literal_eval, arguments))
            case ast.Tuple(arguments):
                return sk.priors.Gaussian(*map(ast.literal_eval, arguments))
    except sk.SaemkitError:
        raise
    except (SyntaxError, ValueError, TypeError, KeyError, RecursionError, MemoryError):
        pass
    raise sk.SaemkitError(
        f"The prior of {name} must be a median and an SD, as in 30, 0.1, or else Gamma(5, 0.45)."
    )
