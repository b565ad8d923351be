"""Several arguments in one of a report's parameters."""

import ast
from typing import Any

from saemkit._errors import SaemkitError
from saemkit.data._regimen import Dose


def keywords(text: str) -> dict[str, Any]:
    """Keyword arguments, from text. Values are literals and `Dose(...)`, and no code is run.

    Args:
        text: As it would stand in a call. `**{"a b": 1}` gives a name that is not Python's.

    Examples:
        >>> keywords('loq=0.1, keep=[("WT", ">", 50)]')
        {'loq': 0.1, 'keep': [('WT', '>', 50)]}
    """
    try:
        match ast.parse(f"call({text}\n)", mode="eval").body:
            case ast.Call(ast.Name(), [], given):
                return _named(given)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        if isinstance(error, SaemkitError):
            raise
    raise SaemkitError(f'Cannot read {text[:60]!r}. Write it as in a=1, b="text", c=[1, 2].')


def _named(given: list[ast.keyword]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for item in given:
        found |= {item.arg: _value(item.value)} if item.arg else _value(item.value)
    return found


def _value(node: Any) -> Any:
    match node:
        case ast.Call(ast.Name("Dose") | ast.Attribute(ast.Name("sk"), "Dose"), given, named):
            return Dose(*map(_value, given), **_named(named))
        case ast.List(items):
            return list(map(_value, items))
        case ast.Dict(keys, values):
            return dict(zip(map(_value, keys), map(_value, values), strict=True))
    return ast.literal_eval(node)
