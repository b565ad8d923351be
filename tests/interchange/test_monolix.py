"""Monolix projects against predictions and likelihoods from Mlxtran's own definitions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import expit

import saemkit as sk
from support.runs import (
    TIMES,
    amounts,
    bolus,
    monolix,
    monolix_study,
    predicted,
    rates,
    samples,
    write_project,
)

PLAIN, CODE = {"V": 20, "Cl": 2}, "EQUATION:\nCc = pkmodel(V, Cl)\nOUTPUT:\noutput = Cc"
T = np.array(TIMES)
TWO = {(1, 0): 0.1, (1, 2): 0.3, (2, 1): 0.2}
ORAL = {(1, 2): 1.5, (2, 0): 0.1}


def solved(slopes, start):
    return solve_ivp(slopes, (0, 12), start, t_eval=TIMES, rtol=1e-10, atol=1e-12, max_step=0.05).y


def infused(hours, since=T):
    during = np.minimum(since, hours)
    return 100 / hours / 2 * (1 - np.exp(-0.1 * during)) * np.exp(-0.1 * (since - during))


def without_variability(values):
    return {k: f"distribution=logNormal, typical={k}_pop, no-variability" for k in values}


LIBRARY = {
    "bolus_1cpt_Vk": ({"V": 20, "k": 0.1}, 5 * np.exp(-0.1 * T)),
    "oral0_1cpt_Tk0VCl": ({"Tk0": 3, **PLAIN}, infused(3)),
    "oral1_1cpt_TlagkaVCl": (
        {"Tlag": 0.75, "ka": 1.5, **PLAIN},
        amounts(rates(ORAL, 2), (T - 0.75).clip(0))[:, 1] / 20,
    ),
    "oral1_1cpt_MttKtrkaVCl": (
        {"Mtt": 1.5, "Ktr": 2, "ka": 1.5, **PLAIN},
        amounts(rates({(1, 2): 2, (2, 3): 2, (3, 4): 2, (4, 5): 1.5, (5, 0): 0.1}, 5), T)[:, 4]
        / 20,
    ),
    "bolus_1cpt_VVmKm": (
        {"V": 20, "Vm": 12, "Km": 2},
        solved(lambda t, a: -12 * a / (40 + a), [100])[0] / 20,
    ),
    "infusion_2cpt_ClV1QV2": (
        {"Cl": 2, "V1": 20, "Q": 6, "V2": 30},
        amounts(rates(TWO, 2), T)[:, 0] / 20,
    ),
    "bolus_3cpt_Vkk12k21k13k31": (
        {"V": 20, "k": 0.1, "k12": 0.3, "k21": 0.2, "k13": 0.05, "k31": 0.02},
        amounts(rates(TWO | {(1, 3): 0.05, (3, 1): 0.02}, 3), T)[:, 0] / 20,
    ),
}


@pytest.mark.parametrize("name", LIBRARY)
def test_a_library_model_is_rebuilt_from_its_name(name, tmp_path):
    values, expected = LIBRARY[name]
    run = monolix(tmp_path, values, "", file=f"lib:{name}.txt")
    assert predicted(run)[:6] == pytest.approx(expected, rel=1e-4)
    assert (list(run.model.parameters), run.estimates) == (list(values), None)


MACROS = {
    "two routes of one dose": (
        """
        compartment(cmt=1, amount=Ac, volume=V, concentration=Cc)
        oral(cmt=1, ka=1.5, p=0.3)
        absorption(cmt=1, Tk0=3, Tlag=0.75, p=0.5)
        iv(cmt=1, p=0.2)
        elimination(cmt=1, Cl)
        """,
        0.3 * amounts(rates(ORAL, 2), T)[:, 1] / 20
        + 0.5 * infused(3, (T - 0.75).clip(0))
        + np.exp(-0.1 * T),
    ),
    "a metabolite": (
        """
        compartment(amount=Ap)
        iv()
        compartment(cmt=2, volume=V, concentration=Cc)
        transfer(from=1, to=2, kt=1.5)
        elimination(cmt=2, k=Cl/V)
        """,
        amounts(rates(ORAL, 2), T)[:, 1] / 20,
    ),
    "an effect compartment": (
        "{Cp, Cc} = pkmodel(V, Cl, ke0=1.5)",
        amounts(rates(ORAL, 2), T)[:, 1] / 20,
    ),
    "a depot and equations": (
        """
        depot(target=Ac, ka=1.5)
        EQUATION:
        odeType = stiff
        t_0 = 0
        Cc = E  ; a response
        E_0 = 10
        if t < 2 && ~(Ac > 1e9)
          kin = 2
        elseif t <= 6
          kin = 2^2 *
                0.5 + 1
        end
        ddt_Ac = -Cl/V*Ac
        ddt_E = kin - 0.2*E
                + max(Ac, 0)/V
        """,
        solved(
            lambda t, a: [
                -1.5 * a[0],
                1.5 * a[0] - 0.1 * a[1],
                (2 if t < 2 else 3 * (t <= 6)) - 0.2 * a[2] + a[1] / 20,
            ],
            [100, 0, 10],
        )[2],
    ),
}


@pytest.mark.parametrize("name", MACROS)
def test_macros_and_equations_give_their_system(name, tmp_path):
    code, expected = MACROS[name]
    assert predicted(monolix(tmp_path, PLAIN, f"PK:\n{code}"))[:6] == pytest.approx(
        expected, rel=1e-4
    )


def test_each_administration_has_its_own_route(tmp_path):
    code = "PK:\ncompartment(volume=V, concentration=Cc)\noral(adm=1, ka=1.5)\niv(adm=2)"
    code += "\nelimination(Cl)"
    run = monolix(tmp_path, PLAIN, code, monolix_study(ADM=lambda x: x["ID"].clip(upper=2), TINF=3))
    assert predicted(run)[:12] == pytest.approx(
        [*amounts(rates(ORAL, 2), T)[:, 1] / 20, *infused(3)]
    )


def test_a_steady_state_is_a_few_earlier_doses_and_a_dose_precedes_its_rows_observation(tmp_path):
    table = monolix_study(SS=lambda x: 1 * (x["TIME"] == 0), II=12).fillna({"DV": 5})
    expected = 5 * np.exp(-0.1 * np.r_[0, T]) * np.exp(-1.2 * np.arange(4)).sum()
    assert predicted(monolix(tmp_path, PLAIN, CODE, table))[:7] == pytest.approx(expected)
    plain = table.drop(columns=["SS", "II"])
    assert predicted(monolix(tmp_path, PLAIN, CODE, plain))[0] == pytest.approx(5)


def test_regressors_go_by_their_order_and_are_carried_forward(tmp_path):
    table = monolix_study(X=lambda x: (1 + x["TIME"]).where(x["TIME"] != 4), Z=100)
    code = "u = {use=regressor}\nw = {use=regressor}\nEQUATION:\nCc = pkmodel(V, k=Cl/V*u*w/100)"
    run = monolix(tmp_path, PLAIN, code, table, inputs=["u", "w"])
    lost = np.cumsum(0.1 * np.array([1, 1.5, 2, 3, 3, 9]) * np.diff(T, prepend=0))
    assert predicted(run)[:6] == pytest.approx(5 * np.exp(-lost))


def test_covariates_are_transformed_and_keep_their_reference(tmp_path):
    covariates = """
    SEX = {type=categorical, categories={'F', 'M', 'X'}}
    EQUATION:
    lw = log(WT/70)
    DEFINITION:
    tSEX =
    {
      transform = SEX,
      categories = {'G_F' = 'F', 'G_M_X' = {'M', 'X'}},
      reference = 'G_M_X'
    }
    [INDIVIDUAL]
    tSEX = {type=categorical, categories={'G_F', 'G_M_X'}}
    """
    individual = {
        "V": "distribution=logNormal, typical=V_pop, covariate=tSEX, coefficient={b3, 0}, "
        "sd=omega_V",
        "Cl": "distribution=normal, typical=Cl_pop, covariate={lw, SEX}, "
        "coefficient={b1, {b2, 0, 0.25}}, var=omega_Cl",
    }
    table = monolix_study(SEX=lambda x: x["ID"].map({1: "F", 2: "M", 3: "X", 4: "F"}))
    run = monolix(
        tmp_path,
        PLAIN,
        CODE,
        table,
        covariates=covariates,
        individual=individual,
        numbers={"b1": 0.7, "b2": -0.4, "b3": 0.2},
    )
    rows = table.dropna(subset="DV")
    cl = 2 + 0.7 * np.log(rows["WT"] / 70) + rows["SEX"].map({"F": -0.4, "M": 0, "X": 0.25})
    assert predicted(run) == pytest.approx(bolus(rows, cl, 20 * np.exp(0.2 * (rows["SEX"] == "F"))))
    assert run.model.parameters["Cl"].covariates == ("log(WT / 70)", "SEX")
    assert (run.model.fixed, run.model.initial["omega2(Cl)"]) == ({"beta(Cl,SEX=X)": 0.25}, 0.3)


def test_distributions_occasions_correlations_and_priors_are_kept(tmp_path):
    individual = {
        "V": "distribution=logitNormal, min=5, max=50, typical=V_pop, sd=omega_V",
        "Cl": "distribution=lognormal, typical=Cl_pop, varlevel={id, id*occ}, sd={omega_Cl, gamma}",
        "correlation": "level=id, r(Cl, V)=corr",
    }
    prior = "[POPULATION]\nDEFINITION:\nCl_pop = {distribution=logNormal, typical=3, sd=0.1}"
    table, numbers = monolix_study(OCC=lambda x: 1 + (x["TIME"] > 3)), {"gamma": 0.2, "corr": 0.5}
    run = monolix(
        tmp_path, PLAIN, CODE, table, individual=individual, numbers=numbers, population=prior
    )
    assert run.model.parameters == {
        "V": sk.LogitNormal(20, bounds=(5, 50)),
        "Cl": sk.LogNormal(2, iov=True),
    }
    spreads = {name: run.model.initial[name] for name in ("omega2(V)", "gamma2(Cl)", "cov(V,Cl)")}
    assert spreads == pytest.approx({"omega2(V)": 0.09, "gamma2(Cl)": 0.04, "cov(V,Cl)": 0.045})
    assert run.model.priors == {"Cl": sk.priors.Gaussian(3, 0.1)}


def test_a_latent_covariate_gives_classes(tmp_path):
    latent = "DEFINITION:\nlcat = {type=categorical, categories={1, 2}, P(lcat=1)=p1}"
    own = {
        "Cl": "distribution=logNormal, typical=Cl_pop, covariate=lcat, coefficient={0, beta}, "
        "sd=omega_Cl"
    }
    model = monolix(
        tmp_path, PLAIN, CODE, covariates=latent, individual=own, numbers={"p1": 0.75, "beta": -1}
    ).model
    assert (model.initial["share(lcat=2)"], model.initial["beta(Cl,lcat=2)"]) == (0.25, -1)


@pytest.mark.parametrize(
    ("error", "density"),
    [
        ("normal, errorModel=constant(a)", lambda f: stats.norm(f, 0.1)),
        ("normal, errorModel=combined2(a, b)", lambda f: stats.norm(f, np.hypot(0.1, 0.2 * f))),
        ("normal, errorModel=combined1c(a, b, 0.5)", lambda f: stats.norm(f, 0.1 + 0.2 * f**0.5)),
        ("logNormal, errorModel=constant(b)", lambda f: stats.lognorm(0.2, scale=f)),
    ],
)
def test_each_error_has_its_likelihood_with_censoring(error, density, tmp_path):
    table = monolix_study(CENS=lambda x: 1 * (x["TIME"] == 12))
    definition = f"y = {{prediction=Cc, distribution={error}}}"
    run = monolix(
        tmp_path, PLAIN, CODE, table, definition=definition, individual=without_variability(PLAIN)
    )
    rows = table.dropna(subset="DV")
    own = density(bolus(rows))
    expected = np.where(rows["CENS"], own.logcdf(rows["DV"]), own.logpdf(rows["DV"])).sum()
    assert sk.evaluate(run.model, run.data).loglik == pytest.approx(expected)


def test_autocorrelation_is_a_power_of_the_gap(tmp_path):
    definition = "y = {distribution=normal, prediction=Cc, errorModel=constant(a), autoCorrCoef=r}"
    model = monolix(tmp_path, PLAIN, CODE, definition=definition, numbers={"r": 0.4}).model
    assert (model.error, np.exp(-3 / model.initial["sigma_tau"])) == (
        "ar1(constant)",
        pytest.approx(0.4**3),
    )


def markov_chances(rows):
    last = rows.groupby("ID")["DV"].shift()
    one = np.select([last == 1, last == 2], [0.6, expit(-0.6)], 0.5)
    return np.where(rows["DV"] == 1, one, 1 - one)


DISCRETE = {
    "poisson": (
        [0, 1, 4],
        "type=count, log(P(y=k)) = -m + k*log(m) - factln(k)",
        lambda x: stats.poisson.pmf(x["DV"], 0.6),
    ),
    "loglik": (
        [0, 1, 4],
        "type=count,\nif k == 0\n p = 0.3 + 0.7*(1-m)\nelse\n p = 0.7*(1-m)*m^k\nend\nP(y=k) = p",
        lambda x: 0.3 * (x["DV"] == 0) + 0.28 * 0.6 ** x["DV"],
    ),
    "bernoulli": (
        [0, 1],
        "type=categorical, categories={0, 1}, logit(P(y=1)) = m",
        lambda x: stats.bernoulli.pmf(x["DV"], expit(0.6)),
    ),
    "ordinal": (
        [1, 2, 5],
        "type=categorical, categories={1, 2, 5},\nlogit(P(y<=1)) = -m\nP(y<=2) = m",
        lambda x: x["DV"].map({1: expit(-0.6), 2: 0.6 - expit(-0.6), 5: 0.4}),
    ),
    "previous": (
        [1, 1, 2, 2, 1],
        "type=categorical, categories={1, 2}, dependence=Markov\n"
        "P(y=1|y_p=1) = m\nlogit(P(y<=1|y_p=2)) = -m",
        markov_chances,
    ),
}


@pytest.mark.parametrize("kind", DISCRETE)
def test_counts_and_categories_have_their_probabilities(kind, tmp_path):
    values, definition, chances = DISCRETE[kind]
    table = samples().assign(DV=np.resize(values, 24)).drop(columns="AMT")
    run = monolix(
        tmp_path,
        {"m": 0.6},
        "",
        table,
        definition=f"y = {{{definition}}}",
        individual=without_variability("m"),
    )
    assert f" = {kind}(" in run.model.equations
    assert sk.evaluate(run.model, run.data).loglik == pytest.approx(np.log(chances(table)).sum())


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("maxEventNumber=1", np.log(0.3) - 2.4),
        ("maxEventNumber=1, eventType=intervalCensored", np.log(1 - np.exp(-1.5)) - 0.9),
    ],
)
def test_an_event_is_joined_to_a_concentration(options, expected, tmp_path):
    events = pd.DataFrame({"ID": 1, "TIME": [0, 3, 8], "DV": [0, 0, 1], "DVID": "death"})
    table = pd.concat([monolix_study(DVID="cp").query("ID == 1").drop(columns="WT"), events])
    uses = {"DV": "observation, name={y1, y2}, yname={'cp', 'death'}, type={continuous, event}"}
    definition = "c = {distribution=normal, prediction=Cc, errorModel=constant(b)}"
    definition += f"\nd = {{type=event, {options}, hazard=h}}"
    values = PLAIN | {"h": 0.3}
    fit = "data = {y1, y2}\nmodel = {c, d}"
    run = monolix(
        tmp_path,
        values,
        CODE,
        table.reset_index(drop=True),
        uses=uses,
        definition=definition,
        fit=fit,
        individual=without_variability(values),
    )
    expected += stats.norm.logpdf(samples()["DV"], bolus(samples()), 0.2)[:6].sum()
    assert sk.evaluate(run.model, run.data).loglik == pytest.approx(expected)


def write_results(folder, slip=1.0):
    (folder / "results" / "IndividualParameters").mkdir(parents=True)
    (folder / "results" / "LogLikelihood").mkdir()
    rows, eta = samples(), np.array([0.1, -0.2, 0.3, 0])
    files = {
        "populationParameters.txt": {
            "parameter": ["V_pop", "Cl_pop", "omega_V", "omega_Cl", "a", "b"],
            "value": [22, 1.8, 0.2, 0.4, 0.1, 0.1],
            "se_sa": 0.05,
        },
        "predictions.txt": {
            "id": rows["ID"],
            "time": rows["TIME"],
            "popPred": slip * bolus(rows, 1.8, 22),
            "indivPred_mode": bolus(rows, 1.8, 22 * np.exp(eta[rows["ID"] - 1])),
        },
        "IndividualParameters/estimatedRandomEffects.txt": {
            "id": [1, 2, 3, 4],
            "eta_V_mode": eta,
            "eta_Cl_mode": 0,
        },
        "LogLikelihood/logLikelihood.txt": {"criteria": ["OFV"], "linearization": [55.5]},
    }
    for name, columns in files.items():
        pd.DataFrame(columns).to_csv(folder / "results" / name, index=False, float_format="%.6g")


def test_a_projects_results_give_estimates_and_the_proof(tmp_path):
    write_results(tmp_path)
    run = sk.read_run(write_project(tmp_path, PLAIN, CODE))
    assert [run.estimates["omega2(Cl)"], run.se["omega2(Cl)"]] == pytest.approx([0.16, 0.04])
    assert run.proof["rows"].tolist() == [24, 24]
    assert run.proof["difference"].max() < 1e-5


def test_a_project_whose_predictions_differ_is_a_warning(tmp_path):
    write_results(tmp_path, slip=1.01)
    with pytest.warns(sk.FitWarning, match="MAY HAVE BEEN MISREAD: the population predictions"):
        monolix(tmp_path, PLAIN, CODE)


@pytest.mark.parametrize(
    ("code", "parts", "message"),
    [
        (
            "EQUATION:\nCc = delay(V, Cl)",
            {},
            r"model.txt, line 5, `Cc = delay\(V, Cl\)`: saemkit has no delay",
        ),
        ("EQUATION:\nCc = V * Cl * dose", {}, "line 5.*dose has no value"),
        ("EQUATION:\nCc = V * x\nx = Cl * Cc2\nCc2 = x", {}, "depends on itself"),
        ("EQUATION:\nCc = V *", {}, "ends too soon"),
        ("PK:\nempty(adm=2, target=Ac)", {}, "line 5.*the macro empty cannot"),
        ("PK:\nCc = pkmodel(V, Cl, alpha=2)", {}, "no argument 'alpha'"),
        ("PK:\noral(cmt=2, ka=1)", {}, "no compartment 2"),
        ("PK:\nCc = pkmodel(V, Cl, Ktr=2, Mtt=3)", {}, "this macro needs ka"),
        ("EQUATION:\nCc = pkmodel(V, k=1)", {}, "no fitted output depends on Cl"),
        (
            CODE,
            {"file": "lib:TMDD_full.txt"},
            "run.mlxtran, line .*only the models of Monolix's PK library",
        ),
        (CODE, {"file": "other.txt"}, "the model's file is missing"),
        (
            CODE,
            {"individual": {"V": "distribution=uniform, typical=V_pop"}},
            "this distribution cannot",
        ),
        (CODE, {"individual": {"V": "distribution=normal, typical=V0"}}, "gives no value for V0"),
        (
            CODE,
            {"definition": "y = {distribution=logitNormal, prediction=Cc, errorModel=constant(a)}"},
            "this error cannot",
        ),
        (CODE, {"population": "[FILTER]\nx = 1"}, "this section cannot be translated"),
    ],
)
def test_what_cannot_be_translated_is_refused_with_its_line(code, parts, message, tmp_path):
    with pytest.raises(sk.ModelError, match=message):
        monolix(tmp_path, PLAIN, code, **parts)
