"""Initial values, occasions, errors, likelihoods, mixtures and priors in control streams."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import saemkit as sk
from support.runs import PK, bolus, nonmem, predicted, samples, study

NO_ETAS = {"PK": "CL = THETA(1)\nV = THETA(2)\nS1 = V", "OMEGA": None}


def deviance(run):
    return -2 * sk.evaluate(run.model, run.data).loglik


@pytest.mark.parametrize(
    ("text", "initial", "fixed", "bounds"),
    [
        ("2 20", [2, 20], [], {}),
        ("(0,2,) (5 20 90)", [2, 20], [], {"V": (5, 90)}),
        ("(2 FIX) (0, 20, 1000000)", [2, 20], ["CL"], {}),
        ("(0, 2, INF) FIXED (-INF,2.D1)", [2, 20], ["CL"], {}),
        ("(2,2,2) (10,,30)", [2, 20], ["CL"], {"V": (10, 30)}),
        ("(1, 3)x2", [3, 3], [], {"CL": (1, np.inf), "V": (1, np.inf)}),
        ("NOABORT NAMES(A,B) 2 FIX\n$THETA NUMBERPOINTS=3 .2E2", [2, 20], ["CL"], {}),
    ],
)
def test_each_form_of_theta_is_read(text, initial, fixed, bounds, tmp_path):
    model = nonmem(tmp_path, THETA=text).model
    assert [model.initial[x] for x in ("CL", "V")] == initial
    assert (list(model.fixed), model.bounds) == (fixed, bounds)


@pytest.mark.parametrize(
    ("text", "values", "fixed"),
    [
        ("DIAGONAL(2) 0.09 FIX 0.16", [0.09, 0.16], ["omega2(CL)"]),
        ("(0.3 SD) (FIX 0.16)", [0.09, 0.16], ["omega2(V)"]),
        ("(0.09)x2", [0.09, 0.09], []),
        ("BLOCK(1) 0.09\n$OMEGA 0.16", [0.09, 0.16], []),
        ("BLOCK(2) 0.09 0.06 0.16", [0.09, 0.16, 0.06], []),
        ("BLOCK(2) 0.09, 0, 0.16", [0.09, 0.16], []),
        ("BLOCK (2) SD CORRELATION 0.3 0.5 0.4", [0.09, 0.16, 0.06], []),
        ("CORR BLOCK(2) 0.09 0.5 0.16", [0.09, 0.16, 0.06], []),
        ("BLOCK(2) CHOLESKY 0.3 0.2 0.4", [0.09, 0.2, 0.06], []),
        ("BLOCK(2) VALUES(0.09, 0.01)", [0.09, 0.09, 0.01], []),
        (
            "BLOCK(2) 0.09 0.06 0.16 FIX",
            [0.09, 0.16, 0.06],
            ["omega2(CL)", "omega2(V)", "cov(CL,V)"],
        ),
    ],
)
def test_each_form_of_omega_is_read(text, values, fixed, tmp_path):
    model = nonmem(tmp_path, OMEGA=text).model
    names = "omega2(CL)", "omega2(V)", "cov(CL,V)"
    spreads = [model.initial[name] for name in names if name in model.initial]
    assert (spreads, sorted(model.fixed)) == (pytest.approx(values), sorted(fixed))


def test_a_band_keeps_its_zero_and_a_variance_of_zero_is_no_effect(tmp_path):
    code = f"{PK}\nF1 = THETA(3) * EXP(ETA(3))\nALAG1 = THETA(4) * EXP(ETA(4))"
    omega = "BLOCK(3) 0.1 0.01 0.1 0 0.01 0.1\n$OMEGA 0 FIX"
    model = nonmem(tmp_path, PK=code, OMEGA=omega, THETA="2 20 1 (0, 0.1)").model
    assert (model.correlated, model.fixed) == ((("CL", "V", "F1"),), {"cov(CL,F1)": 0})
    assert not model.parameters["ALAG1"].iiv


@pytest.mark.parametrize(
    "code",
    [
        "IF (OCC.EQ.1) IOV = ETA(3)\nIF (OCC.EQ.2) IOV = ETA(4)",
        "IOV = 0\nIF (OCC.EQ.1) THEN\nIOV = ETA(3)\nELSE\nIOV = ETA(4)\nENDIF",
        "OC1 = 0\nOC2 = 0\nIF (OCC.EQ.1) OC1 = 1\nIF (OCC.EQ.2) OC2 = 1\n"
        "IOV = OC1*ETA(3) + OC2*ETA(4)",
        "IOV = (2 - OCC) * ETA(3) + (OCC - 1) * ETA(4)",
        "IOV = ETA(OCC_CL)",
    ],
)
def test_same_blocks_that_take_turns_are_occasions(code, tmp_path):
    run = nonmem(
        tmp_path,
        study(OCC=lambda x: 1 + (x["TIME"] > 3)),
        ABBR="REPLACE ETA(OCC_CL)=ETA(3:4)",
        PK=f"{code}\n" + PK.replace("ETA(1))", "ETA(1) + IOV)"),
        OMEGA="0.1 0.2\n$OMEGA BLOCK(1) 0.05\n$OMEGA BLOCK(1) SAME",
    )
    assert run.model.parameters == {"CL": sk.LogNormal(2, iov=True), "V": sk.LogNormal(20)}
    assert (run.model.initial["gamma2(CL)"], run.data.roles["occasion"]) == (0.05, "OCC")


def gaussian_deviance(table, covariance):
    each = (
        stats.multivariate_normal(np.full(len(x), 3), covariance(x)).logpdf(x["DV"])
        for _, x in table.groupby("ID")
    )
    return -2 * sum(each)


def test_a_block_between_occasions_has_the_likelihood_of_its_etas(tmp_path):
    table = samples(study(VISIT=lambda x: 1 + (x["TIME"] > 1) + (x["TIME"] > 5)))
    turns = "".join(
        f"IF (VISIT.EQ.{k}) THEN\nA = ETA({2 * k})\nB = ETA({2 * k + 1})\nENDIF\n"
        for k in (1, 2, 3)
    )
    omega = "0.5\n$OMEGA BLOCK(2) 0.2 0.03 0.01\n$OMEGA BLOCK SAME(2)"
    run = nonmem(
        tmp_path,
        table,
        PRED=turns + "Y = THETA(1) + ETA(1) + A + B * TIME + EPS(1)",
        THETA="3",
        OMEGA=omega,
        SIGMA="1",
    )

    def covariance(x):
        z, same = np.vander(x["TIME"], 2, True), np.equal.outer(*[x["VISIT"].to_numpy()] * 2)
        return 0.5 + same * (z @ [[0.2, 0.03], [0.03, 0.01]] @ z.T) + np.eye(len(x))

    assert len(run.model.correlated_iov) == 1
    assert deviance(run) == pytest.approx(gaussian_deviance(table, covariance), abs=0.01)


def test_etas_that_share_a_variance_on_every_row_share_one_estimate(tmp_path):
    table, code = samples(), "Y = THETA(1) + ETA(1) + ETA(2) * TIME / 10 + EPS(1)"
    run = nonmem(
        tmp_path, table, PRED=code, THETA="3", OMEGA="BLOCK(1) 0.5\n$OMEGA BLOCK(1) SAME", SIGMA="1"
    )
    expected = gaussian_deviance(
        table, lambda x: 0.5 + 0.005 * np.outer(x["TIME"], x["TIME"]) + np.eye(6)
    )
    assert deviance(run) == pytest.approx(expected, abs=0.01)
    assert len(run.model.initial.keys() - run.model.fixed.keys()) == 3


ERRORS = {
    "Y = F + EPS(1)": ("0.04", "constant", lambda f: 0.2),
    "Y = F * EXP(ERR(1))": ("0.04", "proportional", lambda f: 0.2 * f),
    "Y = F * (1 + EPS(1)) + EPS(2)": ("0.04 0.25", "combined2", lambda f: np.hypot(0.2 * f, 0.5)),
    "Y = F + F * EPS(1) + EPS(2)": ("0.04 0 FIX", "proportional", lambda f: 0.2 * f),
    "W = SQRT(THETA(3)**2 + (THETA(4) * F)**2)\nY = F + W * EPS(1)": (
        "1 FIX",
        "combined2",
        lambda f: np.hypot(0.3, 0.6 * f),
    ),
    "W = SQRT(THETA(3) + THETA(4) * F**2)\nY = F + W * EPS(1)": (
        "1 FIX",
        "combined2",
        lambda f: np.sqrt(0.3 + 0.6 * f**2),
    ),
    "W = THETA(4) + THETA(3) * F\nIF (W.EQ.0) W = 1\nY = F + W * EPS(1)": (
        "1 FIX",
        "combined",
        lambda f: 0.6 + 0.3 * f,
    ),
    "Y = F + F**THETA(3) * EPS(1)": ("0.04", None, lambda f: 0.2 * f**0.3),
    "W = THETA(3) * F\nIF (W.LT.1) W = 1\nY = F + W * EPS(1)": (
        "1 FIX",
        None,
        lambda f: np.maximum(0.3 * f, 1),
    ),
    "Y = F * (1 + EPS(1)) + EPS(2) ": (
        "BLOCK(2) 0.04 0.05 0.25",
        None,
        lambda f: np.sqrt(0.04 * f**2 + 0.1 * f + 0.25),
    ),
}


@pytest.mark.parametrize("code", ERRORS)
def test_an_error_is_named_where_one_matches_and_has_its_likelihood(code, tmp_path):
    sigma, name, sd = ERRORS[code]
    run = nonmem(tmp_path, **NO_ETAS, ERROR=code, SIGMA=sigma, THETA="2 20 (0, 0.3) (0, 0.6)")
    f = bolus(samples())
    assert run.model.error == name if name else "(" in run.model.error
    assert deviance(run) == pytest.approx(-2 * stats.norm.logpdf(samples()["DV"], f, sd(f)).sum())


def test_a_guard_is_kept_where_a_prediction_is_zero(tmp_path):
    error = "IPRED = -9\nIF (F.GT.0) IPRED = LOG(F)\nY = IPRED + EPS(1)"
    late = NO_ETAS | {"PK": NO_ETAS["PK"] + "\nALAG1 = 0.75"}
    logged = nonmem(tmp_path, **late, ERROR=error)
    assert (logged.model.error, predicted(logged)[0]) == ("constant", -9)
    assert predicted(nonmem(tmp_path, **late, ERROR=error.partition("\n")[2]))[0] == 0
    guarded = nonmem(tmp_path, **late, ERROR="W = F\nIF (W.EQ.0) W = 1\nY = F + W * EPS(1)")
    f = predicted(guarded)
    expected = stats.norm.logpdf(samples()["DV"], f, 0.2 * np.where(f > 0, f, 1)).sum()
    assert deviance(guarded) == pytest.approx(-2 * expected)


M3 = """
W = SQRT(SIGMA(1,1) * F**2 + SIGMA(2))
IF (BLQ.EQ.0) THEN
  Y = F + F * EPS(1) + EPS(2)
