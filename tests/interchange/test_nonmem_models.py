"""Control streams against predictions that SciPy finds from NONMEM's own definitions."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit

import saemkit as sk
from support.runs import PK, TIMES, amounts, bolus, nonmem, predicted, rates, samples, study

TWO = {(1, 0): 0.1, (1, 2): 0.3, (2, 1): 0.2}
THREE = TWO | {(1, 3): 0.05, (3, 1): 0.02}


def oral(flows):
    return {(1, 2): 1.5} | {(a + 1, b + (b > 0)): x for (a, b), x in flows.items()}


def exponents(flows, size):
    return dict(zip(["ALPHA", "BETA", "GAMMA"], -np.sort(np.linalg.eigvals(rates(flows, size)))))  # noqa: B905


ROOTS = exponents(TWO, 2)
CLOSED = {
    "ADVAN1": ({"K": 0.1}, {(1, 0): 0.1}),
    "ADVAN1 TRANS2": ({"CL": 2, "V": 20}, {(1, 0): 0.1}),
    "ADVAN2 TRANS1": ({"K": 0.1, "KA": 1.5}, oral({(1, 0): 0.1})),
    "ADVAN2 TRANS2": ({"CL": 2, "V": 20, "KA": 1.5}, oral({(1, 0): 0.1})),
    "ADVAN3": ({"K": 0.1, "K12": 0.3, "K21": 0.2}, TWO),
    "ADVAN3 TRANS3": ({"CL": 2, "V": 20, "Q": 6, "VSS": 50}, TWO),
    "ADVAN3 TRANS4": ({"CL": 2, "V1": 20, "Q": 6, "V2": 30}, TWO),
    "ADVAN3 TRANS5": (ROOTS | {"AOB": (ROOTS["ALPHA"] - 0.2) / (0.2 - ROOTS["BETA"])}, TWO),
    "ADVAN3 TRANS6": (ROOTS | {"K21": 0.2}, TWO),
    "ADVAN4": ({"K": 0.1, "K23": 0.3, "K32": 0.2, "KA": 1.5}, oral(TWO)),
    "ADVAN=ADVAN4 TRANS=TRANS4": ({"CL": 2, "V2": 20, "Q": 6, "V3": 30, "KA": 1.5}, oral(TWO)),
    "ADVAN11": ({"K": 0.1, "K12": 0.3, "K21": 0.2, "K13": 0.05, "K31": 0.02}, THREE),
    "ADVAN11 TRANS4": ({"CL": 2, "V1": 20, "Q2": 6, "V2": 30, "Q3": 1, "V3": 50}, THREE),
    "ADVAN11 TRANS6": (exponents(THREE, 3) | {"K21": 0.2, "K31": 0.02}, THREE),
    "ADVAN12 TRANS4": (
        {"CL": 2, "V2": 20, "Q3": 6, "V3": 30, "Q4": 1, "V4": 50, "KA": 1.5},
        oral(THREE),
    ),
    "ADVAN12 TRANS6": (exponents(THREE, 3) | {"K32": 0.2, "K42": 0.02, "KA": 1.5}, oral(THREE)),
}


def assigning(values):
    code = "".join(f"{name} = THETA({k})\n" for k, name in enumerate(values, 1))
    return {"PK": code + "SC = 20", "THETA": " ".join(f"(0, {x:.17g})" for x in values.values())}


@pytest.mark.sweep
@pytest.mark.parametrize("subroutines", CLOSED)
def test_each_closed_form_and_parameterisation_is_its_linear_system(subroutines, tmp_path):
    values, flows = CLOSED[subroutines]
    run = nonmem(tmp_path, SUBROUTINES=subroutines, **assigning(values))
    expected = amounts(rates(flows, max(map(max, flows))), TIMES)[:, int("KA" in values)] / 20
    assert predicted(run) == pytest.approx(np.tile(expected, 4), rel=1e-9)
    assert list(run.model.parameters) == list(values)


@pytest.mark.parametrize("names", [("K21", "K13", "K31", "K10"), ("K2T1", "K1T3", "K3T1", "K1T4")])
def test_a_general_linear_model_has_its_default_compartments(names, tmp_path):
    model = "COMP=(CENTRAL) COMP (GUT, DEFDOSE INITIALOFF) COMP=TISSUE"
    values = dict(zip(names, [1.5, 0.3, 0.2, 0.1], strict=True))
    run = nonmem(tmp_path, SUBROUTINES="ADVAN5", MODEL=model, **assigning(values))
    assert run.model.states == ("central", "gut", "tissue")
    assert predicted(run)[:6] == pytest.approx(amounts(rates(oral(TWO), 3), TIMES)[:, 1] / 20)


def solved(slopes, start):
    return solve_ivp(slopes, (0, 12), start, t_eval=TIMES, rtol=1e-10, atol=1e-12, max_step=0.05).y


def test_advan10_saturates_in_amounts(tmp_path):
    run = nonmem(tmp_path, SUBROUTINES="ADVAN10", **assigning({"VM": 12, "KM": 40}))
    expected = solved(lambda t, a: -12 * a / (40 + a), [100])[0] / 20
    assert predicted(run)[:6] == pytest.approx(expected, rel=1e-5)


def test_differential_equations_have_initial_amounts_names_and_the_time(tmp_path):
    run = nonmem(
        tmp_path,
        SUBROUTINES="ADVAN13 TOL=6",
        MODEL="NCOMP=2 COMP=(DRUG) COMP=(RESPONSE DEFOBS)",
        PK=f"{PK}\nIF (A_0FLG.EQ.1) THEN\nA_0(2) = 50 * WT / 70\nENDIF",
        DES="""
        DADT(DRUG) = -CL / V * A(DRUG)  ; elimination
        DADT(2) = 5 * (1 + 0.3 * DSIN(T)) / (1 + A(1) / V) &
                  - 0.1 * A(2)
        """,
    )

    def slopes(t, a):
        return [-0.1 * a[0], 5 * (1 + 0.3 * np.sin(t)) / (1 + a[0] / 20) - 0.1 * a[1]]

    assert predicted(run)[:6] == pytest.approx(solved(slopes, [100, 50 * 55 / 70])[1], rel=1e-5)
    assert "ddt[drug] = -CL / V * drug  # elimination" in run.model.equations


@pytest.mark.parametrize(
    ("rate", "line", "hours"), [(-2, "D1 = 3", 3), (-1, "R1 = 20", 4), (40, "D1 = 9", 2)]
)
def test_a_dose_has_its_lag_share_and_duration(rate, line, hours, tmp_path):
    table = study(RATE=lambda x: rate * (x["AMT"] > 0))
    run = nonmem(tmp_path, table, PK=f"{PK}\nALAG1 = 0.75\nF1 = 0.8\n{line}")
    since = np.maximum(np.array(TIMES) - 0.75, 0)
    during = np.minimum(since, hours)
    expected = 80 / hours / 2 * (1 - np.exp(-0.1 * during)) * np.exp(-0.1 * (since - during))
    assert predicted(run)[:6] == pytest.approx(expected)


def test_a_duration_is_idle_without_a_rate_column(tmp_path):
    assert predicted(nonmem(tmp_path, PK=f"{PK}\nD1 = 3")) == pytest.approx(bolus(samples()))


def test_steady_state_and_additional_doses_are_kept(tmp_path):
    table = study(
        II=lambda x: 6 * (x["AMT"] > 0), ADDL=lambda x: x["II"] / 6, SS=lambda x: x["ADDL"]
    )
    expected = bolus(samples()) / (1 - np.exp(-0.6))
    expected += np.where(samples()["TIME"] > 6, bolus(samples()) * np.exp(0.6), 0)
    assert predicted(nonmem(tmp_path, table)) == pytest.approx(expected)


def test_an_mtime_switches_between_the_records(tmp_path):
    code = PK.replace("THETA(1)", "THETA(1) * (1 + MPAST(1))") + "\nMTIME(1) = THETA(3)"
    run = nonmem(tmp_path, PK=code, THETA="(0, 2) (0, 20) 3 FIX")
    t = samples()["TIME"]
    assert predicted(run) == pytest.approx(5 * np.exp(-0.1 * (t + (t - 3).clip(0))), rel=1e-5)


@pytest.mark.parametrize("name", ["TIME", "X"])
def test_an_interval_has_the_values_of_the_record_that_ends_it(name, tmp_path):
    code = PK.replace("THETA(1)", f"THETA(1) * (1 + {name} / 10)")
    run = nonmem(tmp_path, study(X=lambda x: x["TIME"]), PK=code)
    lost = np.cumsum(0.1 * (1 + np.array(TIMES) / 10) * np.diff(TIMES, prepend=0))
    assert predicted(run)[:6] == pytest.approx(5 * np.exp(-lost))


def test_with_callfl_1_the_first_record_sets_the_parameters(tmp_path):
    table = study(WT=lambda x: x["WT"].where(x["AMT"] > 0))
    run = nonmem(tmp_path, table, PK="CALLFL=1\n" + PK.replace("THETA(2)", "THETA(2) * WT / 70"))
    assert predicted(run) == pytest.approx(bolus(samples(), v=20 * samples()["WT"] / 70))


def test_observations_of_two_compartments_are_two_outputs(tmp_path):
    table = study(CMT=lambda x: 1 + (x["TIME"] > 3))
    error = "IF (CMT.EQ.1) Y = F * (1 + EPS(1))\nIF (CMT.EQ.2) Y = F + EPS(2)"
    records = assigning(CLOSED["ADVAN3"][0]) | {"ERROR": error, "SIGMA": "0.04 0.25"}
    run = nonmem(tmp_path, table, SUBROUTINES="ADVAN3", **records)
    both = amounts(rates(TWO, 2), TIMES)
    assert predicted(run)[:6] == pytest.approx([*both[:3, 0] / 20, *both[3:, 1]])
    assert run.model.error == {"central": "proportional", "peripheral": "constant"}
    assert run.model.initial["sigma_add(peripheral)"] == 0.5


def test_outputs_that_indicators_choose_are_parted_too(tmp_path):
    error = """
    Q = 0
    IF (FLAG.EQ.2) Q = 1
    Y = (1 - Q) * F * (1 + EPS(1)) + Q * (10 * F / (F + 2) + EPS(2))
    """
    run = nonmem(tmp_path, study(FLAG=lambda x: 1 + (x["TIME"] > 3)), ERROR=error, SIGMA="0.04 1")
    c = bolus(samples())
    assert predicted(run) == pytest.approx(np.where(samples()["TIME"] > 3, 10 * c / (c + 2), c))
    assert run.model.error == {"FLAG1": "proportional", "FLAG2": "constant"}


def test_fortran_has_its_precedence_functions_and_loops(tmp_path):
    code = """
    a1 = -2**2 + 2**-1 * 3.D0 + 2**3**2 / 512 + MOD(-7, 3) + INT(-2.5) + DMAX1(1.,2.,WT)
    IF (1.EQ.2.OR..NOT.WT>60.AND.TIME/=99) THEN
      B = 1
    ELSE IF (WT <= 70) THEN
      B = PHI(0.) + GAMLN(3.) + LOG10(1.E+2)
    ELSE
      B = PLOG(0) / 1000 + ABS(-SQRT(4.))
    END IF
    I = 1
    S = 0
    DO WHILE (I.LE.3)
      S = S + I * TIME
      I = I + 1
    ENDDO
    IF (ICALL.EQ.4) THEN
      CALL RANDOM(2, R)
    ENDIF
    Y = THETA(1) + ETA(1) + A1 + B + S + EPS(1)
    """
    table = samples()
    run = nonmem(tmp_path, table, PRED=code, THETA="0.5", OMEGA="0.1")
    b = np.select(
        [table["WT"] <= 60, table["WT"] <= 70], [1, 2.5 + np.log(2)], 2 + np.log(2.8e-103) / 1000
    )
    assert predicted(run) == pytest.approx(0.5 - 4.5 + table["WT"] + b + 6 * table["TIME"])


def test_abbreviations_and_labels_stand_for_their_numbers(tmp_path):
    run = nonmem(
        tmp_path,
        study(ARM=lambda x: 1 + x["ID"] % 2),
        ABBR="DERIV2=NO REPLACE THETA(ARM_CL)=THETA(1,3)\n"
        "$ABBR REPLACE ETA_V=ETA(2) REPLACE SIZE=70",
        PK="CL = THETA(ARM_CL) * EXP(ETA(ECL))\nV = THETA(VOL) * (WT / SIZE) * EXP(ETA_V)\nS1 = V",
        THETA="(0, 2) VOL=(0, 20) (0, 4)",
        OMEGA="ECL=0.1 0.2",
    )
    table = samples()
    assert predicted(run) == pytest.approx(
        bolus(table, 2 + 2 * (table["ID"] % 2), table["WT"] / 3.5)
    )


FORMS = {
    "THETA(1) * EXP(ETA(1))": (sk.LogNormal, {"X": 0.4}),
    "EXP(THETA(1) + ETA(1))": (sk.LogNormal, {"X": np.exp(0.4)}),
    "EXP(LOG(THETA(1)) + ETA(1)) / 24": (sk.LogNormal, {"X": 0.4 / 24}),
    "THETA(1) * (WT/70)**THETA(2) * EXP(ETA(1))": (sk.LogNormal, {"beta(X,log(WT / 70))": 0.7}),
    "THETA(1) * THETA(2)**SEX * EXP(ETA(1))": (sk.LogNormal, {"beta(X,SEX)": np.log(0.7)}),
    "THETA(1) * EXP(THETA(2) * (WT - 70) / 50 + ETA(1))": (
        sk.LogNormal,
        {"beta(X,(WT - 70) / 50)": 0.7},
    ),
    "THETA(1) + THETA(2) * SEX + ETA(1)": (sk.Normal, {"X": 0.4, "beta(X,SEX)": 0.7}),
    "1 / (1 + EXP(-(THETA(1) + ETA(1))))": (sk.LogitNormal, {"X": expit(0.4)}),
    "EXP(L) / (1 + EXP(L))": (sk.LogitNormal, {"X": 0.4}),
}


def by_definition(formula, table, eta):
    def value(text):
        names = {
            "EXP": np.exp,
            "LOG": np.log,
            "THETA": [0, 0.4, 0.7].__getitem__,
            "ETA": lambda _: eta,
        }
        return eval(text, names | dict(table.items()) | {"L": np.log(0.4 / 0.6) + eta})

    return np.broadcast_to(value(formula), len(table))


def assert_same_likelihood(run, formula, table):
    """Against quadrature over the one ETA, for Y = X + EPS."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    logs = [
        -0.5 * (table["DV"] - by_definition(formula, table, 0.1**0.5 * z)) ** 2 / 4 for z in nodes
    ]
    each = pd.concat(logs, axis=1).groupby(table["ID"]).sum()
    expected = (
        np.log(np.exp(each) @ weights / weights.sum()).sum() - len(table) * np.log(8 * np.pi) / 2
    )
    assert sk.evaluate(run.model, run.data).loglik == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("formula", FORMS)
