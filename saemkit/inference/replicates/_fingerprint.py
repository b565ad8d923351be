"""A digest of models, data and functions that is the same in every process."""

import dis
import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from saemkit.data._dataset import Dataset, table_of
from saemkit.estimation._settings import UNSTATED
from saemkit.model._model import Model, specification_of
from saemkit.results._result import Result, values_of


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(_content(value, ())).encode()).hexdigest()


def _content(value: Any, within: tuple[int, ...]) -> Any:
    """Plain lists and text. `within` holds what is being described, since functions may recur."""
    if id(value) in within:
        return None
    inner = partial(_content, within=(*within, id(value)))
    match value:
        case None | bool() | int() | float() | str():
            return value
        case np.ndarray() | np.generic() | pd.Index():
            return inner(value.tolist())
        case pd.Series() | pd.DataFrame():
            return value.to_csv(lineterminator="\n")
        case Mapping():
            return [[inner(key), inner(item)] for key, item in value.items()]
        case list() | tuple():
            return list(map(inner, value))
        case set() | frozenset():
            return sorted(json.dumps(inner(item)) for item in value)
        case Dataset():
            levels = [table_of(value).levels(name) for name in table_of(value).columns]
            conventions = list(table_of(value).conventions.stated().values())
            return inner([table_of(value).frame, sorted(value.roles.items()), conventions, levels])
        case Model():
            return inner(specification_of(value).arguments())
        case Result():
            return inner([value.model, value.data, values_of(value)])
        case CodeType():
            return [value.co_code.hex(), value.co_names, inner(value.co_consts)]
        case FunctionType() if not str(value.__module__).startswith("saemkit."):
            return inner(_function_parts(value))
        case partial():
            return inner([value.func, value.args, value.keywords])
        case MethodType():
            return inner([value.__func__, value.__self__])
        case type() | ModuleType() | FunctionType():
            return value.__name__
    if is_dataclass(value):
        # Leaving defaults out keeps the digest when a later version adds a field.
        own = (
            (x.name, getattr(value, x.name), x.metadata.get(UNSTATED, x.default))
            for x in fields(value)
        )
        changed = {name: item for name, item, default in own if inner(item) != inner(default)}
        return [type(value).__name__, inner(changed)]
    if isinstance(call := getattr(type(value), "__call__", None), FunctionType):  # noqa: B004
        return inner([call, getattr(value, "__dict__", None)])
    return type(value).__name__


def _function_parts(function: FunctionType) -> list[Any]:
    """Its code and what that reads. Of an installed package's function, the name is enough."""
    if "site-packages" in function.__code__.co_filename:
        return [function.__module__, function.__qualname__]
    known = function.__globals__
    read = {name: known[name] for name in _names_in(function.__code__) if name in known}
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, read]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from (x.argval for x in dis.get_instructions(code) if x.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
