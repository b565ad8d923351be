"""What each kind of row means, on one compartment, where the answer can be written down."""

import numpy as np
import pandas as pd
import pytest
from numpy import exp

import saemkit as sk
from support.dosing import table

ONE = "ddt[x] = -k * x\ny = x\n"
ORAL = "ddt[depot] = -2 * depot\nddt[x] = 2 * depot - k * x\ny = x\n"


def predicted(equations, text, solver="auto", **options):
    model = sk.Model(equations, {"k": sk.LogNormal(0.1)}, solver=solver)
    data = sk.read_data(table(text) if isinstance(text, str) else text, dv=False, **options)
    return pytest.approx(sk.predict(model, data)["pred"].tolist(), rel=1e-5)


def test_the_files_order_settles_a_dose_and_an_observation_at_one_time():
    assert predicted(ONE, "TIME AMT\n0 .\n0 100\n0 .") == [0, 100]


@pytest.mark.parametrize(("interval", "third"), [(12, 36), (0.1, 0.3), (0.7, 2.1)])
def test_an_observation_at_an_additional_dose_is_a_trough(interval, third):
    trough = 100 * exp(-0.1 * interval * np.arange(1, 4)).sum()
    assert predicted(ONE, f"TIME AMT ADDL II\n0 100 5 {interval}\n{third} . . .") == [trough]


@pytest.mark.parametrize(("lag", "time"), [(2, 14), (0.1, 12.1), (0.7, 12.7)])
def test_a_lagged_dose_that_falls_due_at_an_observation_is_counted(lag, time):
    rows = f"TIME AMT ADDL II\n0 100 1 12\n{lag} . . .\n{time} . . ."
    assert predicted(ONE + f"lag[x] = {lag}", rows) == [100, 100 + 100 * exp(-1.2)]


@pytest.mark.parametrize(
    ("columns", "cells", "rate", "length"),
    [
        ("RATE", "25", 25, 2),
        ("RATE", "-1", 10, 5),
        ("RATE", "-2", 50 / 8, 8),
        ("TINF", "4", 12.5, 4),
    ],
)
def test_bioavailability_changes_whichever_of_rate_and_duration_was_not_given(
    columns, cells, rate, length
):
    equations = ONE + "bioav[x] = 0.5\nrate[x] = 10\ndur[x] = 8"
    expected = rate / 0.1 * (1 - exp(-0.1 * length)) * exp(-0.1 * (9 - length))
    assert predicted(equations, f"TIME AMT {columns}\n0 100 {cells}\n9 . .") == [expected]


def test_a_modelled_duration_applies_to_every_dose_unless_rate_chooses():
    equations = ONE + "dur[x] = 8"
    assert predicted(equations, "TIME AMT\n0 80\n4 .") == [100 * (1 - exp(-0.4))]
    assert predicted(equations, "TIME AMT RATE\n0 80 0\n4 . .") == [80 * exp(-0.4)]


@pytest.mark.parametrize("solver", ["exact", "explicit"])
def test_a_constant_infusion_at_steady_state_stops_at_its_row(solver):
    assert predicted(ONE, "TIME AMT RATE SS\n5 0 7 1\n5 . . .\n8 . . .", solver) == [
        70,
        70 * exp(-0.3),
    ]


def test_a_reset_drops_pending_doses_and_lets_time_start_again():
    rows = """TIME AMT EVID ADDL II
        0 100 1 9 12\n 1 . 0 . .\n 0 10 4 . .\n 13 . 0 . .\n 14 . 3 . .\n 15 . 0 . ."""
    assert predicted(ONE, rows) == [100 * exp(-0.1), 10 * exp(-1.3), 0]


def test_time_that_starts_again_on_a_new_occasion_is_a_washout():
    again = "TIME AMT OCC\n0 100 1\n5 . 1\n0 . 2\n0 10 2\n1 . 2"
    assert predicted(ONE, again) == [100 * exp(-0.5), 0, 10 * exp(-0.1)]
    assert "washout" in sk.read_data(table(again), dv=False).summary()
    onward = "TIME AMT OCC\n0 100 1\n5 . 1\n5 10 2\n6 . 2"
    assert predicted(ONE, onward) == [100 * exp(-0.5), 100 * exp(-0.6) + 10 * exp(-0.1)]


def test_rows_out_of_order_are_sorted_and_come_back_as_given():
    rows = "ID TIME AMT\n1 7 .\n1 2 .\n1 5 10\n1 0 100\n2 0 1\n3 0 50\n3 1 ."
    expected = [100 * exp(-0.7) + 10 * exp(-0.2), 100 * exp(-0.2), 50 * exp(-0.1)]
    assert predicted(ONE, rows) == expected
    assert "in order of time: subject 1." in sk.read_data(table(rows), dv=False).summary()


