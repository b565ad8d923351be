"""A model's equations as MathML, which browsers draw and pandoc turns into Word's own."""

import ast
import re
from collections.abc import Iterator
from html import escape

_GREEK = {"eta": "η", "kappa": "κ", "beta": "β", "omega2": "ω²", "gamma2": "γ²"}
_GREEK |= {
    "eps": "ε",
    "Omega": "Ω",
    "Gamma": "Γ",
    "pi": "π",
    "sigma": "\N{GREEK SMALL LETTER SIGMA}",
}
_OR, _AND, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(7)  # How tightly each binds.
_OPERATORS: dict[type[ast.AST], tuple[str, int]] = {
    ast.Or: ("or", _OR),
    ast.And: ("and", _AND),
    ast.Eq: ("=", _COMPARISON),
    ast.NotEq: ("≠", _COMPARISON),
    ast.Lt: ("<", _COMPARISON),
    ast.LtE: ("≤", _COMPARISON),
    ast.Gt: (">", _COMPARISON),
    ast.GtE: ("≥", _COMPARISON),
    ast.Add: ("+", _SUM),
    ast.Sub: ("\N{MINUS SIGN}", _SUM),
    ast.Mult: ("⋅", _PRODUCT),
}
_LONGEST = 130  # Characters. A longer line would not fit on a page, and stays as code.


def typeset(text: str) -> str:
    """Equations of the model language, or the lines in which a model describes its errors."""
    try:
        lines = list(_statements(ast.parse(text).body))
    except SyntaxError:
        lines = [_described(line) for line in text.splitlines()]
    return f'<div class="equation">{"".join(lines)}</div>'


def _statements(body: list[ast.stmt]) -> Iterator[str]:
    """A block of an `if` stays as code, whose indentation says what belongs to it."""
    for statement in body:
        match statement, ast.unparse(statement):
            case ast.Assign([target], value), code if len(code) <= _LONGEST:
                yield _line(_math(target) + _tag("mo", "=") + _math(value))
            case _, code:
                yield f"<pre>{escape(code)}</pre>"


def _described(line: str) -> str:
    signs = {" = ": _tag("mo", "="), " ~ ": _tag("mo", "\N{TILDE OPERATOR}"), ",  ": _words(", ")}
    try:
        parts = re.split(f"({'|'.join(signs)})", line)
        found = "".join(signs.get(x) or _math(ast.parse(x, mode="eval").body) for x in parts)
    except SyntaxError:
        return f"<p>{escape(line)}</p>"
    return _line(found) if len(line) <= _LONGEST else f"<pre>{escape(line)}</pre>"


def _line(content: str) -> str:
    namespace = 'xmlns="http://www.w3.org/1998/Math/MathML"'
    return f'<p><math {namespace} display="block"><mrow>{content}</mrow></math></p>'


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def _words(text: str) -> str:
    return _tag("mtext", text.replace(" ", "\N{NO-BREAK SPACE}"))


def _joined(name: str, *parts: str) -> str:
    return f"<{name}>{''.join(f'<mrow>{x}</mrow>' for x in parts)}</{name}>"


def _bracketed(content: str, pair: str = "()") -> str:
    return f"<mrow>{_tag('mo', pair[0])}{content}{_tag('mo', pair[1])}</mrow>"


def _symbol(text: str) -> str:
    """Word would set a name of several letters as their product."""
    return _tag("mi" if len(symbol := _GREEK.get(text, text)) == 1 else "mtext", symbol)


def _name(text: str) -> str:
    base, _, subscript = text.partition("_")
    if not (base and subscript):
        return _symbol(text)
    return _joined("msub", _symbol(base), _words(subscript.replace("_", ",")))


def _math(node: ast.expr, least: int = _OR) -> str:
    """In brackets, if it binds less tightly than `least`."""
    content, binding = _with_binding(node)
    return content if binding >= least else _bracketed(content)


def _with_binding(node: ast.expr) -> tuple[str, int]:
    match node:
        case ast.BinOp(a, ast.Div(), b):
            return _joined("mfrac", _math(a), _math(b)), _POWER
        case ast.BinOp(a, ast.Pow(), b):
            return _joined("msup", _math(a, _ATOM), _math(b)), _POWER
        case ast.BinOp(a, operator, b) | ast.Compare(a, [operator], [b]):
            sign, binding = _OPERATORS[type(operator)]
            left = _math(a, _SUM if isinstance(a, ast.UnaryOp) else max(binding, _SUM))
            return left + _tag("mo", sign) + _math(b, binding + 1), binding
        case ast.BoolOp(operator, values):
            word, binding = _OPERATORS[type(operator)]
            return _words(f" {word} ").join(_math(x, binding + 1) for x in values), binding
        case ast.UnaryOp(ast.USub(), x):
            return _tag("mo", _OPERATORS[ast.Sub][0]) + _math(x, _PRODUCT), _SUM
        case ast.IfExp(test, a, b):
            parts = _math(a, _SUM), _words(" if "), _math(test, _AND), _words(", else "), _math(b)
            return "".join(parts), _OR
    return _atom(node) or (_words(ast.unparse(node)), _OR)


def _atom(node: ast.expr) -> tuple[str, int] | None:
    match node:
        case ast.Name(name):
            found = _name(name)
        case ast.Constant(int() | float()):
            found = _tag("mn", ast.unparse(node))
        case ast.Subscript(ast.Name("ddt"), state):
            found = _joined("mfrac", _words("d ") + _math(state), _words("d") + _name("t"))
        case ast.Subscript(ast.Name(name), ast.Name(label) | ast.Constant(label)):
            found = _joined("msub", _name(name), _words(str(label)))
        case ast.Call(ast.Name("sqrt"), [x]):
            found = _joined("msqrt", _math(x))
        case ast.Call(ast.Name("abs"), [x]):
            found = _bracketed(_math(x), "||")
        case ast.Call(ast.Name(name), [_, *_]) if name.partition("_")[0] in _GREEK:
            found = _joined("msub", _name(name), _words(ast.unparse(node)[len(name) + 1 : -1]))
        case ast.Call(ast.Name(name), arguments, keywords):
            named = (_words(f"{x.arg} = ") + _math(x.value) for x in keywords)
            found = _words(name) + _bracketed(_words(", ").join([*map(_math, arguments), *named]))
        case _:
            return None
    return found, _ATOM