def test_usual_forms_become_a_distribution_with_covariates(formula, tmp_path):
    table = samples(study(SEX=lambda x: x["ID"] % 2))
    code = f"L = LOG(THETA(1) / (1 - THETA(1))) + ETA(1)\nX = {formula}\nY = X + EPS(1)"
    run = nonmem(tmp_path, table, PRED=code, THETA="0.4 0.7", OMEGA="0.1", SIGMA="4")
    kind, values = FORMS[formula]
    assert {name: type(x) for name, x in run.model.parameters.items()} == {"X": kind}
    assert {name: run.model.initial[name] for name in values} == pytest.approx(values)
    assert_same_likelihood(run, formula, table)


@pytest.mark.parametrize(
    "formula",
    [
        "THETA(1) * (1 + ETA(1))",
        "THETA(1) * EXP((EXP(ETA(1))**THETA(2) - 1) / THETA(2))",
        "THETA(1) * EXP(ETA(1)) + TIME / 9 * EXP(THETA(2) * ETA(1))",
        "THETA(1) * (1 + THETA(2) * SEX) * EXP(ETA(1))",
        "THETA(1) * EXP(-ETA(1)) * (WT/70)**THETA(1) + THETA(2)",
        "THETA(1) * SEX * EXP(ETA(1))",
    ],
)
def test_other_forms_are_kept_as_equations(formula, tmp_path):
    table = samples(study(SEX=lambda x: x["ID"] % 2))
    code = f"X = {formula}\nY = X + EPS(1)"
    run = nonmem(tmp_path, table, PRED=code, THETA="0.4 0.7", OMEGA="0.1", SIGMA="4")
    assert_same_likelihood(run, formula, table)