@pytest.mark.parametrize("solver", ["exact", "explicit"])
@pytest.mark.parametrize(
    ("carry", "exposures"), [("forward", [2, 4, 12]), ("backward", [2, 10, 16])]
)
def test_a_covariate_holds_from_its_row_or_as_in_nonmem_up_to_it(solver, carry, exposures):
    rows = "TIME AMT EVID W\n0 100 1 1\n2 . 0 1\n3 . 2 .\n4 . 0 4\n6 . 0 3"
    if carry == "backward":
        rows = rows.replace("3 . 2 .\n", "")
    equations = "ddt[x] = -k * W * x\ny = x"
    assert predicted(equations, rows, solver, carry=carry) == list(
        100 * exp(-0.1 * np.array(exposures))
    )


def test_a_row_that_is_not_fitted_still_changes_a_covariate():
    rows = "TIME AMT EVID W\n0 100 1 1\n3 . 2 5\n4 . 0 5"
    assert predicted("ddt[x] = -k * W * x\ny = x", rows) == [100 * exp(-0.8)]


def test_a_dose_keeps_its_own_rows_bioavailability_which_other_rows_need_not_give():
    rows = "TIME AMT ADDL II F\n0 100 1 10 0.5\n1 . . . .\n5 100 . . 0.2\n11 . . . ."
    expected = [50 * exp(-0.1), 50 * exp(-1.1) + 20 * exp(-0.6) + 50 * exp(-0.1)]
    assert predicted(ONE + "bioav[x] = F", rows) == expected


def test_bioavailability_may_depend_on_the_time_of_the_dose():
    assert predicted(ONE + "bioav[x] = 1 + t", "TIME AMT\n0 1\n4 1\n4 .") == [exp(-0.4) + 5]


@pytest.mark.parametrize(("start", "elapsed"), [("zero", [3, 5]), ("first", [0, 2])])
def test_initial_values_apply_at_time_zero_or_as_in_nonmem_at_the_first_row(start, elapsed):
    assert predicted(ONE + "init[x] = 1", "TIME\n3\n5", start=start) == list(
        exp(-0.1 * np.array(elapsed))
    )


def test_a_history_may_begin_before_time_zero():
    assert predicted(ONE + "init[x] = 1", "TIME AMT\n-5 10\n5 .") == [11 * exp(-1)]


@pytest.mark.parametrize(
    ("column", "code", "options"),
    [("CMT", "2", {}), ("CMT", "2.0", {}), ("cmt", "x", {}), ("ADM", "2", {}),
     ("ADM", "1", {"compartments": {1: "x"}})],
)  # fmt: skip
def test_a_dose_finds_its_state_by_number_name_or_map(column, code, options):
    assert predicted(ORAL, f"TIME AMT {column}\n0 100 {code}\n3 . .", **options) == [
        100 * exp(-0.3)
    ]


def test_what_a_reader_might_take_for_a_dose_is_named():
    data = sk.read_data(table("TIME AMT EVID DUR DV\n0 9 1 2 7\n1 9 0 . 3"))
    assert "pass tinf='DUR'" in data.notes[0]
    assert "does not mark as doses: row 1" in data.summary()
    assert "not observations: row 0" in data.summary()


def test_a_rate_column_in_data_without_doses_is_a_covariate():
    assert "rate" not in sk.read_data(table("TIME DV RATE SS\n0 1 -70 9")).roles


