"""The ways in which the cost of a fit is kept in step with the occasions."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy import optimize, stats

import saemkit as sk
from support.occasions import CROSSOVER, two_level_quadrature

TIMES = np.array([1.0, 8.0])
VALUES = {"omega2(V)": 0.1, "gamma2(k)": 0.3, "sigma_prop": 0.15}
PARAMETERS = {"V": sk.LogNormal(10), "k": sk.LogNormal(0.2, iiv=False, iov=True)}
HIGHEST = 0.2 * np.exp(0.75 * np.sqrt(0.3))  # It falls between two cells of the quadrature.
FORMS = {
    "closed": "y = 100 / V * exp(-k * t)",
    "system": "ddt[x] = -k * x\ny = x / V",
    # Beyond it the solver fails, which must cost the other occasions nothing.
    "failing": f"ddt[x] = -k * x * (1 + 1e-12 * x * sqrt({HIGHEST} - k))\ny = x / V",
}


def periods(count, subjects, times=TIMES, doses=()):
    return sk.periods([sk.regimen(list(doses), list(times), subjects=subjects)] * count)


def day_by_day(design):
    table = design.table
    table["TIME"] += 24 * (table["OCCASION"].astype(int) - 1)
    return sk.read_data(table, dv=False)


def sparse_log_likelihoods(trial, highest=np.inf):
    def part(y, eta, kappa):
        k = 0.2 * np.exp(kappa)
        mean = 10 * np.exp(-eta - k * TIMES[:, None, None])
        y, density = y[:, :, None, None], stats.norm(mean, 0.15 * mean)
        terms = density.logpdf(y)
        return np.where(k < highest, terms.sum(axis=1), -np.inf)

    observed = trial.observations["dv"].to_numpy().reshape(len(trial.subjects), -1, len(TIMES))
    return np.array([two_level_quadrature(lambda *x, y=y: part(y, *x), 0.1, 0.3) for y in observed])


@pytest.mark.sweep
@pytest.mark.parametrize("form", FORMS)
def test_the_likelihood_of_twenty_sparse_occasions_matches_quadrature(form):
    model = sk.Model(FORMS[form], PARAMETERS, "proportional")
    doses = [sk.Dose(100)] * bool(model.states)
    source = sk.Model(FORMS["system" if doses else "closed"], PARAMETERS, "proportional")
    trial = sk.simulate(source, periods(20, 4, doses=doses), VALUES | {"gamma2(k)": 0.04})
    with pytest.warns(sk.FitWarning, match="model fails") if form == "failing" else nullcontext():
        found = sk.evaluate(model, trial, VALUES).likelihood()
    expected = sparse_log_likelihoods(trial, HIGHEST if form == "failing" else np.inf)
    assert found.se < 0.02
    assert found.loglik == pytest.approx(expected.sum(), abs=4 * found.se)


@pytest.mark.long
def test_the_error_of_nested_samples_is_stated_truly():
    model = sk.Model(FORMS["closed"], PARAMETERS, "proportional")
    trial = sk.simulate(model, periods(12, 6), VALUES)
    expected = sparse_log_likelihoods(trial).sum()
    found = [sk.evaluate(model, trial, VALUES, seed=seed).likelihood() for seed in range(40)]
    scores = np.array([(x.loglik - expected) / x.se for x in found])
    assert abs(scores.mean()) < 4 / np.sqrt(len(scores))
    assert 0.6 < scores.std() < 1.6


def test_sixty_kappas_with_sparse_data_need_few_samples_and_are_recovered():
    typical = {"V": 0.48, "ka": 1.48, "AUC": 100}
    parameters = {name: sk.LogNormal(x, iov=True) for name, x in typical.items()}
    model = sk.Model(CROSSOVER.equations, parameters, "proportional")
    values = {f"{kind}({name})": 0.04 for kind in ("omega2", "gamma2") for name in typical}
    truth = typical | values | {"sigma_prop": 0.1}
    fit = sk.fit(model, sk.simulate(model, periods(20, 8, [0.5, 1, 4, 24]), truth))
    assert fit.likelihood().trace["samples"].iloc[-1] < 50_000
    for name in *typical, "gamma2(V)", "gamma2(ka)", "gamma2(AUC)", "sigma_prop":
        assert fit.estimates[name] == pytest.approx(truth[name], abs=4 * fit.se[name])


def test_with_long_carry_over_saem_alone_nears_the_closed_forms_maximum():
    """The predictions are linear in each day's F. Subjects take turns to be differentiated."""
    parameters = {"F": sk.Normal(1, iov=True), "k": sk.LogNormal(0.04, iiv=False)}
    model = sk.Model("ddt[x] = -k * x\nbioav[x] = F\ny = x / 10", parameters)
    values = {"omega2(F)": 0.04, "gamma2(F)": 0.02, "sigma_add": 0.3}
    trial = sk.simulate(model, day_by_day(periods(15, 25, doses=[sk.Dose(100)])), values)
    y, times = (trial.observations[x].to_numpy().reshape(25, -1) for x in ("dv", "time"))
    since = times[0, :, None] - 24 * np.arange(15)

    def deviance(logs):
        typical, k, between, within, sd = np.exp(logs)
        loadings = np.where(since > 0, 10 * np.exp(-k * since), 0)
        variance = loadings @ (between + within * np.eye(15)) @ loadings.T
        variance += sd**2 * np.eye(len(since))
        return -2 * stats.multivariate_normal(typical * loadings.sum(1), variance).logpdf(y).sum()

    fit = sk.fit(model, trial)
    logs = np.log(fit.estimates.to_numpy())
    lowest = optimize.minimize(deviance, logs).fun
    assert -2 * fit.loglik == pytest.approx(deviance(logs), abs=1e-3)
    assert deviance(logs) < lowest + 0.02

    schedule = [(None, 0), (200, 1)]
    alone = sk.saem(
        model, trial, settings=sk.Settings(schedule=schedule, newton_steps=0, tolerance=1)
    )
    assert deviance(np.log(alone.estimates.to_numpy())) < lowest + 0.3
