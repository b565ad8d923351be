"""How much a solver's error matters to a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from saemkit._errors import SaemkitError
from saemkit.estimation._threads import ThreadPool
from saemkit.model.dynamics._solver import Solver
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import build_problem
from saemkit.results._evaluation import Evaluation, phi_of, require_evaluation, sampler_of
from saemkit.results._result import problem_of

_PRECISE = Solver(rtol=1e-11, atol=1e-15, max_steps=1_000_000)


def solver_errors(
    fit: Evaluation, solvers: Mapping[Any, Solver | str] | None = None
) -> pd.DataFrame:
    """Each solver's error at the estimates, against one that is exact or far more precise.

    `prediction` is the largest error of an individual prediction, in SDs of its residual error.
    `-2LL` is the error of -2LL, on the same samples.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        solvers: Solvers or their methods, by label. By default, the model's own.

    Examples:
        >>> dosed = sk.fit(sk.library.pk(1, "bolus"), sk.datasets.phenobarbital())
        >>> bool((sk.solver_errors(dosed, {"explicit": "explicit"}).abs() < 0.001).all(axis=None))
        True
    """
    require_evaluation(fit)
    solvers = {fit.model.solver.method: fit.model.solver} if solvers is None else solvers
    if not problem_of(fit).has_solver or not isinstance(solvers, Mapping):
        raise SaemkitError("Give a fit of differential equations, and a dictionary of solvers.")
    precise = build_problem(fit.model.with_solver(_PRECISE), fit.data)
    phi = phi_of(fit, "ipred")[None]
    truth, rows = outputs_at(precise.records, phi), []
    # Before the first dose, a censored value may be sure to be 0.
    uncertain = ~precise.family.censored | ((truth.sd > 0) & np.isfinite(truth.mean))
    uncertain &= precise.family.counted & ((truth.sd > 0) | precise.is_measured)
    with ThreadPool(None, progress=False) as pool:
        sampler = sampler_of(fit, fit.seed, pool)
        shifts = sampler.new_shifts(2)
        loglik = sampler.log_likelihood_with(precise.expanded.records, shifts)
        for solver in solvers.values():
            problem = build_problem(fit.model.with_solver(solver), fit.data)
            gaps = outputs_at(problem.records, phi).mean[uncertain] - truth.mean[uncertain]
            worst = np.abs(gaps / truth.sd[uncertain]).max()
            rows.append(
                (
                    worst,
                    2 * (loglik - sampler.log_likelihood_with(problem.expanded.records, shifts)),
                )
            )
    return pd.DataFrame(rows, pd.Index(list(solvers), name="solver"), ["prediction", "-2LL"])