@pytest.mark.parametrize(
    ("equations", "rows", "message"),
    [
        (ORAL, "TIME AMT CMT\n0 1 1\n1 1 3\n2 . .", r"CMT 3.*row 1.*depot \(1\), x \(2\)"),
        (ORAL, "TIME AMT CMT\n0 1 gut\n2 . .", "CMT gut.*row 0"),
        (ONE, "TIME AMT ADDL\n0 1 2\n2 . .", r"'ADDL'.*no interval \(row 0\).*II"),
        (ONE, "TIME AMT SS II\n0 1 1 0\n2 . . .", r"'SS'.*no interval \(row 0\)"),
        (ONE, "TIME AMT SS II\n0 1 3 1\n2 . . .", "'SS' holds a value other than"),
        (ONE, "TIME AMT ADDL II\n0 1 1.5 1\n2 . . .", "'ADDL' is not a whole number"),
        (ONE, "TIME AMT RATE\n0 1 -2\n2 . .", r"RATE is -2 \(row 0\).*dur\[x\]"),
        (ONE, "TIME AMT RATE\n0 1 -1\n2 . .", r"RATE is -1 \(row 0\).*rate\[x\]"),
        (ONE, "TIME AMT RATE\n0 1 -3\n2 . .", "not -1 or -2"),
        (ONE, "TIME AMT RATE TINF\n0 10 5 3\n2 . . .", "disagrees with the rate"),
        (ONE, "TIME DOSE EVID\n0 1 1\n2 . 0", "Name it with amt="),
        (ONE, "TIME DOSE\n0 1\n2 .", "no doses"),
        (ONE, "TIME AMT EVID CMT\n0 1 1 1\n1 . 2 -1\n2 . 0 1", "negative CMT.*row 1"),
        (ONE, "TIME AMT\n0 1\n5 .\n0 1\n5 .", r"second dose at time 0 \(row 2\).*EVID 4"),
        (ONE, "TIME AMT EVID\n0 1 1\n5 . 0\n1 . 0\n0 1 4\n5 . 0", r"also goes back.*row 2"),
        (ONE, "TIME AMT CMT\n0 1 1\n1 . 1\n2 . 2", "'CMT' names 2 outputs.*row 2"),
        ("y = k", "TIME AMT\n0 1\n2 .", r"doses \(row 0\), and the model takes none"),
        ("ddt[x] = -k * W * x\ny = x", "TIME AMT W\n0 1 1\n1 . .\n2 . 2", "no W .row 1.*disagree"),
    ],
)
def test_rows_that_cannot_be_followed_are_refused_and_named(equations, rows, message):
    with pytest.raises(sk.DataError, match=message):
        predicted(equations, rows)


def test_a_map_of_compartments_must_cover_every_dose():
    with pytest.raises(sk.DataError, match=r"no entry for 2 \(row 1\)"):
        predicted(ORAL, "TIME AMT ADM\n0 1 1\n1 1 2\n3 . .", compartments={1: "x"})


def test_the_exact_solver_refuses_a_nonlinear_system():
    with pytest.raises(sk.ModelError, match="linear in the states"):
        predicted("ddt[x] = -k * x * x\ny = x", "TIME AMT\n0 1\n2 .", "exact")


def test_time_after_dose_follows_additional_doses_and_resets():
    rows = """TIME AMT EVID ADDL II
        0 . 0 . .\n 1 9 1 2 10\n 1 . 0 . .\n 11 . 0 . .\n 12 . 0 . .\n 14 5 1 . .\n 15 . 0 . .
        22 . 0 . .\n 50 . 0 . .\n 51 . 3 . .\n 52 . 0 . ."""
    found = sk.read_data(table(rows), dv=False).observations["tad"]
    assert found.tolist() == pytest.approx([np.nan, 0, 10, 1, 1, 1, 29, np.nan], nan_ok=True)


def test_a_regimen_is_the_table_that_one_would_write():
    doses = [sk.Dose(200, into="x", duration=2), sk.Dose(100, 12, every=12, count=3)]
    design = sk.regimen(doses, [1, 12, 30], covariates=pd.DataFrame({"W": [1, 2]}, index=[7, 9]))
    rows = """TIME AMT CMT TINF ADDL II
        0 200 2 2 . .\n 1 . . . . .\n 12 . . . . .\n 12 100 1 . 2 12\n 30 . . . . ."""
    written = pd.concat([table(rows).assign(ID=k, W=k) for k in (1, 2)])
    equations = ORAL.replace("k * x", "k * W * x")
    found = sk.predict(sk.Model(equations, {"k": sk.LogNormal(0.1)}), design)
    assert found["pred"].tolist() == predicted(equations, written)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sk.Dose(100, count=3), "every="),
        (lambda: sk.Dose(100, every=12), "count="),
        (lambda: sk.Dose(100, rate=1, duration=2), "not both"),
        (lambda: sk.regimen(100, [1]), "sk.Dose"),
        (lambda: sk.regimen(sk.Dose(1), []), "list of numbers"),
        (lambda: sk.regimen(sk.Dose(1), [1], subjects=3, covariates={"W": [1, 2]}), "each subject"),
        (lambda: sk.regimen(sk.Dose(1), [1], covariates={"AMT": 2}), "own column AMT"),
        (lambda: sk.Solver("rk4"), "method must be one of"),
        (lambda: sk.Solver(rtol=0), "rtol must lie between"),
    ],
)
def test_a_bad_regimen_or_solver_is_refused(make, message):
    with pytest.raises(sk.SaemkitError, match=message):
        make()