def test_a_covariate_search_of_psns_has_no_value_left_over_from_another_record(tmp_path):
    code = "IF(SEX.EQ.0) CLSEX = 1\nIF(SEX.EQ.1) CLSEX = (1 + THETA(3))\n"
    table = study(SEX=lambda x: x["ID"] % 2)
    run = nonmem(
        tmp_path,
        table,
        PK=code + PK.replace("THETA(1)", "THETA(1) * CLSEX"),
        THETA="(0, 2) (0, 20) (-1, 0.5, 5)",
    )
    assert run.model.parameters["CL"].covariates == ("SEX == 1",)
    assert run.model.bounds == {"beta(CL,SEX == 1)": (-np.inf, pytest.approx(np.log(6)))}
    assert predicted(run) == pytest.approx(bolus(samples(), 2 + samples(table)["SEX"]))


def test_the_model_is_an_ordinary_one_to_save_search_from_and_simulate(tmp_path):
    run = nonmem(tmp_path, THETA="(0, 2, 50) ; clearance\n(0, 20)")
    assert run.model.equations.startswith("# A test\n# CL: clearance\n")
    sk.write_model(run.model, tmp_path / "model.toml")
    assert sk.read_model(tmp_path / "model.toml") == run.model
    design = sk.regimen(
        sk.Dose(100), TIMES, subjects=40, covariates={"WT": np.linspace(40, 120, 40)}
    )
    larger = run.model.with_covariate("V", "log(WT / 70)")
    fit = sk.fit(
        run.model, sk.simulate(larger, design, {"beta(V,log(WT / 70))": 2, "omega2(V)": 0.02})
    )
    best = sk.search_covariates(fit, ["WT"], workers=1).best
    assert (len(best.model.parameters["V"].covariates), best.model.bounds) == (
        1,
        {"CL": (-np.inf, 50)},
    )
