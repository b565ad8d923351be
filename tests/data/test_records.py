import numpy as np
import pandas as pd
import pytest

import saemkit as sk

LINE = sk.Model("y = a * WT", {"a": sk.Normal(1)})


def read(options=None, **columns):
    return sk.read_data(pd.DataFrame(columns), **options or {})


def test_roles_are_recognised_in_any_case_and_dose_is_not_one():
    data = read(id=[1], Time=[1], Conc=[2], occ=[1], Dose=[100])
    assert data.roles == {"id": "id", "time": "Time", "dv": "Conc", "occasion": "occ"}


def test_a_name_with_a_unit_is_taken_if_it_is_the_only_one():
    frame = pd.DataFrame({"Subject": [1, 1], "Time (h)": [1, 2], "Conc [mg/L]": [3, 2]})
    assert sk.read_data(frame).roles == {"id": "Subject", "time": "Time (h)", "dv": "Conc [mg/L]"}
    assert sk.read_data(frame.assign(DV=1)).roles["dv"] == "DV"
    with pytest.raises(sk.DataError, match="Name it with time="):
        sk.read_data(frame.assign(**{"time (d)": 0}))


def test_a_role_can_be_switched_off():
    columns = {"ID": [1], "TIME": [1], "DV": [2], "AMT": [100]}
    with pytest.raises(sk.DataError, match="no observations"):
        read(**columns)
    assert len(read({"amt": False}, **columns).observations) == 1


def test_a_misspelt_column_gets_a_suggestion():
    with pytest.raises(sk.DataError, match="Did you mean 'Concentration'"):
        read({"dv": "Concentraton"}, ID=[1], TIME=[1], Concentration=[2])
    with pytest.raises(sk.DataError, match="Name it with time="):
        read(ID=[1], age=[1], DV=[2])


@pytest.mark.parametrize("missing", [".", "", "NA", "NaN", None, np.nan, pd.NA])
def test_a_missing_observation_is_never_zero(missing):
    assert read(ID=[1, 1], TIME=[1, 2], DV=[missing, 3]).observations["dv"].tolist() == [3]


def test_without_evid_a_row_with_an_amount_is_a_dose():
    data = read(ID=1, TIME=[0, 1], AMT=[100, 0], DV=[0, 3])
    assert data.observations["dv"].tolist() == [3]
    with pytest.raises(sk.DataError, match=r"doses \(row 0\), and the model takes none"):
        sk.predict(LINE, data)


def test_flagged_rows_are_not_fitted_but_lend_their_covariates():
    data = read(ID=1, TIME=[0, 1, 2], DV=5, MDV=[1, 0, 0], EVID=[0, 2, 0], WT=[70, None, None])
    assert sk.predict(LINE, data)["pred"].tolist() == [70]


def test_ids_are_numbers_when_they_can_be_and_otherwise_as_typed():
    assert read(ID=[2.0, "2", 3], TIME=[1, 2, 3], DV=1).subjects.tolist() == [2, 3]
    typed = ["007", "7", "A-12", "1.10", "1.1"]
    assert read(ID=typed, TIME=1, DV=1).subjects.tolist() == typed


def test_a_returning_id_is_merged_where_the_records_fit_together():
    assert len(read(ID=[1, 2, 1, 2], TIME=[1, 1, 2, 2], DV=1).subjects) == 2
    by_output = read(ID=[1, 1, 2, 2, 1, 1], TIME=[1, 2] * 3, DV=1, DVID=[1, 1, 1, 1, 2, 2])
    assert len(by_output.subjects) == 2


def test_a_returning_id_whose_time_restarts_needs_a_choice():
    columns = {"ID": [1, 1, 2, 2, 1, 1], "TIME": [1, 2] * 3, "DV": 1}
    with pytest.raises(sk.DataError, match=r"Subject 1 returns.*row 4.*repeated_ids"):
        read(**columns)
    assert read({"repeated_ids": "split"}, **columns).subjects.tolist() == ["1", "2", "1#2"]
    assert read({"repeated_ids": "merge"}, **columns).subjects.tolist() == [1, 2]


