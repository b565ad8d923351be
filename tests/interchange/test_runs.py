"""A finished run: its estimates, the proof, the comparison with a refit, and the way back."""

import numpy as np
import pandas as pd
import pytest

import saemkit as sk
from support.runs import FINAL, bolus, nonmem, nonmem_table, study, write_finished_run

ESTIMATES = {"CL": 1.8, "V": 22, "omega2(CL)": 0.09, "omega2(V)": 0.16, "sigma_prop": 0.15}
LISTING = """
 #METH: First Order
 #OBJV:********************************************      -12.500       ***********************
 ********************                             FINAL PARAMETER ESTIMATE
 THETA - VECTOR OF FIXED EFFECTS PARAMETERS   *********
         TH 1      TH 2
         1.80E+00  2.21E+01
 OMEGA - COV MATRIX FOR RANDOM EFFECTS - ETAS  ********
         ETA1      ETA2
 ETA1
+        9.00E-02
 ETA2
+        0.00E+00  1.60E-01
 SIGMA - COV MATRIX FOR RANDOM EFFECTS - EPSILONS  ****
         EPS1
 EPS1
+        2.25E-02
"""


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture(scope="module")
def refitted(tmp_path_factory):
    run = sk.read_nonmem(write_finished_run(tmp_path_factory.mktemp("run")))
    return run, sk.fit(run.model, run.data)


def test_final_estimates_and_errors_take_our_names_and_scales(refitted):
    run, _ = refitted
    assert run.estimates.to_dict() == pytest.approx(ESTIMATES)
    assert run.se[list(ESTIMATES)].tolist() == pytest.approx([0.2, 3, 0.05, 0.1, 0.006 / 0.3])
    assert (run.model.initial["CL"], run.model.initial["sigma_prop"]) == (2, 0.2)


def test_the_proof_covers_both_kinds_of_prediction(refitted):
    run, _ = refitted
    assert run.proof["rows"].to_dict() == {"population": 24, "individual": 24}
    assert 0 < run.proof["difference"].min() <= run.proof["difference"].max() < 5e-5
    assert (run.warnings, "are within" in str(run)) == ((), True)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("run1.mod", "S1 = V", "S1 = V * 1.01", "the population predictions differ .* 0.99"),
        ("run1.mod", "EXP(ETA(2))", "EXP(2 * ETA(2))", "the individual predictions differ"),
        ("run1.mod", "IGNORE=@", "IGNORE=@ IGNORE=(ID.EQ.2)", "28 rows, and the data 21 records"),
        ("data.csv", "2,4.0,", "2,4.001,", None),
        ("data.csv", "3,12.0,0.0,1", "3,12.0,0.0,11", "DV in sdtab1 differs from line 22"),
    ],
)
def test_a_run_that_its_tables_do_not_bear_out_is_a_warning_that_stays_with_its_fits(
    file, old, new, message, tmp_path
):
    path = write_finished_run(tmp_path)
    edit(tmp_path / file, old, new)
    if message is None:  # That is within a table's five digits.
        assert sk.read_nonmem(path).warnings == ()
        return
    with pytest.warns(sk.FitWarning, match="MAY HAVE BEEN MISREAD") as caught:
        run = sk.read_nonmem(path)
    assert pd.Series([str(x.message) for x in caught]).str.contains(message).any()
    assert "are within" not in str(run)
    assert run.verdicts == run.warnings == run.data.notes[: len(run.warnings)]


def test_individual_predictions_are_proved_from_tabulated_parameters(tmp_path):
    path, table = write_finished_run(tmp_path, TABLE="ID CL V IPRED FILE=sdtab1"), study()
    cl, v = table["WT"] / 30, 30 - table["ID"]
    columns = {"ID": table["ID"], "CL": cl, "V": v, "IPRED": bolus(table, cl, v)}
    (tmp_path / "sdtab1").write_text(nonmem_table(columns))
    proof = sk.read_nonmem(path).proof
    assert (list(proof.index), proof["difference"].max() < 1e-4) == (["individual"], True)


def test_without_an_ext_file_the_listing_gives_three_digits(tmp_path):
    path = write_finished_run(tmp_path)
    (tmp_path / "run1.ext").unlink()
    (tmp_path / "run1.lst").write_text(LISTING)
    run = sk.read_nonmem(path)
    assert run.estimates.to_dict() == pytest.approx(ESTIMATES | {"V": 22.1})
    assert 1e-3 < run.proof["difference"].max() < 1e-2
    assert (run.warnings, "to three digits" in str(run)) == ((), True)


def test_results_of_another_model_or_none_are_said_not_to_be_used(tmp_path):
    run = nonmem(tmp_path)
    assert (run.estimates, run.se, "nothing shows" in str(run)) == (None, None, True)
    with pytest.raises(sk.ModelError, match="has no final estimates"):
        run.compare(None)
    run = sk.read_nonmem(write_finished_run(tmp_path, THETA="2 20 1"))
    assert (run.estimates, "run1.ext lacks some" in str(run)) == (None, True)


def test_the_comparison_has_both_on_one_scale(refitted):
    run, fit = refitted
    comparison = run.compare(fit)
    exact = -2 * sk.evaluate(run.model, run.data, ESTIMATES).loglik
    expected = [-12.5 + 24 * np.log(2 * np.pi), exact, -2 * fit.loglik]
    assert comparison.criteria.tolist() == pytest.approx(expected)
    row = comparison.table().loc["CL"]
    assert row.tolist()[:5] == [
        "THETA(1)",
        FINAL["THETA1"],
        pytest.approx(0.2),
        *fit.table().loc["CL"][:2],
    ]
    assert row["gap"] == pytest.approx((fit.estimates["CL"] - 1.8) / fit.se["CL"])
    assert "a Gaussian around that subject's mode" in " ".join(str(comparison).split())
    assert f"better by {exact + 2 * fit.loglik:.2f}" in comparison.verdict


def test_only_a_refit_is_compared(refitted, fit):
    with pytest.raises(sk.ModelError, match="the run's own model to its own data"):
        refitted[0].compare(fit)


def test_tables_for_xpose_hold_the_fit_and_number_its_labels(model, data, tmp_path):
    table = data.table.assign(Sex=np.where(data.table["Id"] % 3, "<male>", "fe male"))
    fit = sk.fit(model, sk.read_data(table))
    paths = sk.write_xpose(fit, tmp_path / "new", "7b")
    tables = {x.name: pd.read_csv(x, sep=r"\s+", skiprows=1) for x in paths if not x.suffix}
    assert {x.read_text().partition("\n")[0] for x in paths if not x.suffix} == {"TABLE NO.  1"}
    assert [len(x) for x in tables.values()] == [len(fit.data.observations)] * 4
    residuals = sk.residuals(fit)
    for name in "TIME", "DV", "PRED", "IPRED", "IWRES", "CWRES", "NPDE":
        assert tables["sdtab7b"][name].tolist() == pytest.approx(residuals[name.lower()].tolist())
    first = tables["patab7b"].groupby("ID", sort=False).first()
    assert first["CL"].tolist() == pytest.approx(fit.individual["CL"].tolist())
    assert first["ETA1"].tolist() == pytest.approx(fit.individual["eta(ka)"].tolist())
    labels = pd.read_csv(paths[-1]).set_index("code")["label"]
    sexes = fit.data.table.loc[residuals.index, "Sex"]
    assert tables["catab7b"]["SEX"].map(labels).tolist() == sexes.tolist()
    with pytest.raises(sk.SaemkitError, match="cannot end a file's name"):
        sk.write_xpose(fit, tmp_path, "../1")
