"""Equation text from what the user passed: a string, or a Python function."""

import ast
import inspect
import textwrap
from collections.abc import Callable
from typing import Any

from saemkit._errors import ModelError


def equation_text(equations: str | Callable[..., Any]) -> str:
    if isinstance(equations, str):
        text = equations.replace("\r\n", "\n").replace("\r", "\n")
        whole = textwrap.dedent(text).strip("\n")
        # Text that starts right after the opening quotes is indented from its second line only.
        first, _, rest = whole.partition("\n")
        hangs = rest[:1].isspace() and not first.partition("#")[0].rstrip().endswith(":")
        return (inspect.cleandoc(whole) if hangs else whole).rstrip()
    try:
        definition = ast.parse(textwrap.dedent(inspect.getsource(equations))).body[0]
    except (OSError, TypeError, SyntaxError):
        definition = None
    if not isinstance(definition, ast.FunctionDef):
        raise ModelError("Give the equations as text, or as a `def` whose source can be read.")
    if definition.args.defaults or any(definition.args.kw_defaults):
        raise ModelError(f"Move the default values of {definition.name} into its body.")
    body = definition.body[1:] if ast.get_docstring(definition) else definition.body
    return ast.unparse(ast.Module(_without_returns(body), []))


def _without_returns(body: list[ast.stmt]) -> list[ast.stmt]:
    """`return x` becomes `y = x`, and what follows an early return moves into the other branch."""
    for index, statement in enumerate(body):
        match statement:
            case ast.Return(ast.Name("y") | None):
                return body[:index] or [ast.Pass()]
            case ast.Return(ast.expr() as value):
                return [*body[:index], ast.Assign([ast.Name("y")], value, lineno=0)]
            case ast.If(test, yes, no) if any(
                isinstance(node, ast.Return) for node in ast.walk(statement)
            ):
                rest = body[index + 1 :]
                split = ast.If(test, _without_returns(yes + rest), _without_returns(no + rest))
                return [*body[:index], split]
    return body
