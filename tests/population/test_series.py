"""Autocorrelated residuals and hidden Markov models, against closed forms and sums over paths."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import saemkit as sk
from support.calculus import assert_within
from support.populations import assert_at_minimum, data_of, gaussian_deviance, simulated

LINE = sk.Model("y = a + b * t", {"a": sk.Normal(5), "b": sk.Normal(1, iiv=False)}, "ar1")
TRUTH = {"a": 10, "b": 2, "omega2(a)": 4, "sigma_add": 1.0, "sigma_tau": 1.5}
TIMES = [{"t": np.sort(x)} for x in np.random.default_rng(1).uniform(0, 10, (40, 10))]


def correlations(t, tau):
    return np.exp(-np.abs(t - t[:, None]) / tau)


def moments(rows, v=TRUTH):
    within = v["sigma_add"] ** 2 * correlations(rows["t"], v["sigma_tau"])
    return v["a"] + v["b"] * rows["t"], v["omega2(a)"] + within


FRAME, SUBJECTS = simulated(TIMES, moments)


@cache
def line_fit():
    return sk.fit(LINE, data_of(FRAME))


def test_autocorrelation_matches_a_linear_mixed_model():
    fit = line_fit()
    assert_at_minimum(
        fit, lambda v: gaussian_deviance(SUBJECTS, lambda x: moments(x, v)), fit.estimates
    )
    assert_within(fit.with_information("linearisation").se, fit.se, fit.se, 0.3)
    assert (
        "mixture"
        in sk.likelihood_ratio(sk.fit(LINE.with_error("constant"), fit.data), fit).distribution
    )
    shuffled = sk.evaluate(fit, data_of(FRAME.sort_values("t")))
    assert shuffled.loglik == pytest.approx(fit.loglik, abs=0.02)


@pytest.mark.parametrize(
    "error", ["combined", "proportional", "exponential", "power", "sigma_add * sqrt(f)"]
)
def test_any_error_can_be_autocorrelated(error):
    model = sk.Model("y = 10 + b * t", {"b": sk.Normal(2, iiv=False)}, f"ar1({error})")
    known = {"sigma_add": 0.4, "sigma_prop": 0.05, "sigma_power": 0.8, "sigma_tau": 2.0}
    values = {k: x for k, x in known.items() if k in str(model)}
    exact = 0.0
    for rows in SUBJECTS:
        f, y = 10 + 2 * rows["t"], rows["y"]
        sds = {"combined": 0.4 + 0.05 * f, "proportional": 0.05 * f, "power": 0.4 + 0.05 * f**0.8}
        sd = sds.get(error, 0.4 * np.sqrt(f))
        if error == "exponential":
            f, y, sd, exact = np.log(f), np.log(y), 0.4 + 0 * f, exact - np.log(y).sum()
        exact += stats.multivariate_normal.logpdf(
            y, f, np.outer(sd, sd) * correlations(rows["t"], 2)
        )
    assert sk.evaluate(model, data_of(FRAME), values).loglik == pytest.approx(exact, rel=1e-9)


def test_simulated_residuals_have_the_correlation_and_start_afresh_with_time():
    design = pd.DataFrame({"id": 1, "time": [0, 0.5, 2, 1, 3], "occ": [1, 1, 1, 2, 2]})
    trial = sk.simulate(LINE, sk.read_data(design, dv=False), TRUTH, replicates=20_000).table
    errors = (trial["DV"] - trial["true(y)"]).to_numpy().reshape(-1, 5)
    same = design["occ"].to_numpy() == design[["occ"]].to_numpy()
    assert np.cov(errors.T) == pytest.approx(
        same * correlations(design["time"].to_numpy(), 1.5), abs=0.04
    )


def test_residuals_are_independent_only_if_the_autocorrelation_is_modelled():
    def lagged(fit, kind):
        table = sk.residuals(fit)
        return table[kind].corr(table.groupby("id")[kind].shift())

    assert max(abs(lagged(line_fit(), kind)) for kind in ("npde", "iwres")) < 0.15
    assert lagged(sk.fit(LINE.with_error("constant"), data_of(FRAME)), "npde") > 0.3
    assert sk.npde_tests(sk.residuals(line_fit())).loc["overall", "p"] > 0.01


def test_curves_and_exposure_do_not_depend_on_the_autocorrelation():
    fit = line_fit()
    assert len(sk.curves(fit, fit.data, subjects=[0])) > 100
    found = sk.exposure(fit, fit.data, between=(0, 2), effects="none")["cavg"]
    assert found.to_numpy() == pytest.approx(fit.estimates["a"] + fit.estimates["b"])


@pytest.mark.parametrize(
    "call, message",
    [
        (
            lambda: sk.fit(LINE, data_of(FRAME.assign(t=FRAME["t"].round()))),
            "later than the one before",
        ),
        (lambda: sk.fit(LINE, data_of(FRAME).censor(loq=10)), "censored"),
        (lambda: sk.Model("y = a * previous()", {"a": sk.Normal()}, "ar1"), "Keep one of them"),
        (lambda: chain("poisson(a), bernoulli(a), p12=a"), "the same family"),
        (lambda: chain("poisson(a), p12=a"), "from 2 to 4 states"),
        (lambda: chain("poisson(a), poisson(1), p13=a"), "p12, p21"),
        (lambda: chain("poisson(a), poisson(previous()), p12=a"), "needs a first="),
        (
            lambda: sk.evaluate(chain("poisson(a), poisson(1), p12=2, p21=a"), data_of(COUNTS)),
            "sum to 1",
        ),
        (lambda: line_fit().hidden_states(), "hidden states"),
    ],
)
def test_what_a_series_does_not_allow_is_refused(call, message):
    with pytest.raises(sk.SaemkitError, match=message):
        call()


def chain(arguments):
    return sk.Model(f"y = hidden_markov({arguments})", {"a": sk.LogNormal(0.3, iiv=False)})


COUNTS = pd.DataFrame(
    {"id": [1] * 6 + [2] * 3, "t": [*range(6), 0, 1, 2], "y": [0, 2, 2, 1, 0, 2, 1, 0, 2]}
)
STATES = {
    "poisson({})": stats.poisson.pmf,
    "poisson({}, zeros=0.2)": lambda y, x: 0.2 * (y == 0) + 0.8 * stats.poisson.pmf(y, x),
    "negative_binomial({}, 2)": lambda y, x: stats.nbinom.pmf(y, 2, 2 / (2 + x)),
    "binomial(3, expit({}))": lambda y, x: stats.binom.pmf(y, 3, expit(x)),
    "normal({}, 0.7)": lambda y, x: stats.norm.pdf(y, x, 0.7),
    "ordinal(-{}, 1)": lambda y, x: np.diff([0, expit(-x), expit(1), 1])[y],
    "loglik(-abs(observed() - {}))": lambda y, x: np.exp(-abs(y - x)),
}
MOVES = np.array([[0, 0.3, 0.1, 0.05], [0.2, 0, 0.25, 0.1], [0, 0.4, 0, 0.3], [0.15, 0.1, 0.2, 0]])


def over_paths(y, density, moves, start):
    """The likelihood, and each state's probability at each row."""
    found = np.zeros((len(y), len(start)))
    each = np.array([[density(x, level) for level in (0.3, 1, 2, 4)] for x in y])
    for path in product(range(len(start)), repeat=len(y)):
        steps = moves[path[:-1], path[1:]].prod() * each[range(len(y)), path].prod()
        found[range(len(y)), path] += start[path[0]] * steps
    return found[0].sum(), found / found[0].sum()


