"""Everything that follows a fit, with doses, several outputs and changing covariates."""

import numpy as np
import pandas as pd
import pytest
from bokeh.embed import file_html
from bokeh.models import Line, Scatter
from bokeh.resources import INLINE

import saemkit as sk
from support.browser import opened
from support.cases import log_normal
from support.dosing import table

TRUTH = {"ka": 1.2, "V": 10, "CL": 1, "E0": 2e4, "Imax": 0.8, "IC50": 4, "kout": 0.1}
TRUTH |= {f"omega2({name})": 0.1 for name in ("V", "CL", "E0")}
TRUTH |= {"sigma_add(cp)": 0.1, "sigma_add(effect)": 500}


@pytest.fixture(scope="module")
def two():
    model = sk.library.pkpd(sk.library.pk(), "turnover", inhibits=True)
    for name in "ka", "IC50", "kout":
        model = model.with_parameter(name, sk.LogNormal(iiv=False))
    model = model.with_error({"cp": "exponential"}).with_initial(TRUTH)
    times = {"cp": [0.5, 2, 8, 24, 49, 56, 72], "effect": [0, 12, 30, 60, 96]}
    design = sk.regimen(sk.Dose(100, every=24, count=3), times, subjects=30)
    start = {name: 1.2 * TRUTH[name] for name in model.parameters}
    return sk.fit(model.with_initial(start), sk.simulate(model, design))


def drawn(figure, kind):
    plots = [plot for plot, *_ in figure.children[1].children]
    return [
        r.data_source.data for plot in plots for r in plot.renderers if isinstance(r.glyph, kind)
    ]


def test_two_outputs_on_different_scales_recover_what_was_simulated(two):
    assert set(two.estimates.index) == set(TRUTH)
    logs = np.log(two.data.table[["true(V)", "true(CL)", "true(E0)"]])
    realised = {f"omega2({name[5:-1]})": value for name, value in logs.var().items()}
    assert ((two.estimates - pd.Series(TRUTH | realised)).abs() < 3 * two.se).all()


def test_residuals_and_the_vpc_are_by_output(two):
    residuals = sk.residuals(two)
    assert residuals.groupby("output", observed=True)["iwres"].std().between(0.7, 1.1).all()
    assert (sk.npde_tests(residuals).xs("overall", level=1)["p"] > 0.01).to_dict() == {
        "cp": True,
        "effect": True,
    }
    bands = sk.vpc(two).bands
    assert bands.groupby("output")["n"].sum().to_dict() == {"cp": 3 * 210, "effect": 3 * 150}
    assert bands["outside"].mean() < 0.15
    after = sk.vpc(two, output="cp", time_after_dose=True)
    assert sorted(after.points["time"].unique()) == [0.5, 1, 2, 8, 24]


def test_an_outputs_error_term_is_tested_at_the_edge_of_its_range(two):
    start = two.model.with_initial(two.estimates)
    larger = sk.fit(start.with_error({"effect": "combined2"}), two.data)
    assert "mixture" in sk.likelihood_ratio(two, larger).summary()


def test_the_likelihood_of_unrelated_outputs_is_the_sum_of_their_own(data):
    frame = data.table.assign(DVID=np.tile([1, 2], 60))
    texts = {"a": "A * exp(-0.1 * t)", "b": "B + 0.01 * t"}
    errors, values = {"a": "exponential", "b": "power"}, {"sigma_prop": 0.4, "sigma_power": 0.7}

    def loglik(names):
        suffix = "({})" if len(names) > 1 else ""
        given = {f"omega2({x.upper()})": 0.2 for x in names}
        given |= {f"sigma_add{suffix}".format(x): 0.5 for x in names}
        given |= {k + suffix.format("b"): v for k, v in values.items() if "b" in names}
        equations = "\n".join(f'y["{x}"] = {texts[x]}' for x in names)
        model = sk.Model(
            equations, {x.upper(): sk.LogNormal(6) for x in names}, {x: errors[x] for x in names}
        )
        rows = frame.replace({"DVID": {1: "a", 2: "b"}}).query("DVID in @names")
        return sk.evaluate(model, sk.read_data(rows), given).loglik

    assert loglik(["a", "b"]) == pytest.approx(loglik(["a"]) + loglik(["b"]), abs=0.002)


@pytest.mark.parametrize(
    ("column", "labels"), [("DVID", "2 1"), ("YTYPE", "2.0 1.0"), ("dvid", "b a"), ("CMT", "1 2")]
)
def test_an_observation_finds_its_output_by_name_position_or_state(column, labels):
    model = sk.Model('ddt[x] = 0\nddt[z] = k\ny["a"] = z + 0 * x\ny["b"] = x', log_normal(k=1))
    rows = table("TIME AMT {}\n0 5 .\n2 . {}\n3 . {}".format(column, *labels.split()))
    assert sk.predict(model, sk.read_data(rows, dv=False))["pred"].tolist() == pytest.approx([5, 3])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("TIME DV DVID\n1 1 a\n2 1 3", r"DVID 3 matches no output \(row 1\).*a \(1\), b \(2\)"),
        ("TIME DV DVID\n1 1 a\n2 1 .", r"is empty.*row 1"),
        ("TIME DV\n1 1", "no column says which"),
        ("TIME DV DVID\n1 1 a", "no observations of b"),
    ],
)
def test_observations_and_outputs_that_do_not_match_are_refused(rows, message):
    with pytest.raises(sk.DataError, match=message):
        sk.fit(sk.Model('y["a"] = k\ny["b"] = k * t', log_normal(k=1)), sk.read_data(table(rows)))


