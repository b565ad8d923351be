"""Algebra on programs: terms that can be combined, compared and substituted."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from saemkit.model.language._program import Input, Operation, Program

Operand: TypeAlias = "Term | float"
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """Equal terms of one tape are the same object."""

    tape: "Tape"
    index: int
    head: float | Input | str  # A number, an input, or the function of the arguments.
    arguments: tuple["Term", ...]
    inputs: frozenset["Term"]  # Below it.

    def uses(self, inputs: Iterable["Term"]) -> bool:
        return any(item is self or item in self.inputs for item in inputs)

    @property
    def is_zero(self) -> bool:
        return self.head == 0.0

    def __add__(self, other: Operand) -> "Term":
        return self.tape.apply("+", self, other)

    def __sub__(self, other: Operand) -> "Term":
        return self.tape.apply("-", self, other)

    def __mul__(self, other: Operand) -> "Term":
        return self.tape.apply("*", self, other)

    def __truediv__(self, other: Operand) -> "Term":
        return self.tape.apply("/", self, other)

    def __rsub__(self, other: float) -> "Term":
        return self.tape.apply("-", other, self)

    def __rtruediv__(self, other: float) -> "Term":
        return self.tape.apply("/", other, self)

    def __neg__(self) -> "Term":
        return self * -1.0

    def __gt__(self, other: Operand) -> "Term":
        return self.tape.apply(">", self, other)

    def __ge__(self, other: Operand) -> "Term":
        return self.tape.apply(">=", self, other)


class Tape:
    """Makes terms, and folds away zeros and ones, so that a sparse matrix costs little."""

    def __init__(self) -> None:
        self._terms: dict[object, Term] = {}
        self.zero, self.one = self.leaf(0.0), self.leaf(1.0)

    def leaf(self, value: float | Input) -> Term:
        return self._term(value if isinstance(value, Input) else float(value), ())

    def apply(self, function: str, *operands: Operand) -> Term:
        terms = tuple(x if isinstance(x, Term) else self.leaf(x) for x in operands)
        match function, *(term.head for term in terms):
            case "+" | "-" | "*", float(a), float(b) if abs(a) < 1e100 > abs(b):
                return self.leaf(_ARITHMETIC[function](a, b))
            case ("*" | "/", 0.0, _) | ("*", _, 0.0):
                return self.zero
            case ("+" | "-", _, 0.0) | ("*" | "/", _, 1.0):
                return terms[0]
            case ("+", 0.0, _) | ("*", 1.0, _):
                return terms[1]
            case "where", _, _, _ if terms[1] is terms[2]:
                return terms[1]
        return self._term(function, terms)

    def run(self, program: Program, read: Callable[[Input], Term]) -> list[Term]:
        """The results as written: 0 * x may be there for its NaN."""
        terms: list[Term] = []
        for step in program.steps:
            if isinstance(step, Operation):
                terms.append(self._term(step.function, tuple(terms[k] for k in step.arguments)))
            else:
                terms.append(read(step) if isinstance(step, Input) else self.leaf(step))
        return [terms[index] for index in program.results]

    def substitute(self, terms: list[Term], replacements: Mapping[Term, Term]) -> list[Term]:
        new = dict(replacements)
        for term in ancestry(terms):
            if term not in new and any(x in new for x in term.arguments):
                new[term] = self.apply(str(term.head), *(new.get(x, x) for x in term.arguments))
        return [new.get(term, term) for term in terms]

    def _term(self, head: float | Input | str, arguments: tuple[Term, ...]) -> Term:
        key = head, arguments
        if key not in self._terms:
            inputs = frozenset(x for x in arguments if isinstance(x.head, Input))
            inputs = inputs.union(*(x.inputs for x in arguments))
            self._terms[key] = Term(self, len(self._terms), head, arguments, inputs)
        return self._terms[key]


def dot(weights: Sequence[Operand], terms: Sequence[Term]) -> Term:
    """The sum of their products, by fused multiply-adds."""
    tape = terms[0].tape
    total = tape.zero
    for weight, term in zip(weights, terms, strict=True):
        product = term * weight
        fuses = product.head == "*" and not total.is_zero
        total = tape.apply("fma", *product.arguments, total) if fuses else total + product
    return total


def ancestry(terms: Iterable[Term]) -> list[Term]:
    """These terms and all that they need, each after its arguments."""
    found, pending = set(), list(terms)
    while pending:
        if (term := pending.pop()) not in found:
            found.add(term)
            pending += term.arguments
    return sorted(found, key=lambda term: term.index)
