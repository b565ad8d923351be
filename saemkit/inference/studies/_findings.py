"""What a study keeps of each analysis: plain numbers, whatever kind of result it was."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from saemkit.inference.bootstrap._bootstrap import Bootstrap, replicates_of
from saemkit.inference.bootstrap._refits import why_unusable
from saemkit.inference.hypotheses._bioequivalence import Bioequivalence
from saemkit.inference.hypotheses._tests import HypothesisTest, wald
from saemkit.results._estimation import Estimation
from saemkit.results._fit import Fit, asymptotic
from saemkit.results._intervals import Spread, empirical, tails
from saemkit.results._posterior import Posterior, chains_of
from saemkit.results._quantities import AbsentEstimate, Estimates, Quantity, read_quantities
from saemkit.results._result import estimated_names, values_of

LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)  # A checkpoint keeps each trial's intervals at these.

Outcome = Estimation | Posterior | Bootstrap | HypothesisTest | Bioequivalence
Finding = dict[str, Any]  # "failure", "estimates" and "tests".


def failure(reason: str) -> Finding:
    return {"failure": reason, "estimates": {}, "tests": {}}


def finding(outcome: Outcome, quantities: Sequence[Quantity]) -> Finding:
    """With no `quantities`, it has every estimate that is not fixed."""
    if isinstance(outcome, HypothesisTest):
        return {"failure": "", "estimates": {}, "tests": dict([_test(outcome)])}
    if isinstance(outcome, Bioequivalence):
        # Both one-sided tests must reject. With no standard error, neither does.
        both = outcome.table()[["p_lower", "p_upper"]].max(axis=1).fillna(1)
        tests = {f"Equivalence of {name}": {"p": p, "null": {}} for name, p in both.items()}
        return {"failure": "", "estimates": {}, "tests": tests}
    result = outcome.fit if isinstance(outcome, Bootstrap) else outcome
    if isinstance(result, Posterior) and not result.converged:
        return failure(result.warnings[0])
    if isinstance(result, Estimation) and (reason := why_unusable(result)):
        return failure(reason)
    estimates = {}
    for quantity in quantities or read_quantities(None, estimated_names(result)):
        with suppress(AbsentEstimate):  # Such as a coefficient that only another analysis has.
            estimates[quantity.label] = _estimate(outcome, quantity)
    return {"failure": "", "estimates": estimates, "tests": dict(_wald_tests(outcome))}


def _estimate(outcome: Estimation | Posterior | Bootstrap, quantity: Quantity) -> dict[str, Any]:
    median = np.nan
    if isinstance(outcome, Bootstrap):
        median, se, limits = empirical(replicates_of(outcome, quantity), LEVELS)
        spread = Spread(quantity.at(Estimates(values_of(outcome.fit))), se, limits)
    elif isinstance(outcome, Posterior):
        draws = quantity.over(list(values_of(outcome)), np.vstack(list(chains_of(outcome))))
        spread = empirical(draws, LEVELS)._replace(se=draws.std(ddof=1))
    elif isinstance(outcome, Fit):
        spread = asymptotic(outcome, quantity, LEVELS)
    else:
        spread = Spread(quantity.at(Estimates(values_of(outcome))), np.nan, np.nan * tails(LEVELS))
    numbers = {"estimate": spread.centre, "median": median, "se": spread.se}
    return {name: float(x) for name, x in numbers.items()} | {"limits": spread.limits.tolist()}


def _wald_tests(outcome: Outcome) -> Iterator[tuple[str, dict[str, Any]]]:
    if isinstance(outcome, Fit):
        tested = (name for name in outcome.se.dropna().index if name.startswith("beta("))
        yield from (_test(wald(outcome, name)) for name in tested)


def _test(test: HypothesisTest) -> tuple[str, dict[str, Any]]:
    return f"{test.name} of {test.hypothesis}", {"p": test.p, "null": dict(test.null)}
