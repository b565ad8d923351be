import numpy as np
import pandas as pd
import pytest

import saemkit as sk

NONE = np.nan
LEVEL = sk.Model("y = a", {"a": sk.Normal(0, iiv=False)}, initial={"sigma_add": 100})


def read(options=None, **columns):
    count = len(columns["DV"])
    return sk.read_data(pd.DataFrame({"ID": 1, "TIME": range(count)} | columns), **options or {})


def recorded(data):
    table = data.observations
    return list(zip(table["dv"], table.get("cens", 0 * table["time"]), strict=True))


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"DV": [80, 50, 50], "CENS": [0, 1, 1]}, {}),
        ({"DV": [80, 50, 50], "low": [None, True, True]}, {"cens": "low"}),
        ({"DV": [80, "<50", "<= 50"]}, {}),
        ({"DV": [80, "BLQ", "<LLOQ"]}, {"loq": 50}),
        ({"DV": [80, "bql", "≤50"], "LLOQ": 50}, {}),
        ({"DV": [80, 0, None], "BLQ": [0, 1, 1], "LLOQ": 50}, {}),
        ({"DV": [80, 25, 25], "BLQ": [0, 1, 1], "assay": 50}, {"loq": "assay"}),
        ({"DV": [80, 25, 0], "CENS": [0, 1, 1]}, {"loq": 50}),
        ({"DV": [80, 50.001, -3]}, {"loq": 50}),
        ({"DV": [80, 50, 50], "CENS": [0, 1, 1], "LIMIT": [0, -np.inf, None]}, {}),
    ],
)
def test_every_way_of_writing_it_gives_the_same_observations(columns, options):
    data = read(options, **columns)
    assert recorded(data) == [(80, 0), (50, 1), (50, 1)]
    assert recorded(sk.read_data(data.table, **options)) == recorded(data)
    assert "2 censored" in str(data)


def test_limits_differ_by_row_output_and_side():
    assert recorded(read(DV=[">750000", "<400", "<50", 60])) == [
        (750000, -1), (400, 1), (50, 1), (60, 0),
    ]  # fmt: skip
    assert recorded(read(DV=[30, 30], LLOQ=[20, 40])) == [(30, 0), (40, 1)]
    options = {"loq": {"cp": 1}, "uloq": {"pca": 100}}
    data = read(options, DV=[0.5, 0.5, 120, 120], DVID=["cp", "pca"] * 2)
    assert recorded(data) == [(1, 1), (0.5, 0), (120, 0), (100, -1)]


def test_a_value_at_the_limit_is_measured_where_others_are_flagged():
    assert recorded(read(DV=[50, "BLQ", 49], LLOQ=50)) == [(50, 0), (50, 1), (50, 1)]


def test_what_was_changed_or_left_out_is_noted():
    data = read(DV=[80, 25, 10, 50], BLQ=[0, 1, 0, 1], MDV=[0, 0, 0, 1], LLOQ=50)
    notes = " ".join(data.notes)
    for expected in "not at the value given: row 1", "censored: row 2", "MDV or EVID: row 3":
        assert expected in notes


def test_commas_in_a_limit_are_read_like_those_in_a_number(tmp_path):
    (path := tmp_path / "a.csv").write_text("ID;TIME;DV\n1;0;2,5\n1;1;<0,05\n")
    assert recorded(sk.read_data(path)) == [(2.5, 0), (0.05, 1)]
    path.write_text("ID;TIME;DV\n1;0;2500\n1;1;<1,000\n")
    with pytest.raises(sk.DataError, match="may mean"):
        sk.read_data(path)
    assert recorded(sk.read_data(path, decimal="."))[1] == (1000, 1)


