"""The likelihood of events, against closed forms and SciPy's quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import saemkit as sk
from support.outcomes import WEIBULL, free, loglik, table

BOLUS = "ddt[c] = -k * c\n"


@pytest.mark.parametrize("shape", [0.1, 0.3, 0.7, 1, 1.3, 4])
@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
def test_a_weibull_hazard_is_integrated_from_0_or_from_a_late_entry(shape, unit):
    entries, ends = unit * np.array([[0, 0, 0, 2, 5], [0.003, 4, 11, 9, 5.001]])
    events = np.array([1, 1, 0, 1, 0])
    rows = np.c_[entries, ends].ravel(), np.c_[0 * events, events].ravel()
    data = table(ID=np.repeat(range(5), 2), TIME=rows[0], DV=rows[1])
    law = stats.weibull_min(shape, scale=7 * unit)
    expected = np.where(events, law.logpdf(ends), law.logsf(ends)) - law.logsf(entries)
    found = loglik(f"y = event({WEIBULL})", data, Te=7 * unit, shape=shape)
    assert found == pytest.approx(expected, abs=5e-6, rel=1e-6)


def test_each_kind_of_row_adds_what_the_manual_says():
    times, hazard, gained = [1, 3, 4, 8], 0.2 * np.array([3, 4, 8]), 0.1 * np.diff([1, 9, 16, 64])
    for flags, y, terms in [
        ("", [0, 0, 1], np.log(hazard) * [0, 0, 1] - gained),
        (", repeated=True", [1, 1, 0], np.log(hazard) * [1, 1, 0] - gained),
        (", interval=True", [0, 0, 1], [*-gained[:2], np.log(1 - np.exp(-gained[2]))]),
        (", True, True", [2, 0, 5], stats.poisson.logpmf([2, 0, 5], gained)),
    ]:
        found = loglik(f"y = event(a * t{flags})", table(TIME=times, DV=[0, *y]), a=0.2)
        assert found == pytest.approx(sum(terms), abs=1e-7)


def test_a_brief_window_of_risk_is_not_stepped_over():
    data = table(TIME=[0, 1000], DV=0)
    found = loglik("y = event(a if 500 < t < 500.1 else 1e-4)", data, a=3)
    assert found == pytest.approx(-0.3 - 1e-4 * 999.9, abs=1e-6)


@pytest.mark.parametrize(("carry", "held"), [("forward", [1, 2]), ("backward", [2, 9])])
def test_the_hazard_at_an_event_has_the_covariate_that_held_up_to_it(carry, held):
    rows = pd.DataFrame({"ID": 1, "TIME": [0, 2, 5], "DV": [0, 0, 1], "X": [1, 2, 9]})
    found = loglik("y = event(a * X)", sk.read_data(rows, carry=carry), a=0.1)
    assert found == pytest.approx(np.log(0.1 * held[1]) - 0.1 * np.dot([2, 3], held))


def test_the_integral_runs_on_across_steady_states_and_resets():
    columns = ["TIME", "EVID", "AMT", "SS", "II", "DV"]
    rows = [(0, 1, 10, 1, 12, None), (0, 0, 0, 0, 0, 0), (30, 1, 20, 1, 8, None)]
    rows += [(35, 1, 5, 2, 6, None), (40, 4, 7, 0, 0, None), (47, 0, 0, 0, 0, 1)]
    data = sk.read_data(pd.DataFrame(rows, columns=columns).assign(ID=1))

    def hazard(t):
        def settled(amount, time, every):
            return amount * np.exp(-0.2 * (t - time)) / (1 - np.exp(-0.2 * every))

        c = settled(10, 0, 12) if t < 30 else settled(20, 30, 8) + settled(5, 35, 6) * (t >= 35)
        return 0.01 * t**-0.5 * np.exp(0.1 * (c if t < 40 else 7 * np.exp(-0.2 * (t - 40))))

    whole = sum(integrate.quad(hazard, *x)[0] for x in [(0, 30), (30, 35), (35, 40), (40, 47)])
    found = loglik(f"{BOLUS}y = event(0.01 * t**-0.5 * exp(b * c))", data, k=0.2, b=0.1)
    assert found == pytest.approx(np.log(hazard(47)) - whole, abs=5e-6)


def test_a_follow_up_may_open_after_other_rows_and_again_in_a_new_period():
    rows = {"OCC": [1, 1, 1, 2, 2], "TIME": [-7, 0, 4, 0, 9], "DV": [1.5, 0, 1, 0, 0]}
    data = table(**rows, DVID=["x", *"eeee"])
    text = f'y["x"] = Te / 5\ny["e"] = event({WEIBULL})'
    law = stats.weibull_min(0.6, scale=5)
    found = loglik(text, data, Te=5, shape=0.6, **{"sigma_add(x)": 1})
    assert found == pytest.approx(stats.norm.logpdf(0.5) + law.logpdf(4) + law.logsf(9), abs=5e-6)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "values", "law"),
    [
        ("exponential", {}, stats.expon(scale=6)),
        ("weibull", {"shape": 0.4}, stats.weibull_min(0.4, scale=6)),
        ("gompertz", {"growth": 0.25}, stats.gompertz(1 / (6 * 0.25), scale=4)),
        ("log-logistic", {"shape": 2.5}, stats.fisk(2.5, scale=6)),
    ],
)
def test_the_librarys_hazards_give_scipys_likelihood_and_times(name, values, law):
    model = sk.library.hazard(name).with_initial(values | {"Te": 6})
    rows = sk.simulate(model, sk.regimen([], [0, 10], subjects=2000)).observations.iloc[1::2]
    times = rows["time"][rows["dv"] == 1]
    assert stats.kstest(times, lambda t: law.cdf(t) / law.cdf(10)).pvalue > 0.001
    assert stats.binomtest(len(times), 2000, law.cdf(10)).pvalue > 0.001
    assert (rows["time"][rows["dv"] == 0] == 10).all()
    found = sk.evaluate(model, table(TIME=[0, 3], DV=[0, 1])).loglik
    assert found == pytest.approx(law.logpdf(3), abs=5e-6)


def test_simulated_events_fall_in_windows_far_finer_than_the_first_grid():
    model = sk.Model("y = event(a * (t % 1 < 0.1), repeated=True)", {"a": free(0.5)})
    rows = sk.simulate(model, sk.regimen([], [0, 300], subjects=20)).observations
    times = rows["time"][rows["dv"] == 1]
    assert (times % 1 < 0.101).mean() > 0.99
    assert abs(len(times) - 300) < 4 * np.sqrt(300)


def test_an_event_that_cut_a_follow_up_short_does_not_shorten_simulated_follow_ups():
    model = sk.library.hazard("exponential").with_initial({"Te": 10})
    ends = np.random.default_rng(0).uniform(5, 20, 1500)
    design = pd.DataFrame({"ID": np.repeat(range(1500), 2), "TIME": np.c_[0 * ends, ends].ravel()})
    once = sk.simulate(model, sk.read_data(design, dv=False))
    twice = sk.simulate(model, once, seed=2)
    expected = stats.expon.cdf(ends, scale=10).mean()
    assert stats.binomtest(int(twice.table["DV"].sum()), 1500, expected).pvalue > 0.001
    assert (twice.table["TIME"].to_numpy()[1::2] <= ends)[once.table["DV"][1::2] == 0].all()
    assert "drawn from the other subjects'" in " ".join(twice.notes)
