import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saemkit as sk
from support import linear
from support.cases import ORAL


def design(**columns):
    return sk.read_data(pd.DataFrame({"id": 1, **columns}), dv=False)


def test_simulated_data_have_the_models_moments():
    rows = pd.DataFrame({"t": [0.0, 1, 4], "x": 2.0})
    trial = sk.simulate(linear.MODEL, design(**rows), linear.TRUTH, replicates=20_000)
    mean, variance = linear.moments(rows, linear.TRUTH)
    y = trial.observations["dv"].to_numpy().reshape(-1, 3)
    whitened = np.linalg.solve(np.linalg.cholesky(variance), (y - mean).T)
    assert np.abs(whitened.mean(axis=1)).max() < 4 / np.sqrt(20_000)
    assert np.abs(np.cov(whitened) - np.eye(3)).max() < 6 / np.sqrt(20_000)
    assert len(trial.subjects) == 20_000
    assert "Simulated" in trial.summary()


@pytest.mark.parametrize(
    ("error", "values", "law"),
    [
        ("combined", {"sigma_add": 1, "sigma_prop": 0.2}, stats.norm(10, 3)),
        ("combined2", {"sigma_add": 1.5, "sigma_prop": 0.2}, stats.norm(10, 2.5)),
        ("exponential", {"sigma_add": 0.5}, stats.lognorm(0.5, scale=10)),
    ],
)
def test_simulation_uses_the_error_model(error, values, law):
    model = sk.Model("y = a", {"a": sk.Normal(10, iiv=False)}, error)
    trial = sk.simulate(model, design(t=np.arange(5000)), values)
    assert stats.kstest(trial.observations["dv"], law.cdf).pvalue > 0.001


def test_a_fit_simulates_on_its_own_design_and_repeats_with_its_seed(fit, data):
    trial = sk.simulate(fit, seed=4)
    assert trial.table[["Id", "Time", "Dose"]].equals(data.table[["Id", "Time", "Dose"]])
    assert trial == sk.simulate(fit, seed=4) != sk.simulate(fit, seed=5)


def test_uncertainty_adds_the_estimates_own_variance(fit):
    crowd = pd.DataFrame({"id": range(400), "t": 1, "Dose": 300, "Weight": 70})
    table = sk.simulate(fit, sk.read_data(crowd, dv=False), replicates=500, uncertainty=True).table
    logs = np.log(table["true(ka)"]).groupby(table["replicate"])
    values, se = fit.estimates, fit.se
    expected = np.sqrt((se["ka"] / values["ka"]) ** 2 + values["omega2(ka)"] / 400)
    assert logs.mean().std() == pytest.approx(expected, rel=0.12)
    assert logs.var().std() == pytest.approx(se["omega2(ka)"], rel=0.15)


def test_uncertainty_copes_with_a_correlation_of_one(model, data):
    fit = sk.fit(sk.Model(ORAL, model.parameters, correlated=[("V", "CL")]), data)
    table = sk.simulate(fit, replicates=200, uncertainty=True).table
    assert np.log(table["true(V)"]).std() < 0.2


def test_a_model_without_its_variances_cannot_be_simulated(model, data):
    with pytest.raises(sk.ModelError, match=r"no value for omega2\(ka\).*sigma_add"):
        sk.simulate(model, data)