@pytest.mark.parametrize(
    ("error", "message"), [({"a": "constant"}, "no entry"), ({"c": "constant"}, "not an output")]
)
def test_errors_must_match_the_outputs(error, message):
    with pytest.raises(sk.ModelError, match=message):
        sk.Model('y["a"] = k\ny["b"] = k * t', log_normal(k=1), error)


def test_a_saved_fit_keeps_its_outputs_solver_and_conventions(two, tmp_path):
    data = sk.read_data(two.data.table, carry="backward", start="first")
    model = two.model.with_solver(sk.Solver("stiff", 1e-4)).with_fixed(two.estimates.drop("V"))
    fit = sk.fit(model, data)
    fit.save(tmp_path / "fit")
    again = sk.load(tmp_path / "fit")
    assert (again.model, again.data, again.solves) == (model, data, fit.solves)
    assert again.data != sk.read_data(two.data.table)
    pd.testing.assert_frame_equal(again.predictions, fit.predictions)


def test_threads_do_not_change_an_ode_fit(two):
    again = sk.saem(two.model, two.data, threads=1)
    assert again.estimates.equals(two.estimates)
    assert again.solves == two.solves > 0


def test_an_ode_fits_as_its_closed_form_does(fit, data):
    first = data.table.groupby("Id").head(1)
    doses = first.assign(Time=0, AMT=first["Dose"], Concentration=np.nan)
    rows = pd.concat([doses, data.table]).sort_values(["Id", "Time"])
    for method in "exact", "explicit", "stiff":
        model = sk.Model(sk.library.pk().equations, fit.model.parameters, solver=method)
        ode = sk.fit(model, sk.read_data(rows))
        assert ode.loglik == pytest.approx(fit.loglik, abs=0.02)
        assert ode.se.to_dict() == pytest.approx(fit.se.to_dict(), rel=0.05)
        assert ode.likelihood("linearisation").loglik == pytest.approx(
            fit.likelihood("linearisation").loglik, abs=0.05
        )


def saturable_trial(vm):
    model = sk.library.pk(1, "bolus", "michaelis-menten").with_error("proportional")
    values = {"V": 10, "Vm": vm, "omega2(V)": 0.05, "omega2(Vm)": 0.05, "sigma_prop": 0.05}
    model = model.with_initial(values).with_fixed({"Km": 5})
    design = sk.regimen(sk.Dose(100, every=12, steady_state=True), [1, 4, 8, 12], subjects=20)
    return model, sk.simulate(model, design)


def test_failed_solves_reject_their_proposals_and_are_counted():
    model, trial = saturable_trial(vm=25)  # Below Vm = 8.3 there is no steady state.
    fit = sk.fit(model.with_initial({"omega2(Vm)": 1}), trial)
    assert 0 < fit.failed_solves < 0.02 * fit.solves
    assert f"{fit.failed_solves:,} of {fit.solves:,} solves failed" in fit.summary()
    assert fit.estimates["Vm"] == pytest.approx(25, abs=3 * fit.se["Vm"])


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_bolus_with_occasions_and_a_late_sample_notes_no_failures(seed):
    parameters = {"V": sk.LogNormal(20, iov=True), "CL": sk.LogNormal(2, iov=True)}
    model = sk.Model("ddt[c] = -CL / V * c\ny = c / V", parameters, "proportional")
    period = sk.regimen(sk.Dose(100), [0.5, 2, 8, 200], subjects=20)
    values = {"omega2(V)": 0.09, "omega2(CL)": 0.09, "gamma2(V)": 0.04, "gamma2(CL)": 0.04}
    trial = sk.simulate(model, sk.periods([period] * 3), values | {"sigma_prop": 0.15}, seed=seed)
    fit = sk.fit(model, trial)
    assert fit.failed_solves == 0
    assert fit.estimates["CL"] == pytest.approx(2, abs=3 * fit.se["CL"])


def test_failures_that_could_bias_a_fit_are_a_warning(data):
    rows = data.table.assign(Concentration=5 + np.sin(np.arange(120)))
    parameters = {"A": sk.LogNormal(5), "B": sk.Normal(1, fixed=True)}
    model = sk.Model(
        "ddt[x] = 1e-9 * sqrt(B)\ninit[x] = A\ny = x", parameters, fixed={"omega2(B)": 1}
    )
    with pytest.warns(sk.FitWarning, match=r"% of solves fail.*Subject \d+: .* no value"):
        sk.saem(model, sk.read_data(rows))


