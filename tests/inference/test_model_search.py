from dataclasses import replace

import numpy as np
import pytest

import saemkit as sk
from saemkit._progress import watched
from saemkit.data._dataset import table_of
from saemkit.inference.building import _fitting
from saemkit.inference.building._structures import Scales, allowed_structures, starts_for
from saemkit.library._structures import Kinetics
from support.cases import shared_file
from support.cluster import two_workers

TIMES = [0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24, 36]
TYPICAL = {
    "ka": 1.0,
    "Tk0": 2.5,
    "Tlag": 0.7,
    "V": 30,
    "CL": 4,
    "Q2": 8,
    "V2": 60,
    "Vm": 25,
    "Km": 2,
}
QUICK = {"elimination": "linear", "delay": ["none", "lag"], "compartments": [1, 2], "workers": 1}


def study(model, design=None, **values):
    values |= {name: TYPICAL[name] for name in model.parameters}
    values |= {f"omega2({name})": 0.09 for name, x in model.parameters.items() if x.iiv}
    design = design or sk.regimen(sk.Dose(300), TIMES, subjects=24)
    return sk.simulate(model, design, values | {"sigma_add": 0.05, "sigma_prop": 0.1})


@pytest.fixture(scope="module")
def lagged():
    return study(sk.library.pk(1, lag=True))


@pytest.fixture(scope="module")
def found(lagged):
    return sk.search_models(lagged, **QUICK)


def test_it_finds_a_lag_and_its_best_is_an_ordinary_fit(lagged, found):
    assert found.best.model.equations == sk.library.pk(1, lag=True).equations
    assert found.best.estimates["Tlag"] == pytest.approx(0.7, rel=0.2)
    assert sk.fit(found.best.model, lagged).loglik == found.best.loglik


def test_every_step_has_its_reason_and_the_criterion_falls(lagged, found):
    table = found.table()
    assert table["reason"].str.endswith(".").all()
    assert not table.duplicated(["structure", "random", "error"]).any()
    taken = table[table["taken"]]
    assert taken["BICc"].tolist() == [x.bicc for x in found.fits]
    assert taken["BICc"].is_monotonic_decreasing
    assert table.loc[~table["failed"], "BICc"].min() == found.best.bicc
    # Counted by hand: three variances, three typical values and two error terms.
    first = table.iloc[0]
    costs = 3 * np.log(24) + 5 * np.log(len(lagged.observations))
    assert first["BICc"] == pytest.approx(first["-2LL"] + costs)
    # A lag predicts 0 at first, where these errors have no spread.
    assert {"proportional", "exponential"} <= set(table.loc[table["failed"], "error"])


def test_units_do_not_matter(lagged, found):
    frame = lagged.table[["ID", "TIME", "EVID", "AMT", "DV"]]
    frame = frame.assign(TIME=frame["TIME"] * 60, DV=frame["DV"] * 1000, AMT=frame["AMT"] / 1000)
    other = sk.search_models(sk.read_data(frame), **QUICK).best
    assert other.model.equations == found.best.model.equations
    assert other.estimates["Tlag"] == pytest.approx(60 * found.best.estimates["Tlag"], rel=0.02)


@pytest.mark.long
def test_it_finds_a_second_compartment_a_correlation_and_what_does_not_vary():
    model = sk.library.pk(2, "bolus").with_correlated([("V", "CL")])
    for name in "Q2", "V2":
        model = model.with_parameter(name, sk.LogNormal(iiv=False))
    design = sk.regimen(sk.Dose(300, duration=0.2), TIMES, subjects=30)
    found = sk.search_models(study(model, design, **{"cov(V,CL)": 0.075}), **QUICK)
    assert found.best.estimates.index.tolist() == sk.fit(model, found.best.data).se.index.tolist()
    assert "taken as into a vein" in found.summary()


def test_variability_between_occasions_is_tried_where_there_are_some():
    model = sk.library.pk(1, "bolus").with_parameter("CL", sk.LogNormal(iov=True))
    design = sk.periods([sk.regimen(sk.Dose(300), TIMES[::2], subjects=16)] * 2)
    found = sk.search_models(
        study(model, design, **{"gamma2(CL)": 0.1}), absorption="bolus", **QUICK
    )
    assert [name for name, x in found.best.model.parameters.items() if x.iov] == ["CL"]


@pytest.mark.long
def test_near_ties_are_shown_and_kept():
    found = sk.search_models(sk.datasets.phenobarbital(), absorption="bolus", **QUICK)
    table = found.table()
    near = table[~table["taken"] & (table["BICc"] < found.best.bicc + 2)]
    assert [x.bicc for x in found.ties] == sorted(near["BICc"]) != []
    assert repr(found).count("near tie") == len(near)


@pytest.mark.long
def test_a_better_fit_that_is_not_determined_is_passed_over_with_a_warning(lagged, monkeypatch):
    def doubtful(model, *arguments, **options):
        fit = sk.fit(model, *arguments, **options)
        return replace(fit, undetermined=("Tlag",)) if "Tlag" in model.parameters else fit

    monkeypatch.setattr(_fitting, "fit", doubtful)
    with pytest.warns(sk.FitWarning, match="BICc lower by .* could not be used.*determine Tlag"):
        found = sk.search_models(lagged, **QUICK | {"compartments": 1})
    assert "Tlag" not in found.best.model.parameters
    assert found.table()["failed"].sum() < 30  # Of hundreds of models with a lag.


