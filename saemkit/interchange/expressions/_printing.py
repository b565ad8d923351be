"""Expressions as text in the model language."""

import ast
import keyword
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain, count

from saemkit._errors import ModelError
from saemkit.interchange.expressions._nodes import (
    ASSIGNMENT,
    COLUMN,
    NUMBER,
    TEXT,
    Line,
    Node,
    ancestry,
    make,
    named,
    rewritten,
    without_names,
)
from saemkit.model.language._functions import SYNONYMS

_BINARY = {"+": ast.Add, "-": ast.Sub, "*": ast.Mult, "/": ast.Div, "power": ast.Pow}
_COMPARISONS = {"<": ast.Lt, "<=": ast.LtE, ">": ast.Gt, ">=": ast.GtE, "==": ast.Eq}
_COMPARISONS |= {"!=": ast.NotEq}
_SHORTER = {SYNONYMS[name]: name for name in ("abs", "min", "max")}
_OURS = ("t", "y", "f", "pi")
_LONGEST = 80  # Nodes in one line. A longer expression is split, to stay within our own limits.


def unique_name(wanted: str, taken: Collection[str]) -> str:
    """A name that the language allows, as like the one that is wanted as it can be."""
    stem = re.sub(r"\W+", "_", wanted, flags=re.ASCII).strip("_") or "x"
    stem = "x" * stem[0].isdigit() + stem + "_" * (keyword.iskeyword(stem) or stem in _OURS)
    names = chain([stem], (f"{stem}_{k}" for k in count(2)))
    return next(name for name in names if name not in taken)


def plain(text: str) -> str:
    """Fit to be a comment."""
    return " ".join("".join(x if x.isprintable() else " " for x in text).split())[:200]


def expression_text(node: Node) -> str:
    """Of a short expression, with any names in it written out."""
    return ast.unparse(_syntax(without_names([node])[0], {}))


def equations_text(
    paragraphs: Sequence[Mapping[str, Node]], others: Sequence[Node], taken: Iterable[str]
) -> tuple[str, list[str]]:
    """Lines that assign each paragraph's targets, and expressions for the `others`."""
    roots = [*(node for targets in paragraphs for node in targets.values()), *others]
    roots = _split(_merged(roots))
    uses = Counter([*roots, *(x for node in ancestry(roots) for x in node.arguments)])
    values, groups = iter(roots), []
    for targets in paragraphs:
        groups.append([_target(name, next(values), uses) for name in targets])
    others = list(values)
    needs = [[x.arguments[0] for x in group] for group in groups]
    needs[-1] += others
    names = _names([x for group in needs for x in group], taken)
    written, texts = set[Node](), []
    for group, needed in zip(groups, needs, strict=True):
        in_order = sorted(_assignments(needed), key=lambda x: x.label.number)
        new = [x for x in _assignments(in_order) if x not in written]
        written |= {*new}
        texts.append("\n".join(_line(x, names) for x in [*new, *group]))
    return "\n\n".join(filter(None, texts)), [ast.unparse(_syntax(x, names)) for x in others]


def _assignments(roots: Sequence[Node]) -> list[Node]:
    return [node for node in ancestry(roots) if node.head == ASSIGNMENT]


def _target(name: str, node: Node, uses: Mapping[Node, int]) -> Node:
    """It takes the place of a name that nothing else reads, but for a prediction's."""
    if node.head == ASSIGNMENT and uses[node] == 1 and not re.match(r"y\b", name):
        return named(node.label._replace(name=name), node.arguments[0])
    return named(Line(name), node)


