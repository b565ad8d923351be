"""Models with doses, against NONMEM, Monolix and the exact maxima."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saemkit as sk
from support import warfarin
from support.calculus import derivatives
from support.cases import DOSED, NODES, exact, keys, log_normal, shared_file

EVENTS = """
ddt[depot] = -ka * depot
ddt[central] = ka * depot - CL / V * central
lag[central] = lagt
bioav[central] = bioav
dur[central] = dur2
rate[central] = rat2
y = 1000 * central / V
"""
WARFARIN = """
ddt[transit] = -ktr * transit
ddt[depot] = ktr * transit - ka * depot
ddt[central] = ka * depot - cl * cp
ddt[R] = kout * e0 * (1 - emax * cp / (ec50 + cp)) - kout * R
init[R] = e0
cp = central / v
y["cp"] = cp
y["pca"] = R
"""


@pytest.mark.parametrize("method", ["exact", "explicit", "stiff"])
def test_predictions_match_nonmem_on_54_dosing_histories(method):
    data = sk.read_data(shared_file("data/dosing_events.csv"), dv="cp")
    found = sk.predict(sk.Model(EVENTS, log_normal(ka=1.5, CL=1.1, V=20), solver=method), data)
    found = found[data.table["trusted"][found.index] == 1]
    assert found["id"].nunique() == 54
    assert found["pred"].tolist() == pytest.approx(found["dv"].tolist(), rel=1e-4, abs=1e-4)


def test_predictions_and_residuals_match_nonmems_phenobarbital_table():
    values = {"CL": 0.004696, "V": 0.984, "apgar": 0.159, "sigma_prop": np.sqrt(0.01324)}
    values |= {"omega2(CL)": 0.0294, "omega2(V)": 0.0279}
    data = sk.read_data(shared_file("data/phenobarbital.dta"))
    ours = sk.residuals(sk.evaluate(DOSED["phenobarbital"].model, data, values))
    theirs = pd.read_csv(shared_file("data/phenobarbital_nonmem_table.csv")).loc[ours.index]
    # NONMEM's estimates are known here to three or four digits.
    assert ours["pred"].tolist() == pytest.approx(theirs["PRED"].tolist(), rel=1e-3)
    assert ours["ipred"].tolist() == pytest.approx(theirs["IPRED"].tolist(), rel=1e-3)
    assert ours["cwres"].tolist() == pytest.approx(theirs["CWRES"].tolist(), abs=0.005)
    assert ours["tad"].tolist() == pytest.approx(theirs["TAD"].tolist(), abs=1e-6)


@pytest.mark.parametrize("key", keys(DOSED))
def test_the_quadrature_agrees_with_the_reference(key):
    found = DOSED[key].score(exact(key)["estimates"], nodes=NODES[key])
    assert found == pytest.approx(exact(key)["m2ll"], abs=0.02)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("key", keys(DOSED))
def test_default_settings_reach_the_exact_maximum(key, seed):
    fit = sk.fit(DOSED[key].model, DOSED[key].data, seed=seed)
    score = DOSED[key].score(fit.estimates, nodes=NODES[key])
    assert fit.converged
    assert score == pytest.approx(exact(key)["m2ll"], abs=0.3)
    assert -2 * fit.loglik == pytest.approx(score, abs=0.05)


@pytest.mark.long
def test_the_simulated_saturable_study_has_the_quadratures_likelihood_and_beats_its_truth():
    case, data = DOSED["hydroxyurea"], sk.datasets.hydroxyurea()
    truth = {"V": 12.2, "ka": 2.72, "km": 0.37, "Vm": 0.082, "sigma_add": 0.1}
    truth |= {f"omega2({name})": 0.04 for name in case.model.parameters}
    fit = sk.fit(case.model.with_fixed({"km": 0.37}), data)
    reached, true = (case.score(x, data.table, nodes=7) for x in (fit.estimates, truth))
    assert -2 * fit.loglik == pytest.approx(reached, abs=0.05)
    assert 0 < true - reached < stats.chi2.isf(0.001, fit.n_estimated)


def test_warfarin_with_a_lag_fits_as_well_as_in_monolix():
    table = sk.read_data(shared_file("data/warfarin.csv")).table
    model = sk.library.pk(lag=True).with_initial({"Tlag": 1, "ka": 1, "V": 10, "CL": 0.1})
    fit = sk.fit(model, sk.read_data(table[table["dvid"] != "2"]))
    monolix = {"Tlag": 0.764, "ka": 1.456, "V": 7.96, "CL": 0.1325}
    monolix |= {"sigma_add": 0.247, "sigma_prop": 0.0503}
    assert 657.36 - 2 < -2 * fit.loglik < 657.36 + 1
    for name, value in monolix.items():
        assert fit.estimates[name] == pytest.approx(value, abs=fit.se[name])


# emax ends at 1. Whether the data would put it beyond is so close that processors disagree.
@pytest.mark.filterwarnings("ignore:emax is held back")
@pytest.mark.long
def test_warfarin_with_its_response_agrees_with_monolix_and_an_independent_hessian():
    parameters = log_normal(ktr=1, ka=1, cl=0.1, v=10, ec50=0.5, kout=0.05, e0=100)
    parameters["emax"] = sk.LogitNormal(0.8)
    model = sk.Model(WARFARIN, parameters, {"cp": "combined2", "pca": "constant"})
    fit = sk.fit(model, sk.read_data(path := shared_file("data/warfarin_pkpd.csv")))
    estimates, errors = fit.estimates.to_dict(), fit.se.dropna()
    monolix = {"cl": (0.1345, 0.007), "v": (7.73, 0.34), "ec50": (1.08, 0.096)}
    monolix |= {"kout": (0.0530, 0.0014), "e0": (96.7, 1.1)}
    for name, (value, se) in monolix.items():
        assert estimates[name] == pytest.approx(value, abs=2 * se)

    generator, deviance, hessian = np.random.default_rng(0), 0, 0
    for _, rows in pd.read_csv(path).groupby("id"):
        subject = warfarin.Subject(rows, estimates, generator)
        deviance += subject.deviance(estimates)
        hessian += derivatives(subject.deviance, estimates, errors / 30)[1]
    assert len(errors) == 17
    assert -2 * fit.loglik == pytest.approx(deviance, abs=0.1)
    assert errors.tolist() == pytest.approx(np.sqrt(np.diag(np.linalg.inv(hessian / 2))), rel=0.05)


def test_the_bundled_phenobarbital_data_are_nonmems():
    ours, theirs = sk.datasets.phenobarbital(), sk.read_data(shared_file("data/phenobarbital.csv"))
    assert (ours.observations["id"] == theirs.observations["id"]).all()
    assert np.allclose(ours.observations[["time", "dv"]], theirs.observations[["time", "dv"]])
