"""Habits of published models, in streams of our own, against running their code line by line."""

import numpy as np
import pandas as pd
import pytest

import saemkit as sk
from support.nmtran import predictions
from support.runs import nonmem_table, study, write_stream

MORE_STEPS = '"FIRST\n"  COMMON /PRCOMG/ IDUM1,IDUM2,IMAX,IDUM4,IDUM5\n'
MORE_STEPS += '"  INTEGER IDUM1,IDUM2,IMAX\n"  IMAX=1000000\n'
TWICE = pd.concat([study(OCC=1), study(OCC=2, TIME=lambda x: x["TIME"] + 24)])
TWICE = TWICE.sort_values(["ID", "TIME"]).reset_index(drop=True)
TWICE = TWICE.assign(EVID=1 * (TWICE["AMT"] > 0), FED=TWICE["ID"] % 2)
ADDITIVE = "IPRED = F\nY = IPRED + EPS(1)"
SAME = "BLOCK(1) 0.1\n$OMEGA BLOCK(1) SAME"
OBSERVED = study().query("AMT == 0").drop(columns="AMT").reset_index(drop=True)
CASES = {}

CASES["transit from the last dose, with occasions"] = TWICE, 2, [2, 20, 1.5, 3, 0.4], {
    "PK": MORE_STEPS + """
        IF (FED.EQ.1) FOOD = 0
        IF (FED.EQ.0) FOOD = THETA(5)
        IF (AMT.GT.0) GIVEN = AMT
        IF (AMT.GT.0) SINCE = TIME
        KAPPA = ETA(3)
        IF (OCC.EQ.2) THEN
          KAPPA = ETA(4)
        ENDIF
        BSV = ETA(1)
        CL = THETA(1) * EXP(KAPPA + BSV)
        V = THETA(2)
        N = THETA(4) * EXP(ETA(2))
        KTR = (N + 1) / (THETA(3) * (1 + FOOD))
        F1 = 0
        S2 = V
        LEAD = LOG(GIVEN * KTR) - GAMLN(N + 1)""",
    "DES": """
        AGO = T - SINCE
        IF (AGO.GT.0) THEN
          DADT(1) = EXP(LEAD + N * LOG(KTR * AGO) - KTR * AGO) - A(1)
        ELSE
          DADT(1) = 0
        ENDIF
        DADT(2) = A(1) - CL / V * A(2)""",
    "ERROR": "(ONLY OBSERVATIONS)\n" + ADDITIVE + "\nIF (AMT.GT.0) SINCE = TIME",
    "OMEGA": f"0.1 0.1\n$OMEGA {SAME}",
    "MODEL": "COMP=(GUT) COMP=(CENTRAL)",
}  # fmt: skip

CASES["a covariate interpolated in a compartment"] = (
    TWICE.assign(AGE=lambda x: 1 + x["ID"] + np.sqrt(x["TIME"])), 2, [2, 20, 3], {
    "PK": """
        IF (NEWIND.NE.2) THEN0 = 0
        IF (NEWIND.NE.2) AGE0 = 0
        SLOPE = 0
        IF (TIME.GT.THEN0) SLOPE = (AGE - AGE0) / (TIME - THEN0)
        A_0(2) = AGE
        K = THETA(1) / THETA(2) * EXP(ETA(1) - ETA(2))
        HALF = THETA(3)""",
    "DES": "DADT(1) = -K * A(2) / (HALF + A(2)) * A(1)\nDADT(2) = SLOPE",
    "ERROR": "IPRED = A(1) / THETA(2)\nY = IPRED + EPS(1)\nAGE0 = AGE\nTHEN0 = TIME",
})  # fmt: skip