def test_limit_is_a_covariate_where_nothing_is_censored():
    assert "limit" not in read(DV=[1, 2], LIMIT=["low", "high"]).roles


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"DV": [3, "BLQ"]}, {}, r"not given \(row 1\). Pass loq="),
        ({"DV": [3, ">ULOQ"]}, {"loq": 1}, r"not given \(row 1\). Pass uloq="),
        ({"DV": [3, None], "CENS": [0, 1]}, {}, r"not given \(row 1\)"),
        ({"DV": [3, 0], "CENS": [0, 1]}, {}, r"not given \(row 1\)"),
        ({"DV": [3, 0.5], "BLQ": [0, 1]}, {}, r"not given \(row 1\)"),
        ({"DV": [3, "BLQ"], "LLOQ": [1, None]}, {}, r"not given \(row 1\)"),
        ({"DV": [3, 1], "CENS": [0, 1], "LIMIT": 2}, {}, r"wrong side.*\(row 1\)"),
        ({"DV": [3, 9], "CENS": [0, -1], "LIMIT": 9}, {}, r"wrong side.*\(row 1\)"),
        ({"DV": [3, "<1 mg"]}, {"loq": 2}, r"must hold numbers.*row 1"),
        ({"DV": [3, 1]}, {"loq": 5, "uloq": 4}, "not below uloq"),
        ({"DV": [3, 1]}, {"loq": np.nan}, "must be a number"),
        ({"DV": [3, 1], "DVID": [1, 2]}, {"loq": {"cp": 1}}, "names the output cp.*1, 2"),
    ],
)
def test_an_unclear_limit_is_refused_with_its_row(columns, options, message):
    with pytest.raises(sk.DataError, match=message):
        read(options, **columns)


def test_the_naive_methods_keep_a_subjects_first_or_nothing():
    data = read(ID=[1, 1, 1, 1, 2, 2], TIME=[0, 3, 2, 4, 0, 1], DV=[9, "<4", "<2", 5, "<4", "<4"])
    assert recorded(data.omit_censored()) == [(9, 0), (5, 0)]
    assert "subject 2" in " ".join(data.omit_censored().notes)
    assert recorded(data.impute_censored()) == [(9, 0), (1, 0), (5, 0), (2, 0)]
    assert recorded(data.impute_censored(0.1))[1] == (0.1, 0)
    assert "cens" not in sk.simulate(LEVEL, data.censor(4).omit_censored()).observations
    with pytest.raises(sk.DataError, match="above one"):
        read(DV=[1, ">5"]).impute_censored()


def simulated_limits(data):
    """For each row, the limits at which it was censored in many simulations."""
    table = sk.simulate(LEVEL, data, replicates=2000).table.dropna(subset="DV")
    table["row"] = table.index % len(data.table)
    table["LIMIT"] = table.get("LIMIT", pd.Series(NONE, table.index)).fillna(-999)
    rows = table[table["CENS"] != 0].groupby("row")
    return [set(zip(x["CENS"], x["DV"], x["LIMIT"], strict=True)) for _, x in rows]


def test_simulation_uses_each_rows_own_limit_or_says_that_it_guessed():
    data = read(ID=[1, 1, 2, 2, 2, 3, 4], DV=[60, "<40", 70, "<5", "<40", 90, 20])
    assert [x.pop()[1] for x in simulated_limits(data)] == [40, 40, 5, 5, 40, 40, 5]
    assert "several limits" in " ".join(data.notes)
    known = read(DV=[60, 60, "BLQ"], LLOQ=[5, 40, 10], ULOQ=80)
    assert simulated_limits(known) == [{(1, x, -999), (-1, 80, -999)} for x in (5, 40, 10)]
    assert not known.notes


def test_simulation_keeps_an_interval_and_a_limit_of_detection():
    data = read(DV=[60, 40, 10], CENS=[0, 1, 1], LIMIT=[None, 10, None])
    assert simulated_limits(data) == [{(1, 40, 10), (1, 10, -999)}] * 3
    assert simulated_limits(read(DV=[60, 40], CENS=[0, 1], LIMIT=0)) == [{(1, 40, 0)}] * 2