def _merged(roots: list[Node]) -> list[Node]:
    """Without the names that only serve the branches of an IF, or that repeat another value's."""
    nodes = ancestry(roots)
    uses = Counter([*roots, *(x for node in nodes for x in node.arguments)])
    versions = Counter(x.label.name for x in _assignments(roots))
    comments, inlined = dict[Node, list[str]](), set[Node]()
    for node in _assignments(roots):
        (value,) = node.arguments
        is_alias = value.head == ASSIGNMENT or not value.arguments
        inlined |= {node} if is_alias and versions[node.label.name] > 1 else set()
        comments[node], pending = [node.label.comment], [value] * (value.head == "where")
        while pending:
            if (x := pending.pop()).head == "where":
                pending += x.arguments[:0:-1]
            elif x.head == ASSIGNMENT and x.label.name == node.label.name and uses[x] == 1:
                inlined.add(x)
                comments[node] += comments[x]
    new: dict[Node, Node] = {}
    for node in nodes:
        arguments = [new[x] for x in node.arguments]
        label = node.label
        if node.head == ASSIGNMENT:
            label = label._replace(comment="; ".join(filter(None, dict.fromkeys(comments[node]))))
        new[node] = arguments[0] if node in inlined else make(node.head, label, arguments)
    return [new[x] for x in roots]


def _split(roots: list[Node]) -> list[Node]:
    sizes: dict[Node, int] = {}

    def split(node: Node) -> Node | None:
        if node.head != ASSIGNMENT:
            sizes[node] = 1 + sum(sizes.get(x, 1) for x in node.arguments)
        is_call = node.label is not None  # That of a family must be all of its output.
        return named(Line("part"), node) if sizes.get(node, 0) > _LONGEST and not is_call else None

    return rewritten(roots, split)


def _names(roots: Sequence[Node], taken: Iterable[str]) -> dict[Node, str]:
    """Of several values that had one name, the last keeps it."""
    used = {*taken, *(x.label for x in ancestry(roots) if isinstance(x.label, str))}
    nodes, names, seen = _assignments(roots), {}, Counter[str]()
    counts = Counter(x.label.name for x in nodes)
    for node in nodes:
        seen[name := node.label.name] += 1
        names[node] = unique_name(
            name if seen[name] == counts[name] else f"{name}_{seen[name]}", used
        )
        used.add(names[node])
    return names


def _line(node: Node, names: Mapping[Node, str]) -> str:
    text = f"{names.get(node, node.label.name)} = {ast.unparse(_syntax(node.arguments[0], names))}"
    return f"{text}  # {comment}" if (comment := plain(node.label.comment)) else text


def _syntax(node: Node, names: Mapping[Node, str]) -> ast.expr:
    if node.head == ASSIGNMENT:
        return ast.Name(names[node])
    if node.head == NUMBER:
        return _number(node.label)
    if node.head == TEXT:
        return ast.Constant(node.label)
    if node.head == COLUMN and unique_name(node.label, ()) != node.label:
        return ast.Call(ast.Name("column"), [ast.Constant(node.label)], [])
    if not node.arguments:
        return ast.Name(node.label)
    if node.head == "negative" and (inner := node.arguments[0]).head in ("*", "/"):
        return _syntax(make(inner.head, None, [-inner.arguments[0], inner.arguments[1]]), names)
    parts = [_syntax(x, names) for x in node.arguments]
    match node.head, parts:
        case head, [a, b] if head in _BINARY:
            return ast.BinOp(a, _BINARY[head](), b)
        case head, [a, b] if head in _COMPARISONS:
            return ast.Compare(a, [_COMPARISONS[head]()], [b])
        case "and" | "or", _:
            return ast.BoolOp(ast.And() if node.head == "and" else ast.Or(), parts)
        case "not" | "negative", [a]:
            return ast.UnaryOp(ast.Not() if node.head == "not" else ast.USub(), a)
        case "where", [test, yes, no]:
            return ast.IfExp(test, yes, no)
    keywords = node.label or ()  # Of a family's call: the names of its last arguments.
    cut = len(parts) - len(keywords)
    given = [ast.keyword(name, x) for name, x in zip(keywords, parts[cut:], strict=True)]
    return ast.Call(ast.Name(_SHORTER.get(node.head, node.head)), parts[:cut], given)


def _number(value: float) -> ast.expr:
    if not abs(value) < float("inf"):
        raise ModelError("The code holds a number that is too large to compute with. Correct it.")
    if value < 0:
        return ast.UnaryOp(ast.USub(), _number(-value))
    return ast.Constant(int(value) if value.is_integer() and value < 1e9 else value)
