"""Each family's log-density, distribution function and information, against SciPy."""

import numpy as np
import pytest
from scipy import special, stats

import saemkit as sk
from saemkit.estimation._threads import ThreadPool
from saemkit.estimation.likelihood._conditional import sampler_at
from saemkit.inference.hypotheses._compare import check_comparable
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import build_problem
from support.outcomes import free, loglik, table

COUNTS = np.array([0, 1, 2, 3, 7, 20])


def inflated(plain, zeros):
    values = np.arange(400)
    return stats.rv_discrete(
        values=(values, (1 - zeros) * plain.pmf(values) + zeros * (values == 0))
    )


def scores(a, b):
    return stats.rv_discrete(values=([0, 2, 5], np.diff([0, *special.expit([a, b]), 1])))


def nbinom(mean, size):
    return stats.nbinom(size, size / (size + mean))


# The call, the values of a and b, SciPy's distribution, and some observations.
CASES = {
    "bernoulli": ("bernoulli(a * b)", (0.6, 0.5), lambda a, b: stats.bernoulli(a * b), [0, 1]),
    "probit": (
        "bernoulli(normcdf(a) if t > 99 else normcdf(a + b))",
        (0.6, 0.5),
        lambda a, b: stats.bernoulli(special.ndtr(a + b)),
        [0, 1],
    ),
    "binomial": (
        "binomial(20, expit(a + b))",
        (-0.6, 0.1),
        lambda a, b: stats.binom(20, special.expit(a + b)),
        COUNTS,
    ),
    "ordinal": ("ordinal(a, b)", (-0.7, 1.1), scores, [0, 2, 5]),
    "poisson": ("poisson(a * b)", (2, 1.7), lambda a, b: stats.poisson(a * b), COUNTS),
    "zeros": (
        "poisson(a, zeros=b)",
        (2.5, 0.2),
        lambda a, b: inflated(stats.poisson(a), b),
        COUNTS,
    ),
    "negative binomial": ("negative_binomial(a, b)", (4, 0.7), nbinom, COUNTS),
    "both": (
        "negative_binomial(size=3, mean=a, zeros=b)",
        (4, 0.3),
        lambda a, b: inflated(nbinom(a, 3), b),
        COUNTS,
    ),
}


def problem_for(case, observed):
    call, (a, b), *_ = CASES[case]
    data = table(ID=range(len(observed)), TIME=0, DV=observed)
    return build_problem(sk.Model(f"y = {call}", {"a": free(a), "b": free(b)}), data), {
        "a": a,
        "b": b,
    }


@pytest.mark.parametrize("case", CASES)
def test_a_family_has_scipys_probabilities_moments_tails_and_quantiles(case):
    call, (a, b), make, y = CASES[case]
    (problem, values), exact, y = problem_for(case, y), make(a, b), np.array(y)
    assert loglik(f"y = {call}", problem.data, **values) == pytest.approx(
        exact.logpmf(y), abs=1e-11
    )
    outputs = outputs_at(problem.records, problem.parameters.typical(values)[None])
    assert outputs.prediction[0] == pytest.approx(exact.mean())
    assert outputs.sd[0] == pytest.approx(exact.std())
    tails = problem.family.tails(outputs)[:, 0]
    assert tails == pytest.approx(np.array([exact.cdf(y - 1), exact.sf(y)]), abs=1e-12)
    for seed in range(5):
        drawn = problem.family.normal_scores(outputs, seed)
        assert problem.family.sample(outputs, drawn)[0].tolist() == y.tolist()


@pytest.mark.parametrize("case", CASES)
def test_the_compiled_information_is_the_variance_of_the_score(case):
    _, (a, b), make, y = CASES[case]
    problem, values = problem_for(case, y)
    with ThreadPool(1, progress=False) as pool:
        found = sampler_at(problem, values, None, 1, pool).modes.information[0]
    steps, y = 1e-6 * np.eye(2), np.arange(150)
    slopes = np.array([make(a + u, b + v).pmf(y) - make(a - u, b - v).pmf(y) for u, v in steps])
    expected = slopes / np.maximum(make(a, b).pmf(y), 1e-12) @ slopes.T / 2e-6**2
    if case == "negative binomial":  # The information on its size is approximate.
        assert found[1, 1] == pytest.approx(expected[1, 1], rel=0.25)
        found[1, 1] = expected[1, 1]
    assert found == pytest.approx(expected, rel=1e-3, abs=1e-5)