CASES["a baseline that is the first observation"] = (
    OBSERVED.assign(TIME=lambda x: x["TIME"] - 0.5, DOSE=lambda x: x["TIME"] // 3),
    1, [0.1, 0.05, 0.2], {
    "PK": """
        IF (TIME.EQ.0) THEN
          SEEN = DV
        ENDIF
        A_0(1) = SEEN + ETA(2) * THETA(3) * SEEN
        GROWTH = THETA(1) / 24 / 7 * EXP(ETA(1))
        IF (NEWIND.NE.2) EARLIER = DOSE
        KILL = THETA(2) * EARLIER
        EARLIER = DOSE""",
    "DES": "DADT(1) = (GROWTH - KILL * EXP(-(0.1 * T))) * A(1)",
    "ERROR": "IF (WT.GT.0) THEN\nIPRED = A(1)\nY = IPRED + IPRED * THETA(3) * EPS(1)\nENDIF",
    "OMEGA": "0.1 1 FIX",
    "SIGMA": "1 FIX",
})  # fmt: skip

CASES["outputs that are each assigned on their own rows"] = (
    TWICE.assign(CMT=lambda x: np.where(x["EVID"], 1, 1 + x.index % 3))
    .assign(VOL=lambda x: 300.0 * (x["CMT"] == 3)),
    3, [2, 20, 0.3, 0.2, 0.1], {
    "MODEL": "NCOMPARTMENTS=3\nCOMP=(PLASMA,DEFDOSE)\nCOMP= ; A metabolite\nCOMP= ; Urine",
    "PK": """
        E1 = EXP(ETA(1))
        T1 = THETA(1) / 1000
        V = THETA(2) * EXP(ETA(2))
        K = T1 * WT * E1
        S1 = V
        S2 = V * 0.2
        S3 = VOL / 1000""",
    "DES": "DADT(1) = -K * A(1)\nDADT(2) = K * A(1) - THETA(3) * A(2)\nDADT(3) = THETA(3) * A(2)",
    "ERROR": """
        Q1 = 0
        Q2 = 0
        Q3 = 0
        IF (CMT.EQ.1) THEN
          Q1 = 1
          P1 = A(1) / S1
          Y1 = P1 + SQRT(THETA(4)**2 * P1**2 + THETA(5)**2) * EPS(1)
        ENDIF
        IF (CMT.EQ.2) THEN
          Q2 = 1
          P2 = F
          Y2 = P2 * (1 + ERR(2))
        ENDIF
        IF (CMT.EQ.3.AND.EVID.EQ.0) THEN
          Q3 = 1
          P3 = A(3) / S3
          Y3 = P3 * (1 + ERR(3))
        ENDIF
        IPRED = Q1 * P1 + Q2 * P2 + Q3 * P3
        Y = Y1 * Q1 + Q2 * Y2 + Y3 * Q3""",
    "SIGMA": "1 FIX 0.1 0.2",
})  # fmt: skip

CASES["a count that leans on a column of the last one"] = (
    OBSERVED.assign(DV=lambda x: x.index * 7 % 4, LAST=lambda x: (x.index - 1) * 7 % 4),
    0, [6, 0.2, 0.3], {
    "PRED": """
        TYP = THETA(1) / 10
        PHI = LOG(TYP / (1 - TYP)) + ETA(1)
        MEAN = 10 * EXP(PHI) / (1 + EXP(PHI))
        LOW=EXP(LOG(THETA(2)/(1-THETA(2)))+ETA(2))/(1+EXP(LOG(THETA(2)/(1-THETA(2)))+ETA(2)))
        IF (LAST.EQ.0) STAY = LOW
        IF (LAST.EQ.1.OR.LAST.EQ.2) STAY = (LOW + THETA(3)) / 2
        IF (LAST.EQ.3) STAY = THETA(3) * LOW
        IF (NEWIND.NE.2) STAY = 0
        IF (DV.LE.1) THEN
          LFAC = 0
        ELSE
          LFAC = DV * LOG(DV) - DV + LOG(2 * 3.1415 * DV) / 2
        ENDIF
        CHANCE = (1 - STAY) * EXP(DV * LOG(MEAN) - MEAN - LFAC)
        IF (DV.EQ.LAST) CHANCE = CHANCE + STAY
        Y = -2 * LOG(CHANCE)
        IPRED = Y""",
    "SIGMA": None,
    "ESTIMATION": "METHOD=1 LAPLACE -2LL",
})  # fmt: skip

CASES["transformed ETAs, and a change at a sample's time"] = study(), 1, [2, 20, 0.5, 0.2, 8], {
    "PK": """
        BOX = (EXP(ETA(1))**THETA(3) - 1) / THETA(3)
        CL = THETA(1) * EXP(BOX)
        IF (WT.LE.70) SIZE = 1 + THETA(4) * (WT - 70) / 70
        IF (WT.GT.70) SIZE = (WT / 70)**THETA(4)
        V = THETA(2) * SIZE * EXP(THETA(4) * ETA(1))
        IF (TIME.GT.THETA(5)) CL = CL / 2
        S1 = V""",
    "DES": "DADT(1) = -CL / V * A(1)",
    "ERROR": """
        IPRED = -5
        IF (F.GT.0) IPRED = LOG(F)
        W = EXP(ETA(2))
        IF (TIME.LT.2) W = 2 * W
        Y = IPRED + W * EPS(1)""",
    "THETA": "(0, 2) (0, 20) 0.5 0.2 (0, 8) FIX",
}  # fmt: skip


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_the_translation_predicts_what_the_code_does(name, tmp_path):
    table, states, thetas, records = CASES[name]
    count = 4 if "SAME" in records.get("OMEGA", "") else 2
    etas = np.random.default_rng(0).normal(0, 0.3, (4, count))
    columns = {"ID": table["ID"], "PRED": predictions(table, records, thetas, 0 * etas, states)}
    columns["IPRED"] = predictions(table, records, thetas, etas, states)
    columns |= {f"ETA{k}": x[table["ID"] - 1] for k, x in enumerate(etas.T, 1)}
    (tmp_path / "tab").write_text(nonmem_table(columns))
    model = {"SUBROUTINES": "ADVAN13 TOL=9", "MODEL": f"NCOMP={states}"} if states else {}
    model |= {"THETA": " ".join(f"(0, {x})" for x in thetas), "ESTIMATION": None}
    model["TABLE"] = f"{' '.join(columns)} NOAPPEND FILE=tab"
    if "ESTIMATION" in records:
        values = {f"THETA{k}": x for k, x in enumerate(thetas, 1)}
        values |= {"OMEGA(1,1)": 0.1, "OMEGA(2,2)": 0.2, "OBJ": 0}
        (tmp_path / "run1.ext").write_text(nonmem_table({"ITERATION": [-1e9], **values}))
    proof = sk.read_nonmem(write_stream(tmp_path, table, **model | records)).proof
    observed = (table.get("AMT", 0 * table["ID"]) == 0).sum()
    assert proof["rows"].to_dict() == {"population": observed, "individual": observed}
    assert proof["difference"].max() < 1e-3  # The table has five digits, of -2LL too.
