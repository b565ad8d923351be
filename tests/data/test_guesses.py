"""A guess that changes the numbers is certain, or is put to the user."""

import io

import numpy as np
import pandas as pd
import pytest

import saemkit as sk
from support.cases import shared_file


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "study.csv").write_text(text, encoding="utf-8")
        return sk.read_data(path, **options)

    return read


def doses(data):
    return data.table["AMT"].dropna().tolist()


@pytest.mark.parametrize(
    "text",
    [
        "ID;TIME;AMT;DV\n1;0;1.500;\n1;2,5;;6,57\n",
        "ID\tTIME\tAMT\tDV\n1\t0\t1.500\t\n1\t2\t\t6,57\n",
        "ID;TIME;AMT;DV\n1;0;1.500;\n1;2;;657\n",
        "ID;TIME;AMT;DV\n1;0;1.500;\n1;2.5;;6,57\n",
    ],
)
def test_a_point_that_may_part_thousands_is_asked_about(read, text):
    with pytest.raises(sk.DataError, match=r"Line 2, column AMT: 1.500 may mean 1.500 or 1500"):
        read(text)
    assert doses(read(text, decimal=",")) == [1500]
    assert doses(read(text.replace("6,57", "6.57").replace("2,5", "2"), decimal=".")) == [1.5]


@pytest.mark.parametrize(
    ("amount", "value", "expected"),
    [
        ("1.500", "1.234,5", 1500),
        ("1,500", "1,234.5", 1500),
        ("1,500", "6,57", 1.5),
        ("1.500", "6.57", 1.5),
        ("1.500.000", "7", 1.5e6),
        ("1'500", "7", 1500),
        ("1\u202f500,5", "7", 1500.5),
        ("15,00,000", "7", 1.5e6),
        ("1.5D+03", "7", 1500),
    ],
)
def test_other_cells_can_settle_it(read, amount, value, expected):
    assert doses(read(f"ID;TIME;AMT;DV\n1;0;{amount};\n1;2;;{value}\n")) == [expected]


def test_an_id_keeps_its_point(read):
    data = read("ID;TIME;DV\n1.001;0,5;2\n1.002;0,5;3\n")
    assert data.subjects.tolist() == ["1.001", "1.002"]


@pytest.mark.parametrize(
    ("column", "days"),
    [
        ("DATE", ["2024-10-21", "2024-10-23"]),
        ("DAT1", ["21/10/2024", "23/10/2024"]),
        ("SampleDate", ["2024-10-21", "2024-10-23"]),
        ("Datum", ["21.10.2024", "23.10.2024"]),
        ("DAY", [1, 3]),
        ("ADY", [1, 3]),
    ],
)
@pytest.mark.parametrize("times", [["8", "10"], ["8:00", "10:00"]])
def test_days_that_a_clock_time_would_lose_are_used_or_asked_about(read, column, days, times):
    text = f"ID,{column},TIME,AMT,DV\n1,{days[0]},{times[0]},100,.\n1,{days[1]},{times[1]},.,5\n"
    if column not in ("DATE", "DAT1") or ":" not in times[0]:
        with pytest.raises(sk.DataError, match=f"date='{column}'.*date=False"):
            read(text)
    else:
        assert read(text).observations["tad"].item() == 50
    assert read(text, date=column).observations["tad"].item() == 50
    assert read(text, date=False).observations["tad"].item() == 2


def test_elapsed_time_beside_dates_is_no_question(read):
    for late in 26, 7:  # Hours, and days.
        data = read(f"ID,DATE,TIME,AMT,DV\n1,2024-10-21,0,100,.\n1,2024-10-28,{late},.,5\n")
        assert data.observations["tad"].item() == late
        assert "DATE is not used" in data.summary()
    assert not read("ID,DAY,TIME,AMT,DV\n1,1,0,100,.\n1,1,4,.,9\n1,2,24,.,5\n").notes


def test_short_years_are_not_taken_for_days_because_visits_are_yearly(read):
    with pytest.raises(sk.DataError, match="date_order"):
        read("ID,TIME,DV\n1,15/03/21,1\n1,15/06/22,2\n")


@pytest.mark.parametrize(
    ("dates", "message"),
    [(["1/10", "2/10"], "may mean"), (["12/31", "1/1"], "no year"), (["2/28", "3/1"], "no year")],
)
def test_dates_with_no_year_are_refused_where_that_matters(read, dates, message):
    with pytest.raises(sk.DataError, match=message):
        read(f"ID,DATE,TIME,DV\n1,{dates[0]},9:00,1\n1,{dates[1]},9:00,2\n")