def test_a_subject_without_observations_is_reported_and_shifts_nothing():
    data = read(ID=[1, 2, 3], TIME=1, DV=[4, None, 6], WT=[10, 20, 30])
    assert "subject 2" in data.summary()
    assert sk.predict(LINE, data)[["id", "pred"]].to_numpy().tolist() == [[1, 10], [3, 30]]


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([70, 71, None], r"Subject 1 has no WT \(row 2\).*disagree"),
        ([None, None, None], "Subject 1 has no WT"),
        ([70, "7O", 70], r"'WT' must hold numbers, but has '7O' \(row 1\)"),
    ],
)
def test_a_column_in_use_must_be_whole_and_others_need_not(weights, message):
    data = read(ID=1, TIME=[1, 2, 3], DV=1, WT=weights, junk=["a", 1, None])
    with pytest.raises(sk.DataError, match=message):
        sk.predict(LINE, data)


def test_several_outputs_are_not_pooled_in_silence():
    with pytest.raises(sk.DataError, match="2 outputs"):
        sk.predict(LINE, read(ID=1, TIME=1, DV=[1, 2], DVID=[1, 2], WT=1))


def test_nullable_and_categorical_columns_and_an_index_are_understood():
    frame = pd.DataFrame({"ID": [1, 1], "TIME": [1, 2], "DV": [None, 3], "WT": 70}).convert_dtypes()
    data = sk.read_data(frame.astype({"ID": "category"}).set_index(["ID", "TIME"]))
    assert sk.predict(LINE, data).to_numpy().tolist() == [[1, 2, 3, 70]]


def test_a_dataset_shares_nothing_with_its_source_or_its_tables():
    frame = pd.DataFrame({"ID": [1], "TIME": [1.0], "DV": [2.0]})
    data = sk.read_data(frame)
    table = data.table
    frame.loc[0, "DV"] = table.loc[0, "DV"] = 9
    assert data.observations["dv"].item() == 2


def test_users_text_stays_text_in_html():
    html = read(ID=["<b>x"], TIME=1, DV=1, **{"<script>": 1})._repr_html_()
    assert "<script>" not in html
    assert "&lt;b&gt;x" in html


def test_a_filter_on_a_covariate_that_is_given_once_says_who_stays():
    frame = pd.DataFrame({"ID": [1, 1, 2, 2, 3, 3], "TIME": [1, 2] * 3, "DV": [1.5, 2.5] * 3})
    frame = frame.assign(SEX=["F", None, "M", None, "M", "M"], WT=[60, 61, 80, 60, 60, 60])
    data = sk.read_data(frame, keep=[("SEX", "==", "F")])
    assert data.subjects.tolist() == [1, 2]
    assert data.notes[1].startswith("Subject 2 stays, by the rows where SEX is empty.")
    assert len(sk.read_data(frame, keep=[("WT", "<", 70)]).notes) == 1


def test_filters_keep_line_numbers_and_the_doses_that_samples_follow():
    frame = pd.DataFrame({"ID": [1, 1, 1, 2, 2], "TIME": [0, 0, 1, 0, 1], "AMT": [9, 0, 0, 9, 0]})
    frame = frame.assign(DV=[0, "haemolysed", 2, 0, 3], SEX=["F", "F", None, "M", "M"])
    data = sk.read_data(frame, keep=[("time", ">", 0), ("SEX", "!=", "M")])
    assert data.table[["TIME", "AMT"]].to_numpy().tolist() == [[0, 9], [1, 0]]
    assert data.notes == (
        "Left out by the filter TIME > 0: row 1.",
        "Left out by the filter SEX != M: rows 3, 4.",
    )
    undosed = sk.read_data(frame, keep=[("DV", "!=", "haemolysed"), ("AMT", "==", "0.0")])
    assert "doses of subjects who remain: rows 0, 3" in undosed.notes[2]
    for keep, message in [(("SEX", "<", "M"), "needs a number"), (("ID", ">", 2), "no rows")]:
        with pytest.raises(sk.DataError, match=message):
            sk.read_data(frame, keep=[keep])
