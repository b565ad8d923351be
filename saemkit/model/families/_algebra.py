"""Functions of terms. A logarithm undoes an exponential, so no precision is lost in a tail."""

import math

from saemkit.model.language._terms import Operand, Term


def apply(function: str, first: Term, *others: Operand) -> Term:
    return first.tape.apply(function, first, *others)


def where(test: Term, yes: Operand, no: Operand) -> Term:
    return apply("where", test, yes, no)


def provided(test: Term, term: Term) -> Term:
    return where(test, term, math.nan)


def sqrt(x: Term) -> Term:
    return apply("sqrt", x)


def log(x: Term) -> Term:
    match x.head, x.arguments:
        case "exp", [exponent]:
            return exponent
        case "expit", [odds]:
            return apply("log_expit", odds)
    return apply("log", x)


def logit(p: Term) -> Term:
    """NaN unless p is from 0 to 1."""
    match p.head, p.arguments:
        case "expit", [odds]:
            return odds
        case "normcdf", [z]:
            return log(p) - log(apply("normcdf", -z))
        case "where", [test, yes, no]:
            return where(test, logit(yes), logit(no))
    return apply("logit", p)


def times_log(count: Term, logarithm: Term) -> Term:
    """Their product, in which 0 times the logarithm of 0 is 0."""
    return count * where(count > 0.0, logarithm, apply("maximum", logarithm, -1.0))
