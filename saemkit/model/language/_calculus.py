"""Symbolic derivatives. The chain rule follows the terms, so no expression is ever expanded."""

from functools import cache

from saemkit.model.language._functions import COMPARISONS
from saemkit.model.language._parser import parse_expression
from saemkit.model.language._program import Program
from saemkit.model.language._terms import Term, ancestry

# For SymPy, which has these under other names or not at all.
_DEFINITIONS = {
    "power": "a**b",
    "expm1": "exp(a) - 1",
    "log1p": "log(1 + a)",
    "log2": "log(a, 2)",
    "log10": "log(a, 10)",
    "expit": "(1 + tanh(a / 2)) / 2",
    "logit": "log(a) - log(1 - a)",
    "normcdf": "erf(a / sqrt(2)) / 2",
    "lgamma": "loggamma(a)",
}


def derivatives(terms: list[Term], variable: Term) -> list[Term]:
    zero = variable.tape.zero
    slopes = {variable: variable.tape.one}
    for term in ancestry(terms):
        if variable in term.inputs:
            slopes[term] = _chain(term, [slopes.get(x, zero) for x in term.arguments])
    return [slopes.get(term, zero) for term in terms]


def is_affine(terms: list[Term], variables: list[Term]) -> bool:
    """Judged by form, so x * x / x is not."""
    for term in ancestry(terms):
        match term.head, *(x.uses(variables) for x in term.arguments):
            case ("+" | "-", _, _) | ("*" | "/", _, False) | ("*", False, _):
                pass
            case "where", False, _, _:
                pass
            case _, *varying if any(varying):
                return False
    return True


def _chain(term: Term, slopes: list[Term]) -> Term:
    tape, (a, b, *_) = term.tape, term.arguments * 2
    match term.head:
        case "+" | "-" as symbol:
            return tape.apply(symbol, *slopes)
        case "*":
            return slopes[0] * b + a * slopes[1]
        case "/":
            return (slopes[0] - term * slopes[1]) / b
        case "where":
            return tape.apply("where", a, *slopes[1:])
        case "maximum":
            return tape.apply("where", a > b, *slopes)
        case "minimum":
            return tape.apply("where", b > a, *slopes)
        case "fabs":
            return tape.apply("where", a > 0.0, slopes[0], -slopes[0])
        case step if step in (*COMPARISONS, "floor", "ceil"):
            return tape.zero
    total = tape.zero
    for name, slope in zip("ab", slopes, strict=False):
        if not slope.is_zero:
            rule = _partial(str(term.head), name)
            total += tape.run(rule, lambda item: a if item.name == "a" else b)[0] * slope
    return total


@cache
def _partial(function: str, argument: str) -> Program:
    import sympy  # Slow to import, and arithmetic does without it.

    # Only our own names reach SymPy, never a user's text.
    formula = sympy.sympify(_DEFINITIONS.get(function, f"{function}(a)"))
    slope = sympy.powsimp(formula.diff(sympy.Symbol(argument)))
    slope = slope.replace(sympy.polygamma, lambda _, x: sympy.Function("digamma")(x))
    return parse_expression(str(slope), f"The derivative of {function}", ["digamma"])
