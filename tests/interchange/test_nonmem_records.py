"""NM-TRAN's rules for data, and variables that keep their value from record to record."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import expit

import saemkit as sk
from support.runs import PK, TIMES, bolus, nonmem, predicted, samples, stream, study

LINE = {"PRED": "Y = THETA(1) + ETA(1) + EPS(1)", "THETA": "1", "OMEGA": "1"}


def read(folder, text, labels, options="", **records):
    (folder / "data.csv").write_text(text)
    records = records or LINE
    (folder / "a.ctl").write_text(
        stream(study(), **records, INPUT=labels, DATA=f"data.csv {options}")
    )
    return sk.read_nonmem(folder / "a.ctl")


def test_items_are_parted_by_commas_blanks_or_tabs_and_an_empty_one_is_zero(tmp_path):
    text = "# a comment\n1, 0 ,2-1,7\n  1\t1\t1.5D1  8 extra\n1,2,,.\n1,3,+\n\n"
    run = read(tmp_path, text, "ID TIME DV X")
    assert run.data.observations["dv"].tolist() == [0.2, 15, 0, 0]
    assert (
        "An empty observation that MDV does not flag counts as 0, as in NONMEM: line 4."
        in run.notes
    )


def test_synonyms_and_dropped_columns_keep_their_names(tmp_path):
    text = "C,ID,DAY,SITE,CONC,NOTE\n.,1,0,Paris,3,x\nC,1,1,Paris,9,x\n.,1,2,Rome,4,x\n"
    data = read(tmp_path, text, "C id TIME=DAY SITE=DROP CONC=DV SKIP", "IGNORE=C").data
    assert data.roles == {"id": "ID", "time": "DAY", "dv": "CONC"}
    assert (data.table["SITE"].tolist(), data.source) == (["Paris", "Rome"], "data.csv")


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ("IGNORE=(X.EQ.1)", [2, 3, 4]),
        ("IGNORE=(X.EQN.1)", [3, 4]),
        ("IGN(X==1, X .GE. 3)", [2, 3]),
        ("IGNORE=(SITE=B) IGNORE (X<1.5)", [4]),
        ("IGNORE=(SITE.NE.'A')", [1, 2, 4]),
        ("ACCEPT=(X.GT.2,SITE.EQ.B)", [3, 4]),
        ("RECORDS=2", [1, 2]),
        ("RECORDS=ID", [1, 2, 3]),
    ],
)
def test_a_list_means_or_and_compares_equality_as_text(options, kept, tmp_path):
    text = "ID TIME DV X SITE\n1 1 1 1 A\n1 2 2 1.0 A\n1 3 3 2 B\n2 4 4 3 A\n"
    run = read(tmp_path, text, "ID TIME DV X SITE=DROP", f"IGNORE @ {options}")
    assert run.data.observations["dv"].tolist() == kept


@pytest.mark.parametrize(
    ("labels", "rows", "options", "times"),
    [
        ("TIME", ["8:30", "10:00", "32:50"], "", [0, 1.5, 24.33]),
        ("DATE=DROP TIME", ["2/28/24 8:00", "2/29/24 9.5", "3/1/2024 8:15"], "", [0, 25.5, 48.25]),
        ("DAT1=DROP TIME", ["31-12-99 23:00", "1-1-00 1:00", "2-1-00 1:00"], "", [0, 2, 26]),
        ("DATE=DROP TIME", ["-1 12", "0 12", "3 0"], "TRANSLATE=(TIME/24)", [0, 1, 3.5]),
        ("TIME", ["1", "2", "50"], "TRANSLATE=(TIME/24/3)", [0.042, 0.083, 2.083]),
    ],
)
def test_clock_times_and_dates_become_hours(labels, rows, options, times, tmp_path):
    run = read(tmp_path, "".join(f"1 {row} 5\n" for row in rows), f"ID {labels} DV", options)
    assert run.data.observations["time"].tolist() == times


def test_an_id_that_returns_is_a_new_subject_and_pred_needs_no_time(tmp_path):
    data = read(tmp_path, "1 5\n1 6\n2 7\n1 8\n", "ID DV").data
    assert (len(data.subjects), data.observations["time"].tolist()) == (3, [0, 1, 0, 0])


def test_without_evid_a_row_is_what_its_amount_and_mdv_make_it(tmp_path):
    table = study(MDV=lambda x: 1 * x["TIME"].isin([0, 2]), DV=lambda x: x["DV"] + 1)
    assert nonmem(tmp_path, table).data.observations["time"].unique().tolist() == [0.5, 1, 4, 8, 12]


def test_an_empty_covariate_is_zero_and_is_named(tmp_path):
    table = study(X=lambda x: np.where(x["ID"] == 2, np.nan, 1))
    run = nonmem(tmp_path, table, PK=PK.replace("THETA(1)", "THETA(1) * (1 + X)"))
    assert predicted(run) == pytest.approx(bolus(samples(), np.where(samples()["ID"] == 2, 2, 4)))
    assert any(x.startswith("An empty X counts as 0, as in NONMEM: line 9, 10") for x in run.notes)


def two_doses():
    table = study()
    again = table[table["TIME"] == 4].assign(AMT=50.0, DV=0.0)
    return pd.concat([table, again]).sort_values(["ID", "TIME"], kind="stable")


def test_the_time_of_the_last_dose_and_a_running_sum_become_columns(tmp_path):
    code = """
    IF (NEWIND.NE.2) TOTAL = 0
    TOTAL = TOTAL + AMT
    IF (AMT.GT.0) TDOS = TIME
    TAD = TIME - TDOS
    """
    run = nonmem(tmp_path, two_doses(), PK=PK + code, ERROR="Y = F * 0.001 + TAD + TOTAL + EPS(1)")
    assert predicted(run)[:6] == pytest.approx([100.5, 101, 102, 104, 154, 158], abs=0.01)
    assert any(x.startswith("The column TDOS was added") for x in run.notes)


def test_a_transit_model_reads_the_last_dose_from_any_design(tmp_path):
    code = "\nIF (AMT.GT.0) THEN\nTDOS = TIME\nPODO = AMT\nENDIF\nF1 = 0"
    slope = "DADT(1) = PODO * 4 * (T - TDOS) * EXP(-2 * (T - TDOS)) - CL / V * A(1)"
    run = nonmem(
        tmp_path, two_doses(), SUBROUTINES="ADVAN6", MODEL="COMP=CENTRAL", PK=PK + code, DES=slope
    )

    def slopes(t, a):
        dose, since = (100, t) if t < 4 else (50, t - 4)
        return dose * 4 * since * np.exp(-2 * since) - 0.1 * a

    expected = solve_ivp(slopes, (0, 12), [0], t_eval=TIMES, max_step=0.002).y[0] / 20
    assert predicted(run)[:6] == pytest.approx(expected, rel=1e-3)
    design = sk.regimen([sk.Dose(100), sk.Dose(50, time=4)], TIMES)
    assert sk.predict(run.model, design)["pred"].to_numpy() == pytest.approx(expected, rel=1e-3)


def test_a_value_from_the_first_record_keeps_its_theta(tmp_path):
    table = study(WT=lambda x: x["WT"] + x["TIME"])
    code = "IF (NEWIND.LE.1) TVV = THETA(2) * WT / 70\n" + PK.replace("THETA(2)", "TVV")
    assert predicted(nonmem(tmp_path, table, PK=code)) == pytest.approx(
        bolus(samples(), v=samples()["WT"] / 3.5)
    )


MARKOV = {"THETA": "-0.5 2", "OMEGA": None, "SIGMA": None, "ESTIMATION": "METHOD=1 LAPLACE LIKE"}
CHANCE = "P = 1 / (1 + EXP(-THETA(1) - THETA(2) * PDV))\nY = P**DV * (1 - P)**(1 - DV)\n"


@pytest.mark.parametrize(
    "code",
    [
        f"IF (NEWIND.NE.2) PDV = 0\n{CHANCE}PDV = DV",
        f"IF (TIME.EQ.0.5) LAST = 0\nPDV = LAST\n{CHANCE}IF (MDV.EQ.0) LAST = DV",
    ],
)
def test_the_last_observation_is_previous_so_that_simulations_follow_it(code, tmp_path):
    table = samples(study(DV=lambda x: 1 * (x.index % 5 < 3)))
    run = nonmem(tmp_path, table, PRED=code, **MARKOV)
    last = table.groupby("ID")["DV"].shift(fill_value=0)
    assert "previous(first=0)" in run.model.equations
    assert predicted(run) == pytest.approx(expit(-0.5 + 2 * last))


def test_an_observation_that_passes_into_the_next_subject_is_said_not_to_be_simulated(tmp_path):
    table = samples(study(DV=lambda x: 1 * (x.index % 5 < 3)))
    run = nonmem(tmp_path, table, PRED=f"{CHANCE}PDV = DV", **MARKOV)
    assert predicted(run) == pytest.approx(expit(-0.5 + 2 * table["DV"].shift(fill_value=0)))
    assert "PDV follows from the observations, and a simulation does not renew it." in run.notes


def test_repeated_events_carry_their_cumulative_hazard(tmp_path):
    table = study(
        EVID=lambda x: 2 * (x["TIME"] == 0), DV=lambda x: 1 * x["TIME"].isin([1, 4])
    ).drop(columns="AMT")
    error = """
    IF (NEWIND.NE.2) OLD = 0
    CHZ = A(1) - OLD
    OLD = A(1)
    Y = EXP(-CHZ)
    IF (DV.EQ.1) Y = Y * LAM * 2 * TIME
    """
    records = {
        "SUBROUTINES": "ADVAN13",
        "MODEL": "COMP=(HAZARD)",
        "DES": "DADT(1) = LAM * 2 * T",
        "ERROR": error,
    }
    run = nonmem(tmp_path, table, **records, PK="LAM = THETA(1)", **MARKOV | {"THETA": "(0, 0.03)"})
    expected = 4 * (np.log(0.06) + np.log(0.24) - 0.03 * 144)
    assert sk.evaluate(run.model, run.data).loglik == pytest.approx(expected)


def test_an_autoregressive_residual_is_the_previous_one(tmp_path):
    code = "IF (NEWIND.NE.2) R = 0\nY = THETA(1) + 0.5 * R + EPS(1)\nR = DV - THETA(1)"
    table = samples()
    run = nonmem(tmp_path, table, PRED=code, THETA="3", OMEGA=None, SIGMA="1")
    means = 3 + 0.5 * (table["DV"] - 3).groupby(table["ID"]).shift(fill_value=0)
    assert sk.evaluate(run.model, run.data).loglik == pytest.approx(
        stats.norm.logpdf(table["DV"], means).sum()
    )
