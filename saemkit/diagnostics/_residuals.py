"""Predictions and residuals of every kind (saemix guide, 2.5 and 2.6)."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import linalg, special

from saemkit._arguments import checked_seed, require_count
from saemkit._arrays import Array
from saemkit._errors import SaemkitError
from saemkit.diagnostics._outputs import by_output
from saemkit.diagnostics._ranks import predictive_scores
from saemkit.diagnostics._simulations import simulated_trials
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._linearisation import Linearisation
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem
from saemkit.results._evaluation import Evaluation, individuals_of, phi_of, require_evaluation
from saemkit.results._individuals import sampled_phi
from saemkit.results._result import problem_of, values_of
from saemkit.simulation._draws import Draws

_MOST_FOR_SHAPIRO = 5000  # SciPy's p-value is not accurate beyond this.


def residuals(
    fit: Evaluation,
    simulations: int = 1000,
    *,
    seed: int | None = 1,
    threads: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """The observations with four predictions and six residuals, which docs/diagnostics.md defines.

    Censored data also have `imputed`: values drawn given each subject's data, which the residuals
    of the population take in place of the limits. Models with a family also have `npd`.

    Args:
        fit: The result of `sk.fit` or `sk.evaluate`.
        simulations: The number of simulated trials among which each observation is ranked.
        seed: The same seed gives the same result. With None, one is drawn.
        threads: How many to use. By default, as many as the work repays. The result is the same.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> list(sk.residuals(fit).columns[3:])
        ['pred', 'ipred', 'iwres', 'ppred', 'icpred', 'icwres', 'cwres', 'pwres', 'pd', 'npde']
    """
    require_evaluation(fit)
    require_count("simulations", simulations, 20)
    problem, generator = problem_of(fit), np.random.default_rng(checked_seed(seed))
    with ThreadPool(threads, progress) as pool:
        pool.progress.plan({"Conditional distributions": 2, "Simulations": 1})
        conditional = sampled_phi(individuals_of(fit, pool))[0]
        whole = _completed(problem, conditional, generator)
        trials = simulated_trials(fit, 2 * simulations, generator, pool)
        parts = [_simulated(whole, draws, conditional, generator) for draws in trials]
    at_means = outputs_at(problem.records, phi_of(fit, "icpred")[None])
    ppred, pwres, pd_, npde = np.hstack(parts)
    imputed = problem.family.gaussian.as_measured(whole.family.observed)
    table = problem.observation_table(
        ppred=ppred,
        icpred=np.where(problem.family.counted, at_means.prediction[0], np.nan),
        icwres=np.where(
            problem.has_residual, problem.family.normal_scores(at_means, generator)[0], np.nan
        ),
        cwres=_conditional_weighted(fit, whole),
        pwres=pwres,
        pd=pd_,
        npde=npde,
        **{} if problem.is_measured.all() else {"npd": special.ndtri(pd_)},
        **{"imputed": imputed} if problem.family.censored.any() else {},
    )
    return fit.predictions.join(table.loc[:, "ppred":])


def _completed(problem: Problem, phi: Array, generator: np.random.Generator) -> Problem:
    """As if values drawn at phi[subject, parameter] had been measured, and none were censored."""
    outputs, family = outputs_at(problem.records, phi[None]), problem.family
    (drawn,) = family.sample(outputs, family.normal_scores(outputs, generator))
    measured = family._replace(gaussian=family.gaussian.measuring(drawn))
    return replace(problem, records=problem.records._replace(family=measured))


def _simulated(
    problem: Problem, draws: Draws, conditional: Array, generator: np.random.Generator
) -> Array:
    """ppred, pwres, pd and npde."""
    rows, outputs = draws.batch.rows, draws.outputs
    is_measured, found = problem.is_measured[rows], np.empty((3, outputs.sd.shape[1]))
    if is_measured.any():
        found = _decorrelated(problem, draws, generator)
    if not is_measured.all():
        alone, given = predictive_scores(problem, draws, conditional, generator)
        with np.errstate(all="ignore"):
            spread = np.sqrt(outputs.mean.var(axis=0) + (outputs.sd**2).mean(axis=0))
            pearson = (problem.family.observed[rows] - outputs.mean.mean(axis=0)) / spread
        # The time of an event's row is itself the outcome, and loglik(...) has no mean.
        is_usual = [
            x.can_be_drawn and not (x.event and x.event.has_times)
            for x in problem.specification.outputs
        ]
        pearson[~np.array(is_usual)[problem.observations.output_of[rows]]] = np.nan
        found = np.where(is_measured, found, [pearson, special.ndtr(alone), given])
    ppred = np.where(problem.family.counted[rows], outputs.prediction.mean(axis=0), np.nan)
    return np.vstack([ppred, np.where(problem.has_residual[rows], found, np.nan)])


def _decorrelated(problem: Problem, draws: Draws, generator: np.random.Generator) -> Array:
    """pwres, pd and npde. One half of the draws gives the moments, the other the ranks.

    The error's variance is added exactly, so the covariance is invertible however many
    observations a subject has. The ranks are then uniform whatever its Monte Carlo error.
    """
    half, records = len(draws.phi) // 2, draws.batch.records
    times = problem.table.role("time")[problem.observations.rows[draws.batch.rows]]
    means, reference = draws.outputs.mean[:half], draws.observed[half:]
    centre, noise = means.mean(axis=0), (draws.outputs.sd[:half] ** 2).mean(axis=0)
    if problem.specification.is_markov:  # An error then enters the means that follow it.
        means, noise = draws.observed[:half], noise / half
    values = np.vstack([problem.family.observed[draws.batch.rows], reference])
    # A value that the model leaves no doubt about, as before the first dose, has no residual.
    decorrelated, varies = np.full_like(values, np.nan), np.isfinite(centre) & (noise > 0)
    varies &= problem.is_measured[draws.batch.rows] & records.family.counted
    for first, last in pairwise(records.first):
        rows = first + np.argsort(times[first:last], kind="stable")
        rows = rows[varies[rows] & np.isfinite(values[:, rows]).all(axis=0)]
        deviations = means[:, rows] - centre[rows]
        root = np.linalg.cholesky(deviations.T @ deviations / (half - 1) + np.diag(noise[rows]))
        centred = (values[:, rows] - centre[rows]).T
        decorrelated[:, rows] = linalg.solve_triangular(root, centred, lower=True).T

    def share_below(table: Array) -> Array:
        # A uniform place within the rank keeps npde finite and free of ties.
        ranks = (table[1:] < table[0]).sum(axis=0) + generator.random(len(centre))
        return np.where(np.isnan(decorrelated[0]), np.nan, ranks / len(table))

    return np.stack(
        [decorrelated[0], share_below(values), special.ndtri(share_below(decorrelated))]
    )


def _conditional_weighted(fit: Evaluation, problem: Problem) -> Array:
    """Hooker, Staatz and Karlsson (2007), with the symmetric root that NONMEM takes."""
    linear = Linearisation(problem, values_of(fit), phi_of(fit, "ipred"))
    cwres = np.full_like(linear.residuals, np.nan)
    is_usable = np.isfinite(linear.residuals) & problem.family.gaussian.is_used
    for first, last in pairwise(problem.observations.first):
        rows = first + np.flatnonzero(is_usable[first:last])
        sd, loadings = linear.sd[rows], linear.loadings[rows]
        # The root of V = A A' comes from A itself, which loses half as many digits.
        axes, sizes, _ = np.linalg.svd(
            sd[:, None] * np.hstack([loadings, np.eye(len(sd))]), full_matrices=False
        )
        cwres[rows] = axes @ (axes.T @ (sd * linear.residuals[rows]) / sizes)
    return cwres


def npde_tests(table: pd.DataFrame) -> pd.DataFrame:
    """Tests whether the npde have mean 0, variance 1 and a normal shape, for each output alone.

    Args:
        table: The result of `residuals`.

    Examples:
        >>> list(sk.npde_tests(sk.residuals(fit)).index)
        ['mean', 'variance', 'normality', 'overall']
    """
    if not isinstance(table, pd.DataFrame) or "npde" not in table or table.empty:
        raise SaemkitError("Pass the table that sk.residuals gives.")
    tests = {
        name: _tests(rows["npde"].dropna().to_numpy())
        for name, rows in by_output(table).items()
        if not name or rows["npde"].notna().any()
    }
    return tests[""] if "" in tests else pd.concat(tests, names=["output", None])


def _tests(npde: Array) -> pd.DataFrame:
    from scipy import stats  # Slow to import.

    if len(npde) < 3:
        raise SaemkitError("The npde tests need three rows or more of each output.")
    freedom, variance = len(npde) - 1, npde.var(ddof=1)
    tails = [tail(freedom, freedom * variance) for tail in (special.chdtr, special.chdtrc)]
    few = len(npde) <= _MOST_FOR_SHAPIRO
    shape = stats.shapiro(npde) if few else stats.normaltest(npde)
    rows = {
        "mean": ("t test", npde.mean(), stats.ttest_1samp(npde, 0).pvalue),
        "variance": ("chi-square", variance, 2 * min(tails)),
        "normality": ("Shapiro-Wilk" if few else "D'Agostino", shape.statistic, shape.pvalue),
    }
    rows["overall"] = ("Bonferroni", np.nan, min(1.0, 3 * min(row[2] for row in rows.values())))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["test", "value", "p"])