def test_no_precision_is_lost_far_in_a_tail():
    data = table(ID=[1, 2], TIME=0, DV=[0, 1], X=[500, -500])
    assert loglik("y = bernoulli(expit(a * X))", data, a=1) == pytest.approx(-500)
    assert loglik("y = binomial(1, expit(a * X))", data, a=1) == pytest.approx(-500)
    assert loglik("y = ordinal(-a * X)", data, a=1) == pytest.approx(-500)
    counts = table(ID=range(6), TIME=0, DV=COUNTS)
    found = loglik("y = negative_binomial(a, 1e13)", counts, a=3)
    assert found == pytest.approx(stats.poisson.logpmf(COUNTS, 3), abs=1e-10)


def test_an_outcome_that_is_sure_has_a_probability_of_1():
    data = table(ID=[1, 2], TIME=0, DV=[0, 1], X=[0, 1])
    assert loglik("y = bernoulli(a * X)", data, a=1).tolist() == [0, 0]
    assert loglik("y = binomial(X, a)", data, a=1) == pytest.approx([0, 0], abs=1e-12)
    assert loglik("y = poisson(a * X)", data, a=2) == pytest.approx([0, np.log(2) - 2])
    assert loglik("y = negative_binomial(a * X, 2)", data, a=2)[0] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("error", "terms", "scale"),
    [
        ("student", {"sigma_add": 0.4}, 0.4),
        ("student(combined)", {"sigma_add": 0.4, "sigma_prop": 0.1}, 0.7),
        ("student(sigma_own * sqrt(f))", {"sigma_own": 0.5}, 0.5 * np.sqrt(3)),
        ("student(exponential)", {"sigma_add": 0.4}, 0.4),
    ],
)
def test_any_error_can_follow_students_t(error, terms, scale):
    y = np.array([0.1, 2.9, 3.5, 40])
    found = loglik("y = a", table(ID=range(4), TIME=0, DV=y), error, a=3, sigma_df=2.5, **terms)
    if "exponential" in error:
        expected = stats.t.logpdf(np.log(y), 2.5, np.log(3), scale) - np.log(y)
    else:
        expected = stats.t.logpdf(y, 2.5, 3, scale)
    assert found == pytest.approx(expected, abs=1e-11)


def test_a_users_own_gaussian_density_gives_the_gaussian_fit():
    data, lines = sk.datasets.oxboys(), {"a": sk.Normal(140), "b": sk.Normal(1)}
    usual = sk.fit(sk.Model("y = a + b * t", lines), data)
    text = "z = (observed() - a - b * t) / s\ny = loglik(-z**2 / 2 - log(s * sqrt(2 * pi)))"
    own = sk.fit(sk.Model(text, lines | {"s": sk.LogNormal(5, iiv=False)}), data)
    assert own.loglik == pytest.approx(usual.loglik, abs=0.02)
    errors = own.se.rename({"s": "sigma_add"})[usual.se.index]
    assert errors.tolist() == pytest.approx(usual.se.tolist(), rel=0.03)
    check_comparable([usual, own])
    for verb in sk.simulate, sk.vpc, lambda fit: sk.bootstrap(fit, "parametric"):
        with pytest.raises(sk.ModelError, match="does not say how to draw y"):
            verb(own)


def test_previous_follows_time_within_each_subject_and_output():
    rng = np.random.default_rng(0)
    rows = {
        "ID": np.repeat([1, 2], 12),
        "TIME": np.tile(np.arange(12), 2),
        "DV": rng.poisson(3, 24),
    }
    rows["DVID"] = np.tile(["n", "n", "m"], 8)
    text = 'before = previous()\ny["n"] = poisson(a + before)\n'
    text += 'y["m"] = a * previous(t, first=-1) + before'
    expected = []
    for own in np.split(np.arange(24), 2):
        (n, _), (m, times) = (
            (rows["DV"][own][rows["DVID"][own] == x], np.flatnonzero(rows["DVID"][own] == x))
            for x in "nm"
        )
        of_m = stats.norm.logpdf(m[1:], 0.5 * times[:-1] + m[:-1], 2)
        expected.append(stats.poisson.logpmf(n[1:], 0.5 + n[:-1]).sum() + of_m.sum())
    for order in np.arange(24), np.r_[rng.permutation(12), 12 + rng.permutation(12)]:
        data = table(**{name: x[order] for name, x in rows.items()})
        assert loglik(text, data, a=0.5, **{"sigma_add(m)": 2}) == pytest.approx(expected)


def test_previous_may_be_nested_or_feed_itself():
    y = np.array([2, 0, 5, 3, 1])
    data = table(TIME=range(5), DV=y)
    second = loglik("y = poisson(a + previous(previous()))", data, a=1)
    assert second == pytest.approx(stats.poisson.logpmf(y[2:], 1 + y[:-2]).sum())
    means = [2.0]
    for count in y[:-1]:
        means.append((means[-1] + count) / 2)
    text = "m = previous((m + observed()) / 2, first=a)\ny = poisson(m)"
    assert loglik(text, data, a=2) == pytest.approx(stats.poisson.logpmf(y, means).sum())
