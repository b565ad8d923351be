"""Python syntax to a Program, through a whitelist. Users' text is never executed."""

import ast
import math
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple, NoReturn

from saemkit._errors import ModelError, suggest
from saemkit._limits import CHARACTERS, NESTING
from saemkit.model.language._functions import ARGUMENT_COUNTS, FUNCTIONS, SYNONYMS
from saemkit.model.language._program import Input, Operation, Program, Step
from saemkit.model.language._spelling import normal

_SYMBOLS: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_MODULES = ("math", "np", "numpy")
_SUBSCRIPTED = ("ddt", "init", "lag", "bioav", "dur", "rate", "y", "tad", "dose")


OBSERVED = Input("the observation")


class Call(NamedTuple):
    """Of a family. The last arguments are those that have keywords."""

    function: str
    arguments: tuple[int, ...]
    keywords: tuple[str, ...]


class _Lookup(NamedTuple):
    """A name with no value yet. It may be assigned further down, or else is an input."""

    name: str


class _Partial(NamedTuple):
    """A name that only one branch of an `if` assigns."""

    name: str
    place: str


class Parser:
    """Reads statements and expressions into one list of steps, sharing those that repeat."""

    def __init__(
        self,
        reserved: Collection[str] = (),
        functions: Collection[str] = (),
        families: Collection[str] = (),
    ) -> None:
        """`functions` are allowed beside the language's. With `families`, so is previous(...)."""
        self.reserved, self._functions = reserved, {*FUNCTIONS, *functions}
        self._families = [*families, "observed", "previous"] if families else []
        self.carried: dict[Input, tuple[int, int | None]] = {}  # Each previous(x, first).
        self.scope: dict[str, int] = {}  # A subscripted name is there as "ddt[central]".
        self.subscripts: dict[tuple[str, str], str] = {}  # Where each was first assigned.
        self._steps: list[Step | Call | _Lookup | _Partial] = []
        self._numbers: dict[object, int] = {}
        self._places: list[str] = []
        self._reassigned: set[str] = set()
        self._used: set[int] = set()
        self._read = {"y"}  # Steps are shared, so one in use does not show that its name is.
        self._spellings = {normal(name): name for name in reserved}
        self._place = ""

    def read_statements(self, text: str) -> None:
        self._place = "The equations"
        lines = text.split("\n")
        with self._syntax_errors(lines):
            self._run(_parse(text, "exec").body, lines)  # type: ignore[attr-defined]

    def read_expression(self, text: str, place: str, bound: Mapping[str, int]) -> int:
        self._place, outer = place, self.scope
        self.scope = {**outer, **bound}
        with self._syntax_errors([]):
            step = self._value(_parse(text.strip(), "eval").body)  # type: ignore[attr-defined]
        self.scope = outer
        return step

    def load(self, source: Input | float) -> int:
        return self._add(source)

    def apply(self, function: str, *arguments: int) -> int:
        return self._add(Operation(function, arguments))

    def previous(self, x: int, first: int | None) -> int:
        """To a program it is an input, so x may depend on it."""
        item = Input(f"the previous value of step {x}, or {first}", None, self._place)
        self.carried[item] = x, first
        return self._add(item)

    def step(self, index: int) -> object:
        """What is at this place, which from then on counts as used."""
        self._used.add(index)
        return self._steps[index]

    def place_of(self, index: int) -> str:
        return self._places[index]

    def program(self, *results: int) -> Program:
        """The steps that the results need, in an order that can be run."""
        needs = self._ancestry(results)
        self._used |= needs.keys()
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as cycle:
            index, step = next(
                (k, s) for k in cycle.args[1] if isinstance(s := self._steps[k], _Lookup)
            )
            self._place = self._places[index]
            self._refuse(f"{step.name} depends on itself. Give the new value another name.")
        steps: list[Step] = []
        moved: dict[int, int] = {}
        names_pi = False
        for index in order:
            match self._steps[index]:
                case _Lookup(name) if name in self.scope:
                    moved[index] = moved[self.scope[name]]
                    continue
                case _Lookup(name) if name.endswith("]"):
                    self._place = self._places[index]
                    self._refuse(f"{name} is used, but never assigned.")
                case _Lookup(name):
                    is_pi = name == "pi" and name not in self.reserved
                    names_pi |= is_pi
                    steps.append(math.pi if is_pi else Input(name, None, self._places[index]))
                case Operation(function, arguments):
                    steps.append(Operation(function, tuple(moved[k] for k in arguments)))
                case float() | Input() as source:
                    steps.append(source)
            moved[index] = len(steps) - 1
        return Program(tuple(steps), tuple(moved[index] for index in results), names_pi)

    def unused(self) -> dict[str, frozenset[Input]]:
        """The assignments that no program so far has needed, each with the names that it reads."""
        found = {}
        for name, index in self.scope.items():
            if name.isidentifier() and not (name in self._read and index in self._used):
                reads = (self._steps[k] for k in self._ancestry([index], is_checked=False))
                found[name] = frozenset(Input(x.name) for x in reads if isinstance(x, _Lookup))
        return found

    def _ancestry(
        self, results: Sequence[int], is_checked: bool = True
    ) -> dict[int, Sequence[int]]:
        needs: dict[int, Sequence[int]] = {}
        pending = list(results)
        while pending:
            if (index := pending.pop()) not in needs:
                direct = getattr(self._steps[index], "arguments", ())
                needs[index] = self._needs(index) if is_checked else direct
                pending += needs[index]
        return needs

    def _needs(self, index: int) -> Sequence[int]:
        self._place = self._places[index]
        match self._steps[index]:
            case _Lookup(name) if name in self._reassigned:
                self._refuse(f"{name} is used before the first of its assignments. Move it down.")
            case _Lookup(name) if name in self.scope:
                return [self.scope[name]]
            case _Partial(name):
                self._refuse(f"only one branch gives {name} a value. Add an else.")
            case Call(function):
                self._refuse(
                    f"{function}(...) must be all of an output, as in y = {function}(...)."
                )
            case Operation(_, arguments):
                return arguments
        return []

    def _add(self, step: Step | Call | _Lookup | _Partial) -> int:
        key = type(step), step
        if key not in self._numbers:
            self._numbers[key] = len(self._steps)
            self._steps.append(step)
            self._places.append(self._place)
        return self._numbers[key]

    def _refuse(self, reason: str) -> NoReturn:
        raise ModelError(f"{self._place}: {reason}") from None

    @contextmanager
    def _syntax_errors(self, lines: list[str]) -> Iterator[None]:
        try:
            yield
        except SyntaxError as error:
            if lines and error.lineno:
                self._place = _line(lines, min(error.lineno, len(lines)))
            self._refuse(f"{error.msg}. Write it as Python would.")
        except (RecursionError, MemoryError):
            self._refuse(
                f"too deeply nested, beyond {NESTING} levels. Split it into several assignments."
            )
        except (OverflowError, UnicodeError):
            self._refuse("it holds a number or a character that cannot be used.")

    def _run(self, statements: list[ast.stmt], lines: list[str]) -> None:
        for statement in statements:
            self._place = _line(lines, statement.lineno)
            match statement:
                case ast.Assign([ast.Name() | ast.Subscript() as target], value):
                    self._assign(target, self._value(value))
                case ast.AugAssign(ast.Name() | ast.Subscript() as target, operator, value):
                    self._assign(target, self._value(ast.BinOp(target, operator, value)))
                case ast.If(test, body, orelse):
                    self._branch(self._value(test), body, orelse, lines)
                case ast.Pass() | ast.Expr(ast.Constant(str())):
                    pass
                case _:
                    self._refuse("only `name = expression` and if/else are allowed here.")

    def _name(self, node: ast.Name | ast.Subscript) -> str:
        if isinstance(node, ast.Name):
            return self._spellings.get(node.id, node.id)
        return "{}[{}]".format(*self._subscript(node))

    def _subscript(self, node: ast.Subscript) -> tuple[str, str]:
        match node.value, node.slice:
            case ast.Name(kind), ast.Name(key) if kind in _SUBSCRIPTED:
                return kind, key
            case ast.Name(kind), ast.Constant(str() | int() as label) if kind in _SUBSCRIPTED:
                if (key := str(label)).isidentifier() or (kind == "y" and key.strip()):
                    return kind, key.strip()
        return self._refuse(
            f"`{ast.unparse(node)}` is not allowed. Square brackets hold a state's name after ddt, "
            'init, lag, bioav, dur, rate, tad or dose, or an output\'s name in y["cp"].'
        )

    def _assign(self, target: ast.Name | ast.Subscript, value: int) -> None:
        name = self._name(target)
        if isinstance(target, ast.Subscript):
            self.subscripts.setdefault(self._subscript(target), self._place)
        if name in self.reserved:
            self._refuse(f"{name} is a parameter or the time. Give the new value another name.")
        if name in self.scope:
            self._reassigned.add(name)
        self.scope[name] = value

    def _branch(
        self, test: int, body: list[ast.stmt], orelse: list[ast.stmt], lines: list[str]
    ) -> None:
        """Lanes may disagree on the test, so both branches are run and their values merged."""
        before, place, scopes = self.scope, self._place, []
        for statements in body, orelse:
            self.scope = dict(before)
            self._run(statements, lines)
            scopes.append(self.scope)
        self._place, self.scope = place, {}
        for name in scopes[0] | scopes[1]:
            yes, no = (
                scope[name] if name in scope else self._add(_Partial(name, place))
                for scope in scopes
            )
            self.scope[name] = yes if yes == no else self.apply("where", test, yes, no)

    def _value(self, node: ast.expr) -> int:
        match node:
            case ast.Constant(int() | float() as value) if math.isfinite(value):
                return self._add(float(value))
            case ast.Name() | ast.Subscript():
                self._read.add(name := self._name(node))
                return self.scope[name] if name in self.scope else self._add(_Lookup(name))
            case ast.Attribute(ast.Name(module), "pi" | "e" as name) if module in _MODULES:
                return self._add(getattr(math, name))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._value(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return self.apply("*", self._add(-1.0), self._value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self.apply("==", self._value(operand), self._add(0.0))
            case ast.BinOp(left, operator, right):
                return self._arithmetic(operator, self._value(left), self._value(right))
            case ast.Compare(left, operators, rights):
                pairs = zip(operators, pairwise([left, *rights]), strict=True)
                tests = [self._compare(operator, *pair) for operator, pair in pairs]
                return reduce(lambda a, b: self.apply("*", a, b), tests)
            case ast.BoolOp(operator, operands):
                function = "minimum" if isinstance(operator, ast.And) else "maximum"
                truths = [self.apply("!=", self._value(x), self._add(0.0)) for x in operands]
                return reduce(lambda a, b: self.apply(function, a, b), truths)
            case ast.IfExp(test, body, orelse):
                return self.apply("where", *map(self._value, (test, body, orelse)))
            case ast.Call(ast.Name("column"), [ast.Constant(str() as name)], []):
                if name in self.reserved and name != "t":
                    self._refuse(f"{name} is a parameter too. Rename it, or the column.")
                return self._add(Input(name, None, self._place))
            case ast.Call(ast.Name(name), arguments, keywords) if name in self._families:
                named = tuple(str(x.arg) for x in keywords)
                values = tuple(map(self._value, [*arguments, *(x.value for x in keywords)]))
                return self._of_observations(Call(name, values, named))
            case ast.Call(ast.Name(name), arguments, []):
                return self._call(name, arguments)
            case ast.Call(ast.Attribute(ast.Name(module), name), arguments, []) if (
                module in _MODULES
            ):
                return self._call(name, arguments)
        return self._refuse(
            f"`{ast.unparse(node)}` is not allowed. Use numbers, names, arithmetic, comparisons, "
            'if/else and maths functions, or column("...") for a name with dots or spaces.'
        )

    def _of_observations(self, call: Call) -> int:
        match call:
            case "observed", (), ():
                return self._add(OBSERVED)
            case ("previous", (), ()) | ("previous", (_,), ("first",)):
                return self.previous(self._add(OBSERVED), next(iter(call.arguments), None))
            case "previous", (x,), ():
                return self.previous(x, None)
            case "previous", (x, first), ("first",):
                return self.previous(x, first)
            case "observed" | "previous", _, _:
                self._refuse("write observed(), previous(), previous(x) or previous(x, first=0).")
        return self._add(call)

    def _arithmetic(self, operator: ast.operator, left: int, right: int) -> int:
        match operator:
            case ast.Add() | ast.Sub() | ast.Mult() | ast.Div():
                return self.apply(_SYMBOLS[type(operator)], left, right)
            case ast.Pow() if (exponent := self._steps[right]) in (2.0, 3.0, 4.0):
                assert isinstance(exponent, float)
                return reduce(lambda a, b: self.apply("*", a, b), [left] * int(exponent))
            case ast.Pow():
                return self.apply("power", left, right)
            case ast.FloorDiv():
                return self.apply("floor", self.apply("/", left, right))
            case ast.Mod():
                whole = self._arithmetic(ast.FloorDiv(), left, right)
                return self.apply("-", left, self.apply("*", whole, right))
        return self._refuse("that operator is not allowed. Write ** for a power, or and/or.")

    def _compare(self, operator: ast.cmpop, left: ast.expr, right: ast.expr) -> int:
        if type(operator) not in _SYMBOLS:
            self._refuse("compare with <, <=, >, >=, == or !=.")
        symbol = _SYMBOLS[type(operator)]
        for column, text in (left, right), (right, left):
            if isinstance(text, ast.Constant) and isinstance(text.value, str):
                source = self._steps[self._value(column)]
                if symbol not in ("==", "!=") or not isinstance(source, _Lookup | Input):
                    self._refuse("text can only be compared with a column, by == or !=.")
                equal = self._add(Input(source.name, text.value, self._place))
                return self.apply(symbol, equal, self._add(1.0))
        return self.apply(symbol, self._value(left), self._value(right))

    def _call(self, name: str, arguments: list[ast.expr]) -> int:
        function = SYNONYMS.get(name, name)
        if function not in self._functions:
            known = [*SYNONYMS, *FUNCTIONS, *self._families]
            hint = "Write log." if name == "ln" else suggest(name, known)
            self._refuse(f"there is no function {name!r}. {hint}")
        values = [self._value(argument) for argument in arguments]
        if function in ("minimum", "maximum") and len(values) > 2:
            return reduce(lambda a, b: self.apply(function, a, b), values)
        if len(values) != (count := ARGUMENT_COUNTS.get(function, 1)):
            self._refuse(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(values)}.")
        return self.apply(function, *values)


def parse_expression(text: str, place: str, functions: Collection[str] = ()) -> Program:
    parser = Parser(functions=functions)
    return parser.program(parser.read_expression(text, place, {}))


def _parse(text: str, mode: str) -> ast.AST:
    if len(text) > CHARACTERS or "\0" in text:
        raise SyntaxError(f"this is not text of at most {CHARACTERS:,} characters")
    with warnings.catch_warnings(action="ignore"):
        tree = ast.parse(text, mode=mode)
    level: list[ast.AST] = [tree]
    for _ in range(NESTING + 4):  # A name alone is that deep in its statement.
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise RecursionError
    return tree


def _line(lines: list[str], number: int) -> str:
    text = lines[number - 1].strip()
    return f"Line {number}, `{text if len(text) <= 100 else text[:97] + '...'}`"
