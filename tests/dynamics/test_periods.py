"""Differential equations whose parameters change between occasions."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import saemkit as sk
from saemkit.results._result import problem_of
from saemkit.simulation._curves import curve
from support.occasions import CROSSOVER, crossover_frame

SYSTEM = """
ddt[depot] = -ka * depot
ddt[central] = ka * depot - {loss}
lag[depot] = Tlag
bioav[depot] = F
y = central / 10
"""
PARAMETERS = {
    "ka": sk.LogNormal(0.5, iiv=False),
    "k": sk.LogNormal(0.08, iov=True),
    "Tlag": sk.LogNormal(3, iiv=False, iov=True),
    "F": sk.LogNormal(1, iiv=False, iov=True),
}
VALUES = {"omega2(k)": 0.1, "gamma2(k)": 0.05, "gamma2(Tlag)": 0.03, "gamma2(F)": 0.1}
VALUES |= {"sigma_add": 0.2}
LOSSES = {
    "k * central": lambda x: x,
    "k * central / (1 + central / 300)": lambda x: x / (1 + x / 300),
}
TIMES, STARTS = np.array([5, 10, 13, 16, 21, 24, 29, 34, 36, 41, 50.0]), [0, 13, 24]


def design(subjects=1):
    """Four doses from one row. The second is still waiting when its occasion ends."""
    rows = [(0, 1, 100, 3, 12), *((t, np.searchsorted(STARTS, t, "right"), 0, 0, 0) for t in TIMES)]
    table = pd.DataFrame(rows, columns=["TIME", "OCC", "AMT", "ADDL", "II"])
    return sk.read_data(pd.concat(table.assign(ID=k) for k in range(subjects)), dv=False)


def by_scipy(loss, k, lag, share, times=TIMES):
    """Each argument has a value for each of the three occasions."""
    doses = {12 * n + lag[own]: 100 * share[own] for n, own in enumerate([0, 0, 2, 2])}
    state, found = np.zeros(2), {0: 0}
    for start, end in pairwise(sorted({*STARTS, *times, *doses})):
        rate = k[np.searchsorted(STARTS, start, "right") - 1]

        def slopes(_, x, rate=rate):
            return -0.5 * x[0], 0.5 * x[0] - rate * loss(x[1])

        state[0] += doses.get(start, 0)
        state = integrate.solve_ivp(slopes, (start, end), state, rtol=1e-10, atol=1e-12).y[:, -1]
        found[end] = state[1] / 10
    return np.array([found[t] for t in times])


@pytest.mark.parametrize("loss", LOSSES)
def test_amounts_carry_over_and_each_dose_keeps_its_own_occasions_lag(loss):
    model = sk.Model(SYSTEM.format(loss=loss), PARAMETERS, initial=VALUES)
    trial = sk.simulate(model, design())
    rows = trial.table.dropna(subset="DV")
    own = rows.groupby("OCC")[["true(k)", "true(Tlag)", "true(F)"]].first().to_numpy().T
    assert rows["true(y)"].tolist() == pytest.approx(by_scipy(LOSSES[loss], *own), rel=1e-4)
    assert "the amounts carry over" in trial.summary()

    found = sk.evaluate(model, trial)
    lines = curve(found, 0, 0, ["ipred"]).iloc[5::25]
    modes = found.individual[["k", "Tlag", "F"]].to_numpy().T
    expected = by_scipy(LOSSES[loss], *modes, lines["time"])
    assert lines["ipred"].tolist() == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_with_carry_over_the_modes_and_likelihood_are_right():
    """Without a lag the predictions are a sum over doses, and linear in each F."""
    parameters = {"F": sk.Normal(1, iov=True), "k": sk.LogNormal(0.08, iiv=False)}
    model = sk.Model("ddt[x] = -k * x\nbioav[x] = F\ny = x / 10", parameters)
    values = {"omega2(F)": 0.04, "gamma2(F)": 0.02, "sigma_add": 0.3}
    trial = sk.simulate(model, design(30), values)
    fit = sk.fit(model, trial)
    y = trial.observations["dv"].to_numpy().reshape(30, -1)

    def parts(typical, k, between, within, sd):
        since = TIMES[:, None] - 12 * np.arange(4)
        loadings = np.where(since > 0, 10 * np.exp(-k * since), 0) @ np.eye(3)[[0, 0, 2, 2]]
        prior = between + within * np.eye(3)
        variance = loadings @ prior @ loadings.T + sd**2 * np.eye(len(TIMES))
        return y - typical * loadings.sum(axis=1), variance, prior @ loadings.T

    def deviance(logs):
        gaps, variance, _ = parts(*np.exp(logs))
        squares = np.sum(gaps.T * np.linalg.solve(variance, gaps.T))
        return squares + 30 * np.linalg.slogdet(2 * np.pi * variance)[1]

    logs = np.log(fit.estimates.to_numpy())
    assert -2 * fit.loglik == pytest.approx(deviance(logs), abs=1e-3)
    assert deviance(logs) < optimize.minimize(deviance, logs).fun + 0.02
    gaps, variance, reach = parts(*fit.estimates)
    modes = fit.estimates["F"] + (reach @ np.linalg.solve(variance, gaps.T)).T
    assert fit.individual["F"].tolist() == pytest.approx(modes.ravel(), abs=1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("layout", "solver"), [("restart", "auto"), ("4", "explicit"), ("3", "auto")]
)
def test_every_kind_of_washout_gives_the_closed_forms_fit(layout, solver):
    frame = crossover_frame().query("ID <= 10").assign(EVID=0)
    closed = sk.fit(CROSSOVER, sk.read_data(frame))
    doses = frame.drop_duplicates(["ID", "OCC"]).assign(TIME=0, DV=np.nan, AMT=4, EVID=1)
    parts = [doses.assign(EVID=4) if layout == "4" else doses, frame]
    if layout == "3":  # The reset closes the earlier occasion, by its label.
        parts.append(doses.query("OCC == 1").assign(TIME=25, AMT=0, EVID=3))
    rows = pd.concat(parts).sort_values(["ID", "OCC", "TIME"])
    rows["TIME"] += 25 * (rows["OCC"] - 1) * (layout != "restart")
    equations = "ddt[gut] = -ka * gut\nddt[C] = ka * gut / V - 4 / (AUC * V) * C\ny = C"
    model = sk.Model(equations, CROSSOVER.parameters, "proportional", solver=solver)
    fit = sk.fit(model.with_initial({"ka": 2}), sk.read_data(rows))
    assert "washout" in fit.data.summary()
    assert "carry over" not in fit.data.summary()
    assert problem_of(fit).records.histories["washout"].all()
    assert fit.loglik == pytest.approx(closed.loglik, abs=0.03)
    assert ((fit.estimates - closed.estimates).abs() < 0.15 * closed.se).all()
    same = sk.evaluate(model, fit.data, closed.estimates).individual
    assert same.to_numpy() == pytest.approx(closed.individual.to_numpy(), rel=1e-3, abs=1e-4)