ELSE
  F_FLAG = 1
  Y = {}
ENDIF
"""


@pytest.mark.parametrize(
    ("chance", "side"),
    [
        ("PHI((2 - F) / W)", 1),
        ("1 - PHI((F - 2) / W)", 1),
        ("PHI((F - 2) / W) + 1E-30", -1),
        ("1 - PHI((2 - F) / W)", -1),
    ],
)
def test_the_m3_method_is_censoring(chance, side, tmp_path):
    table = study(BLQ=lambda x: 1 * (x["TIME"] == 12))
    run = nonmem(tmp_path, table, **NO_ETAS, ERROR=M3.format(chance), SIGMA="0.04 0.25")
    rows, f = samples(table), bolus(samples())
    error = stats.norm(f, np.hypot(0.2 * f, 0.5))
    expected = np.where(
        rows["BLQ"], error.logcdf(2) if side > 0 else error.logsf(2), error.logpdf(rows["DV"])
    )
    assert (run.model.error, run.data.observations["cens"].sum()) == ("combined2", 4 * side)
    assert deviance(run) == pytest.approx(-2 * expected.sum())


def test_a_chance_that_is_not_m3_is_kept_as_it_is(tmp_path):
    table = study(BLQ=lambda x: 1 * (x["TIME"] == 12))
    chance = "(PHI((2 - F) / W) - PHI(-F / W)) / (1 - PHI(-F / W))"
    run = nonmem(tmp_path, table, **NO_ETAS, ERROR=M3.format(chance), SIGMA="0.04 0.25")
    rows, f = samples(table), bolus(samples())
    error = stats.norm(f, np.hypot(0.2 * f, 0.5))
    expected = np.where(
        rows["BLQ"], np.log(1 - error.sf(2) / error.sf(0)), error.logpdf(rows["DV"])
    )
    assert deviance(run) == pytest.approx(-2 * expected.sum())


LIKELIHOODS = {
    "bernoulli": (
        2,
        "P = EXP(X) / (1 + EXP(X))\nY = DV * P + (1 - DV) * (1 - P)",
        lambda y, x: stats.bernoulli.pmf(y, expit(x)),
    ),
    "poisson": (
        4,
        "M = EXP(X)\nY = EXP(DV * LOG(M) - M - GAMLN(DV + 1))",
        lambda y, x: stats.poisson.pmf(y, np.exp(x)),
    ),
    "ordinal": (
        3,
        "A = 1 / (1 + EXP(X))\nB = 1 / (1 + EXP(X - 1))\n"
        "IF (DV.EQ.0) Y = A\nIF (DV.EQ.1) Y = B - A\nIF (DV.EQ.2) Y = 1 - B",
        lambda y, x: np.choose(y, [expit(-x), expit(1 - x) - expit(-x), expit(x - 1)]),
    ),
    "loglik": (
        4,
        "Y = EXP(X) * EXP(-EXP(X) * DV)",
        lambda y, x: stats.expon.pdf(y, scale=np.exp(-x)),
    ),
}


@pytest.mark.parametrize("option", ["LIKE", "-2LL"])
@pytest.mark.parametrize("family", LIKELIHOODS)
def test_a_likelihood_is_a_family_where_it_equals_one(family, option, tmp_path):
    count, code, chance = LIKELIHOODS[family]
    table = samples(study(DV=lambda x: x.index % count))
    code = f"X = THETA(1) - TIME / 10\n{code}" + "\nY = -2 * LOG(Y)" * (option == "-2LL")
    run = nonmem(
        tmp_path,
        table,
        PRED=code,
        THETA="0.5",
        OMEGA=None,
        SIGMA=None,
        ESTIMATION=f"METHOD=1 LAPLACE {option}",
    )
    assert f"y = {family}(" in run.model.equations
    assert deviance(run) == pytest.approx(
        -2 * np.log(chance(table["DV"], 0.5 - table["TIME"] / 10)).sum()
    )


def test_a_survival_that_underflows_keeps_its_logarithm(tmp_path):
    code = "SUR = EXP(-THETA(1) * TIME)\nY = SUR\nIF (DV.EQ.1) Y = SUR * THETA(1)"
    table = samples(study(DV=lambda x: x.index % 2))
    run = nonmem(
        tmp_path, table, PRED=code, THETA="(0, 100)", OMEGA=None, SIGMA=None, ESTIMATION="LIKE"
    )
    assert deviance(run) == pytest.approx(
        200 * table["TIME"].sum() - 2 * np.log(100) * table["DV"].sum()
    )


def test_a_mixture_has_the_likelihood_of_its_classes(tmp_path):
    code = "IF (MIXNUM.EQ.1) CL = THETA(1)\nIF (MIXNUM.EQ.2) CL = THETA(3)\n"
    code += "V = THETA(2)\nS1 = V\nEST = MIXEST"
    mix = "NSPOP = 2\nP(1) = THETA(4)\nP(2) = 1 - THETA(4)"
    run = nonmem(tmp_path, PK=code, MIX=mix, THETA="(0, 2) (0, 20) (0, 3) (0, 0.7, 1)", OMEGA=None)
    rows = samples()
    first, second = (
        np.exp(np.add.reduceat(stats.norm.logpdf(rows["DV"], f, 0.2 * f), range(0, 24, 6)))
        for f in (bolus(rows, 2), bolus(rows, 3))
    )
    assert run.model.initial["share(MIXNUM=2)"] == pytest.approx(0.3)
    assert deviance(run) == pytest.approx(-2 * np.log(0.7 * first + 0.3 * second).sum())


PRIORS = [
    {
        "PRIOR": "NWPRI",
        "THETAP": "0.5 FIX 18 FIX",
        "THETAPV": "BLOCK(2) 0.04 0.1 9 FIX",
        "OMEGAP": "BLOCK(2) 0.09 0.01 0.16 FIX",
        "OMEGAPD": "12 FIX",
    },
    {
        "PRIOR": "NWPRI NTHETA=2, NETA=2, NTHP=2, NETP=2",
        "THETA": "0.7 (0, 20)\n$THETA 0.5 FIX 18 FIX 12 FIX",
        "OMEGA": "BLOCK(2) 0.1 0.02 0.2\n$OMEGA BLOCK(2) 0.04 0.1 9 FIX\n"
        "$OMEGA BLOCK(2) 0.09 0.01 0.16 FIX",
    },
]


@pytest.mark.parametrize("records", PRIORS, ids=["by name", "by position"])
def test_a_prior_has_the_penalty_of_nwpri(records, tmp_path):
    own = {
        "PK": PK.replace("THETA(1)", "EXP(THETA(1))"),
        "THETA": "0.7 (0, 20)",
        "OMEGA": "BLOCK(2) 0.1 0.02 0.2",
    }
    run = nonmem(tmp_path, **own | records)
    gap, ratio = (
        np.array([0.2, 2]),
        np.linalg.solve([[0.1, 0.02], [0.02, 0.2]], [[0.09, 0.01], [0.01, 0.16]]),
    )
    expected = gap @ np.linalg.solve([[0.04, 0.1], [0.1, 9]], gap)
    expected += 12 * (np.trace(ratio) - np.log(np.linalg.det(ratio)) - 2)
    assert sk.evaluate(run.model, run.data).penalty == pytest.approx(expected, rel=1e-5)


def test_independent_priors_stay_apart(tmp_path):
    records = {
        "PRIOR": "NWPRI",
        "THETAP": "0.5 FIX",
        "THETAPV": "0.04 FIX",
        "SIGMAP": "0.09 FIX",
        "SIGMAPD": "8 FIX",
    }
    run = nonmem(tmp_path, PK=PK.replace("THETA(1)", "EXP(THETA(1))"), THETA="0.7 20", **records)
    assert run.model.priors == {
        "CL": sk.priors.Gaussian(np.exp(0.5), 0.2),
        "sigma_prop": sk.priors.Gamma(4, 0.36),
    }