@pytest.mark.parametrize(
    ("header", "firsts", "mark"),
    [
        ("ID", ["1", "C1", "1"], "C"),
        ("ID", ["1", "C 7", "1"], "C"),
        ("ID", ["1", "X1", "1"], "X"),
        ("ID", ["1", ";1", "1"], ";"),
        ("ID", ["S-01", "CS-01", "S-01"], "C"),
        ("ROW,ID", ["1,1", "C2,1", "3,1"], "C"),
        ("FLAG,ID", [",1", "C,1", ",1"], "C"),
        ("C,ID", [".,1", "X,1", ".,1"], "X"),
    ],
)
def test_a_row_that_may_be_commented_out_is_asked_about(read, header, firsts, mark):
    text = f"{header},TIME,DV\n" + "".join(f"{x},{k},{k}\n" for k, x in enumerate(firsts))
    with pytest.raises(sk.DataError, match=f"line 3, and may mark a comment. Pass ignore='{mark}'"):
        read(text)
    assert read(text, ignore=mark).observations["dv"].tolist() == [0, 2]
    assert read(text, ignore=False, repeated_ids="merge").observations["dv"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("ids", [["C1", "C2", "LA1"], ["007", "A-12", "9"], ["A", "B", "C"]])
def test_ordinary_ids_are_not_taken_for_comments(read, ids):
    assert read("ID,TIME,DV\n" + "".join(f"{x},1,1\n" for x in ids)).subjects.tolist() == ids


@pytest.mark.parametrize(
    "text",
    [
        "ID,TAFD=TIME,DOSE=AMT,CONC=DV,AMT=DROP,DROP,DROP\n1,0,100,.,7,7,7\n1,24.5,.,3,7,7,7\n",
        "CID,TIME,AMT,DV\n1,0,100,.\n1,24.5,.,3\n",
        "# ID TIME AMT DV\n1 0 100 .\n1 24.5 . 3\n",
        "C ID TIME AMT DV\n1 0 100 .\n1 24.5 . 3\n",
        "TABLE NO. 1\nID TIME AMT DV\n1 0 100 .\nTABLE NO. 1\nID TIME AMT DV\n1 24.5 . 3\n",
        "ID,TIME,AMT,DV\n1,0,100,.\nC the sample was late\n1,24.5,.,3\n",
        "ID,TIME,DV,AMT,RATE,WT\n1,0,.,100,0,70\n1,24.5,3\n1,30,.\n",
        "ID,TIME,AMT,DV\n1,0,100\n1,24.5,.,3\n",
        "ID TIME AMT DV\n1 0 100\n1 24.5 . 3\n",
        "ID,DATE,TIME,AMT,DV\n1,10/1,9:00,100,.\n1,10/2,9:30,.,3\n",
        "ID,DAT1=DROP,TIME,AMT,DV\n1,1/10,9:00,100,.\n1,2/10,9:30,.,3\n",
        "ID,TIME,AMT,DV,MDV\n1,0,100,.,1\n1,24.5,.,3,0\n1,25,.,9,100\n1,26,.,.,101\n",
        "ID,TIME,AMT,II,ADDL,DV\n1,-0.5,100,0:30,1,.\n1,24.5,.,.,.,3\n",
    ],
)
def test_nonmems_ordinary_forms_are_read(read, text):
    assert read(text).observations[["tad", "dv"]].to_numpy().tolist() == [[24.5, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "ID,TIME,AMT,DV,WT\n1,0,100,.,70\n1,1,.,3,70\n1,2,.,2,70\n1,3,.,1\n",
        "ID TIME DV AMT WT\n1  0       100 70\n1  1    3  0   70\n",
        "ID,TIME,DV,AMT\n1,0,100\n1,1,3\n",
    ],
)
def test_a_short_row_that_may_have_lost_a_cell_is_refused(read, text):
    with pytest.raises(sk.DataError, match=r"line \d has \d cells"):
        read(text)


@pytest.mark.parametrize(
    ("column", "cells", "remedy"),
    [
        ("PATIENT_NO", [1, 1, 2, 2], "id='PATIENT_NO'"),
        ("STUDY", [1, 1, 2, 2], "give each an ID"),
        ("ANALYTE", ["", "a", "", "b"], "dvid='ANALYTE'"),
        ("ROUTE", ["iv", "", "oral", ""], "cmt='ROUTE'"),
        ("RNAcens", [0, 0, 0, 1], "cens='RNAcens'"),
        ("PCLLOQ", [2, 2, 2, 2], "loq='PCLLOQ'"),
        ("EXCLF", [0, 1, 0, 0], "keep="),
    ],
)
def test_a_column_that_looks_as_if_it_had_a_role_is_named(column, cells, remedy):
    frame = pd.DataFrame({"ID": 1, "TIME": range(4), "AMT": [9, 0, 9, 0], "DV": [None, 3, None, 1]})
    (note,) = sk.read_data(frame.assign(**{column: cells})).notes
    assert note.startswith(column)
    assert remedy in note
    assert not sk.read_data(frame.assign(**{column: 0})).notes


def test_two_columns_that_disagree_on_the_route_or_the_subject_are_asked_about():
    frame = pd.DataFrame({"ID": [1, 1, 2, 2], "TIME": [0, 1] * 2, "AMT": [9, 0] * 2, "DV": 1})
    routes = frame.assign(CMT=1, ADM=[1, 0, 2, 0])
    with pytest.raises(sk.DataError, match="cmt='ADM' or cmt='CMT'"):
        sk.read_data(routes)
    assert sk.read_data(routes, cmt="ADM").roles["cmt"] == "ADM"
    assert sk.read_data(routes.assign(CMT=[2, 0, 1, 0])).roles["cmt"] == "CMT"
    studies = frame.assign(ID=1, USUBJID=["A-1", "A-1", "B-1", "B-1"])
    with pytest.raises(sk.DataError, match="Choose the subject with id="):
        sk.read_data(studies)
    assert sk.read_data(studies.rename(columns={"ID": "SUBJID"})).subjects.tolist() == [
        "A-1",
        "B-1",
    ]


def test_obsid_is_the_output_unless_it_numbers_the_samples():
    frame = pd.DataFrame({"ID": 1, "TIME": [1, 2, 1, 2], "DV": 1})
    assert sk.read_data(frame.assign(OBSID=["p", "p", "m", "m"])).roles["dvid"] == "OBSID"
    assert "dvid" not in sk.read_data(frame.assign(OBSID=range(4))).roles


def test_an_adppk_table_needs_no_options(read):
    text = (
        '"USUBJID","SUBJID","AFRLT","NFRLT","EVID","MDV","AMT","DV","DVL","BLQFL","ALLOQ","REGION1"\n'
        '"S-1","1",0,0,1,1,54,NA,NA,"N",NA,"NA"\n'
        '"S-1","1",1.1,1,0,0,NA,1.2,0.18,"N",0.5,"NA"\n'
        '"S-1","1",48.2,48,0,0,NA,0,NA,"Y",0.5,"NA"\n'
        '"S-2","2",1,1,0,0,NA,0.9,-0.1,"N",0.5,"EU"\n'
        '"S-3","3",1,1,0,0,NA,0.8,-0.2,"N",0.5,NA\n'
    )
    data = read(text)
    found = data.observations[["time", "dv", "cens"]].to_numpy().tolist()
    assert found == [[1.1, 1.2, 0], [48.2, 0.5, 1], [1, 0.9, 0], [1, 0.8, 0]]
    assert data.table["REGION1"].tolist() == ["NA", "NA", "NA", "EU", None]
    assert "cens" not in read(text, dv="DVL", cens=False).observations  # ALLOQ is not its limit.


def test_what_is_missing_can_be_said(read):
    text = "ID,TIME,DV,REGION,WT\n1,1,NA,NA,-99\n1,2,3,NA,70\n2,1,4,EU,NA\n"
    assert "NA in REGION was read as missing" in read(text).summary()
    table = read(text, missing=[-99]).table
    assert table["REGION"].tolist() == ["NA", "NA", "EU"]
    assert table[["DV", "WT"]].isna().sum().tolist() == [1, 2]
    design = sk.regimen([], [1], covariates={"REGION": ["NA", "EU"]})
    assert design.table["REGION"].tolist() == ["NA", "EU"]


def test_the_observation_is_transformed_with_its_limits_and_codes_mean_what_they_are_said_to():
    frame = pd.DataFrame(
        {"ID": 1, "TIME": range(4), "RNA": [1e3, 100, 1e6, 1], "FLAG": [0, 1, 2, 0]}
    )
    options = {"dv": "RNA", "cens": "FLAG", "transform": "log10", "loq": 100}
    with pytest.raises(sk.DataError, match="cens_codes="):
        sk.read_data(frame, **options)
    with pytest.raises(sk.DataError, match=r"no entry for 2 \(row 2\)"):
        sk.read_data(frame, cens_codes={1: "below"}, **options)
    data = sk.read_data(frame, cens_codes={1: "below", 2: "above"}, **options)
    assert data.observations[["dv", "cens"]].to_numpy().tolist() == [
        [3, 0],
        [2, 1],
        [6, -1],
        [2, 1],
    ]
    assert (data.roles["dv"], data.table["LOQ"][0]) == ("log10(RNA)", 2)
    with pytest.raises(sk.DataError, match=r"FLAG is 0, which has no log \(rows 0, 3\)"):
        sk.read_data(frame, dv="FLAG", transform="log")


def test_viral_loads_censored_on_both_sides_reach_their_published_maximum():
    data = sk.read_data(
        shared_file("studies/UTIdata.csv"),
        time="Fup",
        dv="RNA",
        cens="RNAcens",
        cens_codes={1: "below", 2: "above"},
        transform="log10",
        categorical=["Fup"],
    )
    fit = sk.fit(sk.Model("y = mu", {"mu": sk.Normal(4, covariates=["Fup"])}), data)
    assert -2 * fit.loglik == pytest.approx(835.11, abs=0.05)


def test_visits_can_be_both_times_and_levels():
    frame = pd.DataFrame(
        {"ID": [1, 1, 1, 2, 2, 2], "MONTH": [0, 1, 6] * 2, "DV": [3, 4, 5, 2, 4, 7]}
    )
    data = sk.read_data(frame, time="MONTH", categorical=["MONTH"])
    found = sk.fit(sk.Model("y = mu", {"mu": sk.Normal(4, iiv=False, covariates=["MONTH"])}), data)
    assert found.estimates[:3].to_dict() == pytest.approx(
        {"mu": 2.5, "beta(mu,MONTH=1)": 1.5, "beta(mu,MONTH=6)": 3.5}, abs=0.01
    )
    assert (data.observations["time"].tolist(), data.units) == ([0, 1, 6] * 2, {})


def test_a_covariate_is_carried_forward_in_order_of_time_when_asked():
    frame = pd.DataFrame(
        {"ID": 1, "TIME": [3, 0, 1, 2, 4], "DV": 1, "WT": [80, None, 70, None, None]}
    )
    model = sk.Model("y = a * WT", {"a": sk.Normal(1)})
    with pytest.raises(sk.DataError, match=r"fill_forward=\['WT'\]"):
        sk.predict(model, sk.read_data(frame))
    data = sk.read_data(frame, fill_forward=["WT"])
    assert sk.predict(model, data)["pred"].tolist() == [80, 70, 70, 70, 80]
    assert "WT was carried back into gaps: row 1." in data.notes


BOLUS = sk.Model("ddt[c] = -k * c\ny = c", {"k": sk.LogNormal(0.1)})


def rows_of(text):
    return pd.read_csv(io.StringIO(text.replace("|", "\n")), sep=" ", na_values=".").assign(ID=1)


@pytest.mark.parametrize(
    "rows",
    [
        "0 100 . 0|24 100 . 0|1 . 1 1|25 . 1 2",  # The doses have a label of their own.
        "0 100 . 1|1 . 1 1|24.5 . 1 1|24 100 . 2|25 . 1 2",  # A trough that is a little late.
        "0 100 . 1|1 . 1 1|99 . 1 1|24 100 . 1|50 . 1 2|51 . 1 2",  # A day of dense sampling.
    ],
)
def test_occasions_that_overlap_without_starting_again_are_asked_about(rows):
    frame = rows_of("TIME AMT DV OCC|" + rows)
    with pytest.raises(sk.DataError, match="washouts=False"):
        sk.read_data(frame)
    found = sk.predict(BOLUS, sk.read_data(frame, washouts=False))
    expected = sum(100 * np.exp(0.1 * (x - found["time"])) * (found["time"] > x) for x in (0, 24))
    assert found["pred"].tolist() == pytest.approx(expected.tolist())
    assert "washout" in sk.read_data(frame, washouts=True).summary()


@pytest.mark.parametrize(
    ("rows", "amounts"),
    [
        ("0 100 . .|1 . 1 1|0 50 . .|1 . 1 2", [100, 50]),
        ("0 100 . 1|0 50 . 2|1 . 1 1|1 . 1 2", [100, 50]),  # Sorted by time.
        ("0 . . 1|1 . 1 1|0 50 . 2|1 . 1 2", [0, 50]),  # A day of baseline.
    ],
)
def test_a_cross_overs_washout_is_no_question(rows, amounts):
    found = sk.predict(BOLUS, sk.read_data(rows_of("TIME AMT DV OCC|" + rows)))["pred"]
    assert found.tolist() == pytest.approx(np.exp(-0.1) * np.array(amounts))


@pytest.mark.parametrize(
    ("form", "order"),
    [("%Y%m%d", None), ("%d%m%Y", None), ("%m%d%Y", None), ("%y%m%d", "ymd")],
)
def test_a_date_packed_into_a_number_is_no_count_of_days(read, form, order):
    first, second = (pd.Timestamp(x).strftime(form) for x in ("2020-01-31", "2020-02-01"))
    text = f"ID,DATE,TIME,AMT,DV\n1,{first},8:00,100,\n1,{second},9:30,,3\n"
    for data in (
        read(text, date_order=order),
        sk.read_data(pd.read_csv(io.StringIO(text)), date_order=order),
    ):
        assert data.observations["time"].tolist() == [25.5]


@pytest.mark.parametrize("other", ["43832", "2", "1/2"])
def test_a_days_number_among_dates_is_refused(read, other):
    with pytest.raises(sk.DataError, match=r"not a date like the others \(line 3\)"):
        read(f"ID,DATE,TIME,AMT,DV\n1,2020-01-01,8:00,100,\n1,{other},9:30,,3\n")


def test_clock_times_with_no_colon_are_not_read_as_hours_of_their_day(read):
    text = "ID,DATE,TIME,AMT,DV\n1,2020-01-01,0800,100,\n1,2020-01-02,0930,,3\n"
    assert "DATE is not used" in read(text).notes[0]
    with pytest.raises(sk.DataError, match="no colon, such as 0930"):
        read(text, date="DATE")


def test_a_study_that_shares_ids_is_named_as_such_and_not_as_a_day(read):
    data = read("STUDY,ID,TIME,AMT,DV\n1,1,0,100,\n1,1,1,,9\n2,1,0.5,,3\n")
    assert any("different people" in note for note in data.notes)


@pytest.mark.parametrize(
    ("name", "first", "later"),
    [("DAY", "Day 1", "Day 3"), ("VISIT", 1, 2), ("Week", "W1", "W2"), ("ADT", 20200101, 20200103)],
)
def test_times_of_day_beside_any_sign_of_passing_days_are_asked_about(read, name, first, later):
    text = f"ID,{name},TIME,AMT,DV\n1,{first},8:00,100,\n1,{{}},10:00,,3\n"
    with pytest.raises(sk.DataError, match=rf"{name} changes within a subject \(line 3\)"):
        read(text.format(later))
    for data in read(text.format(first)), read(text.format(later), date=False):
        assert data.observations["time"].tolist() == [2]


@pytest.mark.parametrize(
    ("name", "role"), [("INFDUR", "tinf"), ("DUR", "tinf"), ("Inf_rate", "rate")]
)
def test_an_infusion_that_is_not_used_is_named(read, name, role):
    text = f"ID,TIME,AMT,DV,{name}\n1,0,100,,{{}}\n1,1,,3,\n"
    assert f"pass {role}={name!r}" in read(text.format(2)).notes[0]
    assert read(text.format(0)).notes == read(text.format(2), **{role: name}).notes == ()


@pytest.mark.parametrize(
    ("roles", "note"),
    [
        ({"time": "Weight"}, "Weight never changes within a subject. If it is not the time"),
        ({"dv": "Dose"}, "Dose never changes within a subject. If it is a covariate"),
        ({"id": "row"}, "row differs on every observation"),
        ({"dv": "nominal"}, "nominal equals the time"),
        ({"dv": "flag"}, "flag is always 0 or 1"),
        ({"occasion": "row"}, "row is new at every sample"),
    ],
)
def test_a_column_that_does_not_behave_as_its_role_should_is_named(data, roles, note):
    frame = data.table.assign(row=range(120), nominal=data.table["Time"], flag=[0, 1] * 60)
    assert sk.read_data(frame).notes == ()
    assert any(x.startswith(note) for x in sk.read_data(frame, **roles).notes)