def test_a_start_at_which_the_solver_fails_is_explained():
    model, trial = saturable_trial(vm=25)
    with pytest.raises(sk.ModelError, match=r"Subject 1: .* no steady state \(V = 10, Vm = 2"):
        sk.fit(model.with_initial({"Vm": 2}), trial)


@pytest.mark.parametrize("covariate", ["log(WT / 70)", "WT"])
def test_a_parameters_covariate_may_change_with_time(covariate):
    generator = np.random.default_rng(1)
    frame = sk.regimen(sk.Dose(100, every=24, count=6), np.arange(6, 144, 15), subjects=40).table
    frame["WT"] = generator.uniform(50, 90, 41)[frame["ID"]] + generator.normal(0, 8, len(frame))
    frame["FED"] = generator.choice(["no", "yes"], len(frame))
    declared = sk.library.pk(1, "bolus").with_error("proportional")
    written = sk.Model(
        declared.equations.replace("CL *", f'CL * exp(b * {covariate} + c * (FED == "yes")) *'),
        log_normal(V=30, CL=1) | {"b": sk.Normal(0, iiv=False), "c": sk.Normal(0, iiv=False)},
        "proportional",
    )
    truth = {"b": 0.01 if covariate == "WT" else 0.75, "c": 0.3, "sigma_prop": 0.1}
    trial = sk.simulate(
        written, sk.read_data(frame, dv=False), truth | {"omega2(V)": 0.1, "omega2(CL)": 0.1}
    )
    declared = declared.with_initial({"V": 30, "CL": 1}).with_covariate("CL", covariate)
    fit = sk.fit(declared.with_covariate("CL", "FED"), trial)
    names = {"b": f"beta(CL,{covariate})", "c": "beta(CL,FED=yes)"}
    for short, name in names.items():
        assert fit.estimates[name] == pytest.approx(truth[short], abs=3 * fit.se[name])
    same = sk.evaluate(written, trial, fit.estimates.rename({v: k for k, v in names.items()}))
    assert same.loglik == pytest.approx(fit.loglik, abs=0.01)
    first = trial.table.loc[trial.observations.groupby("id").head(1).index].set_index("ID")
    shift = fit.estimates[names["b"]] * (
        first["WT"] if covariate == "WT" else np.log(first["WT"] / 70)
    )
    shift += fit.estimates[names["c"]] * (first["FED"] == "yes")
    assert fit.individual["CL"].tolist() == pytest.approx(
        (same.individual["CL"] * np.exp(shift)).tolist(), rel=1e-4
    )


def test_an_individual_fit_is_a_smooth_curve_through_the_doses(two):
    line = drawn(sk.plots.individual_fits(two, output="cp", subjects=[3]), Line)[0]
    ka, volume, clearance = two.individual.loc[3, ["ka", "V", "CL"]]
    since, k = np.maximum(line["x"][:, None] - [0, 24, 48], 0), clearance / volume
    expected = 100 * ka / (volume * (ka - k)) * (np.exp(-k * since) - np.exp(-ka * since))
    assert line["y"] == pytest.approx(expected.sum(axis=1), rel=1e-4, abs=1e-9)
    assert np.diff(line["x"]).max() < 2


@pytest.mark.parametrize("carry", ["forward", "backward"])
def test_a_curve_passes_through_the_predictions_across_resets_and_covariates(carry):
    rows = (
        "TIME AMT EVID W DV\n0 100 1 1 .\n2 . 0 2 40\n5 . 0 4 15\n0 50 4 1 .\n3 . 0 3 12\n4 . 0 3 9"
    )
    model = sk.Model("ddt[x] = -k * W * x\ny = x / W", log_normal(k=0.1))
    result = sk.evaluate(
        model, sk.read_data(table(rows), carry=carry), {"omega2(k)": 0.1, "sigma_add": 1}
    )
    line = drawn(sk.plots.individual_fits(result), Line)[0]
    assert np.isnan(line["x"]).sum() == 1
    for time, value in result.predictions[["time", "ipred"]].to_numpy():
        assert np.isclose(line["y"][line["x"] == time], value, rtol=1e-9).any()


@pytest.mark.long
def test_plots_split_by_output_and_draw_against_time_after_dose(two, tmp_path):
    timed = ["data", "individual_fits", "residual_scatter", "npde", "vpc"]
    figures = [getattr(sk.plots, name)(two, time_after_dose=True) for name in timed]
    assert drawn(figures[0], Scatter)[0]["time"].max() == 24
    figures += [
        getattr(sk.plots, x)(two)
        for x in [*timed, "observed_vs_predicted", "residual_distribution"]
    ]
    for figure in figures:
        assert [heading.title.text.text for heading in figure.children[::2]] == ["cp", "effect"]
    (path := tmp_path / "all.html").write_text(file_html(figures[:5], INLINE), encoding="utf-8")
    with opened(path, figures=5):
        pass
    with pytest.raises(sk.SaemkitError, match="Did you mean 'effect'"):
        sk.plots.vpc(two, output="efect")
