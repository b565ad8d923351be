"""Survival tables, and the kind of outcome that data look like."""

import numpy as np
import pandas as pd
import pytest

import saemkit as sk
from saemkit.data._dataset import table_of
from saemkit.data._outcomes import kind_of

TABLE = pd.DataFrame({"time": [5.5, 8, 3, 9], "status": [1, 0, 1, 0], "age": [60, 70, 65, 50]})
ROWS = [[1, 0, 0], [1, 5.5, 1], [2, 0, 0], [2, 8, 0], [3, 0, 0], [3, 3, 1], [4, 0, 0], [4, 9, 0]]


@pytest.mark.parametrize(
    ("status", "options"),
    [
        ([1, 0, 1, 0], {}),
        ([True, False, True, False], {"status": "status"}),
        ([2, 1, 2, 1], {"status_codes": {1: "censored", 2: "event"}}),
        (
            ["Dead", "alive", "dead", "alive"],
            {"status_codes": {"alive": "censored", "dead": "event"}},
        ),
    ],
)
def test_a_survival_table_becomes_a_follow_up_for_each_subject(status, options, tmp_path):
    frame = TABLE.assign(status=status)
    frame.to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    for source in frame, tmp_path / "a.csv":
        data = sk.read_data(source, **options)
        assert data.observations.to_numpy().tolist() == ROWS
    fit = sk.fit(sk.library.hazard("exponential"), data)
    assert fit.estimates["Te"] == pytest.approx(25.5 / 2, rel=0.01)
    assert "4 subjects, 4 observations" in str(fit)
    fit.save(tmp_path / "fit")
    assert sk.load(tmp_path / "fit").data == data


def test_a_late_entry_starts_the_follow_up_and_an_unknown_status_leaves_the_subject_out():
    frame = TABLE.assign(id=list("abcd"), start=[1, 0, 2, 0], status=[1, None, 1, 0])
    data = sk.read_data(frame, entry="start")
    assert data.observations["time"].tolist() == [1, 5.5, 2, 3, 0, 9]
    assert "subject b" in " ".join(data.notes)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"status": [2, 1, 2, 1]}, {}, r"holds 2 \(rows 0, 2\).*status_codes="),
        ({}, {"status_codes": {1: "dead"}}, "takes a form like"),
        ({"id": [1, 2, 2, 3]}, {}, r"one row for each subject.*\(rows 1, 2\)"),
        ({"start": [0, 9, 0, 0]}, {"entry": "start"}, r"before the subject's entry \(row 1\)"),
        ({"time": [1, -2, 3, 4]}, {}, r"before the subject's entry \(row 1\)"),
        ({"start": [0, None, 0, 0]}, {"entry": "start"}, r"is empty \(row 1\)"),
        ({"time": "2020-03-01"}, {}, "If they are dates"),
        ({}, {"status": "status", "dv": "age"}, "Leave dv= out"),
        ({}, {"dv": "status", "entry": "age"}, "Name its status= too"),
    ],
)
def test_a_survival_table_that_is_unclear_is_refused(columns, options, message):
    with pytest.raises(sk.DataError, match=message):
        sk.read_data(TABLE.assign(**columns), **options)


@pytest.mark.parametrize(
    ("series", "kind"),
    [
        ([[0.5, 1, 2], [1, 2, 3]], "measurement"),
        ([[120, 130, 90], [80, 85, 99]], "measurement"),
        ([[1, 0, 1], [0, 0, 1]], "binary"),
        ([[0, 0, 1, 0], [0, 1, 1]], "binary"),
        ([[1], [0]], "binary"),
        ([[1, 2, 3], [3, 3, 2]], "category"),
        ([[0, 2, 14], [3, 3, 2]], "count"),
        ([[0, 1], [0, 0, 0], [0, 0, 1]], "event"),
        ([[0, 1, 1, 0], [0, 0]], "repeated event"),
    ],
)
def test_the_kind_of_an_outcome_is_recognised_and_drawn(series, kind):
    rows = [(k, time, x) for k, own in enumerate(series) for time, x in enumerate(own)]
    data = sk.read_data(pd.DataFrame(rows, columns=["ID", "TIME", "DV"]))
    assert kind_of(table_of(data), np.arange(len(rows))) == kind
    if kind == "measurement":
        with pytest.raises(sk.DataError, match=r"Use plots\.data"):
            sk.plots.outcomes(data)
    else:
        assert sk.plots.outcomes(data).children