@pytest.mark.long
def test_it_goes_on_from_a_better_fit_that_is_not_determined(monkeypatch):
    """The lag is reached only with the second compartment, by way of a fit that fails."""

    def doubtful(model, *arguments, **options):
        fit = sk.fit(model, *arguments, **options)
        is_halfway = ("Tlag" in model.parameters) != ("V2" in model.parameters)
        return replace(fit, undetermined=("V",)) if is_halfway else fit

    monkeypatch.setattr(_fitting, "fit", doubtful)
    model = sk.library.pk(2, lag=True)
    found = sk.search_models(study(model), absorption="first-order", **QUICK)
    assert found.best.model.equations == model.equations
    assert found.table()["structure"][found.table()["taken"]].nunique() == 2


@pytest.mark.long
def test_a_better_fit_that_failed_is_mended_by_a_later_stage(monkeypatch):
    """The lag enters with a random effect, and is usable only without it."""

    def doubtful(model, *arguments, **options):
        fit = sk.fit(model, *arguments, **options)
        return replace(fit, undetermined=("Tlag",)) if "omega2(Tlag)" in fit.se else fit

    monkeypatch.setattr(_fitting, "fit", doubtful)
    model = sk.library.pk(1, lag=True).with_parameter("Tlag", sk.LogNormal(iiv=False))
    found = sk.search_models(study(model), absorption="first-order", **QUICK | {"compartments": 1})
    assert found.best.model.equations == model.equations
    assert "remove eta(Tlag)" in found.table()["change"][found.table()["taken"]].tolist()


@pytest.mark.long
def test_it_can_be_stopped_and_resumes_without_fitting_again(lagged, found, tmp_path, monkeypatch):
    def stop(progress):
        if progress.stage.startswith("Step 3"):
            raise KeyboardInterrupt

    with watched(stop), pytest.raises(KeyboardInterrupt):
        sk.search_models(lagged, **QUICK, checkpoint=tmp_path)
    assert sk.search_models(lagged, **QUICK, checkpoint=tmp_path).table().equals(found.table())
    monkeypatch.setattr(_fitting._Job, "__call__", None)
    assert sk.search_models(lagged, **QUICK, checkpoint=tmp_path).table().equals(found.table())
    with pytest.raises(sk.SaemkitError, match="another seed"):
        sk.search_models(lagged, **QUICK, checkpoint=tmp_path, seed=2)


@pytest.mark.long
def test_searches_and_profiles_are_the_same_on_a_cluster(lagged, found):
    base = sk.fit(sk.library.pk(1, "bolus"), sk.datasets.phenobarbital())
    with two_workers() as client:
        assert sk.search_models(lagged, **QUICK | {"workers": client}).table().equals(found.table())
        for verb in sk.search_covariates, sk.profile:
            names = "WT" if verb is sk.search_covariates else "CL"
            there, here = (verb(base, names, workers=x).table() for x in (client, 1))
            assert there.equals(here)


def test_starts_keep_the_clearance_the_volume_and_the_absorption_time(lagged):
    scales, generator = Scales(0.1, 3.0), np.random.default_rng(0)
    every = allowed_structures(table_of(lagged), dict.fromkeys(Kinetics._fields))[0]
    oral = [x for x in every if x.absorption != "bolus"]

    def moments(x):
        lasting = x.get("Tlag", 0) + x.get("MTT", 0) + x.get("Tk0", 0) / 2 + 1 / x.get("ka", np.inf)
        clearance = x.get("CL", 0) + x.get("Vm", 0) / (x.get("Km", 0) + 3)
        return lasting, clearance, x["V"] + x.get("V2", 0) + x.get("V3", 0)

    for _ in range(200):
        old, new = (oral[k] for k in generator.integers(len(oral), size=2))
        known = {name: generator.uniform(0.5, 5) for name in old.model().parameters}
        starts = starts_for(new, known, scales)
        assert list(starts) == list(new.model().parameters)
        assert moments(starts) == pytest.approx(moments(known))
        assert new != old or starts == known


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x[x["EVID"] == 0].drop(columns="AMT"), {}, "hold no doses"),
        (lambda x: x.assign(CMT=1 + x["ID"] % 2), {}, "knows one route"),
        (lambda x: x.assign(CMT=2), {}, "cmt=False"),
        (lambda x: x.assign(DVID=1 + x.index % 2), {}, "Keep the rows of one"),
        (lambda x: x.assign(DV=x["DV"] * 0), {}, "nothing to fit"),
        (lambda x: x.assign(RATE=0), {"absorption": "zero-order"}, "RATE is 0"),
        (lambda x: x, {"absorption": "oral"}, "absorption must be one of"),
        (lambda x: x, {"compartments": []}, "compartments must be one of"),
        (lambda x: x, {"absorption": "bolus", "delay": "lag"}, "A bolus has no delay"),
    ],
)
def test_what_it_cannot_search_is_refused(lagged, change, options, message):
    data = sk.read_data(change(lagged.table[["ID", "TIME", "EVID", "AMT", "DV"]]))
    with pytest.raises(sk.SaemkitError, match=message):
        sk.search_models(data, **options)


@pytest.mark.long
def test_it_finds_saturable_elimination_among_all_structures():
    model = sk.library.pk(1, "first-order", "michaelis-menten")
    assert sk.search_models(study(model)).best.model.equations == model.equations


@pytest.mark.long
def test_on_warfarin_it_does_as_well_as_the_lag_model():
    data = sk.read_data(shared_file("data/warfarin.csv"), keep=[("dvid", "==", "1")])
    usual = sk.library.pk(lag=True).with_initial({"Tlag": 0.8, "ka": 1, "V": 8, "CL": 0.13})
    best, lag = sk.search_models(data).best, sk.fit(usual, data)
    assert best.bicc < lag.bicc
    assert best.bic < lag.bic