@pytest.mark.sweep
@pytest.mark.parametrize(
    "call, count, first",
    [(x, 2, "") for x in STATES]
    + [("poisson({})", k, x) for k in (3, 4) for x in ("", "start2=0.4")],
)
def test_the_likelihood_and_the_states_are_those_of_a_sum_over_paths(call, count, first):
    moves = MOVES[:count, :count] + np.diag(1 - MOVES[:count, :count].sum(axis=1))
    start = [0.6, 0.4, 0, 0][:count] if first else np.linalg.matrix_power(moves, 500)[0]
    named = [f"p{i + 1}{j + 1}={x}" for (i, j), x in np.ndenumerate(MOVES[:count, :count]) if x]
    model = chain(", ".join([*map(call.format, ["a", 1, 2, 4][:count]), *named, first]))
    found = sk.evaluate(model, data_of(COUNTS))
    exact = [
        over_paths(x.to_numpy(), STATES[call], moves, start) for _, x in COUNTS.groupby("id")["y"]
    ]
    assert found.loglik == pytest.approx(sum(np.log(x[0]) for x in exact), rel=1e-10)
    assert found.hidden_states().filter(like="P(").to_numpy() == pytest.approx(
        np.vstack([x[1] for x in exact])
    )


def test_random_effects_are_integrated_over_the_sum_of_paths():
    values = {"base": 0.6, "gap2": 1.5, "p12": 0.3, "p21": 0.2, "omega2(base)": 0.5}
    found = sk.evaluate(sk.library.hidden_markov(), data_of(COUNTS[:6]), values)
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    parts = [
        over_paths(
            COUNTS["y"][:6],
            lambda y, x, b=b: stats.poisson.pmf(y, b + 1.5 * (x > 0.5)),
            np.array([[0.7, 0.3], [0.2, 0.8]]),
            [0.4, 0.6],
        )
        for b in 0.6 * np.exp(np.sqrt(0.5) * nodes)
    ]
    masses = weights / weights.sum() * [x[0] for x in parts]
    assert found.loglik == pytest.approx(np.log(masses.sum()), abs=0.005)
    exact = masses @ [x[1][:, 1] for x in parts] / masses.sum()
    assert found.hidden_states()["P(state=2)"].to_numpy() == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize(
    "family, own",
    [("poisson", {"base": 1, "gap2": 6}), ("normal", {"base": 5, "gap2": 3, "sd": 1})],
)
@pytest.mark.long
def test_a_hidden_markov_model_is_recovered_from_its_own_simulation(family, own):
    model, truth = (
        sk.library.hidden_markov(family),
        own | {"p12": 0.1, "p21": 0.3, "omega2(base)": 0.3},
    )
    design = pd.DataFrame({"id": np.repeat(np.arange(50), 20), "time": np.tile(np.arange(20), 50)})
    fit = sk.fit(model, sk.simulate(model, sk.read_data(design, dv=False), truth))
    assert_within(fit.estimates, truth, fit.se, 3.5)
    stationary = fit.estimates["p12"] / fit.estimates[["p12", "p21"]].sum()
    assert fit.hidden_states()["P(state=2)"].mean() == pytest.approx(stationary, abs=0.02)
    assert sk.npde_tests(sk.residuals(fit, 100)).loc["overall", "p"] > 0.01


def test_simulated_series_have_the_probabilities_of_a_sum_over_paths():
    model = chain("bernoulli(a), bernoulli(0.9), p12=0.1, p21=0.3")
    design = sk.read_data(pd.DataFrame({"id": 1, "time": [0, 1, 2]}), dv=False)
    drawn = sk.simulate(model, design, replicates=40_000).table["DV"].to_numpy().reshape(-1, 3)
    moves = np.array([[0.9, 0.1], [0.3, 0.7]])
    exact = [
        over_paths(y, lambda y, x: stats.bernoulli.pmf(y, min(x, 0.9)), moves, [0.75, 0.25])[0]
        for y in product([0, 1], repeat=3)
    ]
    counts = np.bincount((drawn @ [4, 2, 1]).astype(int))
    assert stats.chisquare(counts, 40_000 * np.array(exact)).pvalue > 0.001
