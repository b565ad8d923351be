"""Control streams and projects that were written for the tests, and answers found without saemkit.

No program but saemkit has run them. Where they have results, those are written here too.
"""

import textwrap

import numpy as np
import pandas as pd
from scipy.linalg import expm

import saemkit as sk
from support.cases import SHARED

_ENDINGS = (".mod", ".ctl", ".nmctl", ".mlxtran")
SHARED_RUNS = sorted(
    x.relative_to(SHARED) for x in SHARED.glob("runs/**/*") if x.suffix in _ENDINGS
)

TIMES = [0.5, 1, 2, 4, 8, 12]
WEIGHTS = [55.0, 70.0, 82.0, 96.0]
PK = "CL = THETA(1) * EXP(ETA(1))\nV = THETA(2) * EXP(ETA(2))\nS1 = V"
RECORDS = {
    "PROBLEM": "A test",
    "INPUT": "",
    "DATA": "data.csv IGNORE=@",
    "SUBROUTINES": "ADVAN1 TRANS2",
    "PK": PK,
    "ERROR": "IPRED = F\nY = IPRED * (1 + EPS(1))",
    "THETA": "(0, 2) (0, 20)",
    "OMEGA": "0.1 0.2",
    "SIGMA": "0.04",
    "ESTIMATION": "METHOD=1 INTER",
}


def study(**columns):
    """Four subjects with one dose each. A column is a value, or a function of the table."""
    rows = [
        {"ID": k, "TIME": time, "AMT": 100.0 * (time == 0), "DV": 0.0, "WT": weight}
        for k, weight in enumerate(WEIGHTS, 1)
        for time in [0, *TIMES]
    ]
    table = pd.DataFrame(rows)
    noise = np.exp(0.2 * np.sin(np.arange(len(table))))
    table["DV"] = (5 * np.exp(-0.1 * table["TIME"]) * noise).round(3) * (table["TIME"] > 0)
    return table.assign(**columns)


def stream(table, **records):
    """A record that is None is left out. With PRED, so are those of PREDPP."""
    own = RECORDS | {"INPUT": " ".join(table.columns)}
    own |= dict.fromkeys(["SUBROUTINES", "PK", "ERROR"] * ("PRED" in records))
    texts = {k: x for k, x in (own | records).items() if x is not None}
    return "".join(f"${name} {textwrap.dedent(text)}\n" for name, text in texts.items())


def write_stream(folder, table=None, **records):
    table = study() if table is None else table
    table.to_csv(folder / "data.csv", index=False, na_rep=".")
    (folder / "run1.mod").write_text(stream(table, **records))
    return folder / "run1.mod"


def nonmem(folder, table=None, **records):
    return sk.read_nonmem(write_stream(folder, table, **records))


def predicted(run, values=None):
    return sk.predict(run.model, run.data, values)["pred"].to_numpy()


def samples(table=None):
    table = study() if table is None else table
    return table[table["AMT"] == 0]


def amounts(matrix, times, into=0, dose=100):
    """[time, compartment], after one dose."""
    return np.array([dose * expm(np.array(matrix, float) * t)[:, into] for t in times])


def rates(flows, size):
    """The matrix of a system with these rate constants, by source and target. 0 is outside."""
    matrix = np.zeros((size + 1, size + 1))
    for (source, target), rate in flows.items():
        matrix[target, source] += rate
        matrix[source, source] -= rate
    return matrix[1:, 1:]


def bolus(table, cl=2.0, v=20.0):
    return np.asarray(100 / v * np.exp(-cl / v * table["TIME"]))


def nonmem_table(columns):
    lines = ["TABLE NO.  1", " " + " ".join(f"{name:11}" for name in columns)]
    lines += ["".join(f"{x:12.4E}" for x in row) for row in pd.DataFrame(columns).to_numpy(float)]
    return "\n".join(lines) + "\n"


FINAL = {"THETA1": 1.8, "THETA2": 22.0, "SIGMA(1,1)": 0.0225}
FINAL |= {"OMEGA(1,1)": 0.09, "OMEGA(2,1)": 0.0, "OMEGA(2,2)": 0.16}
ETAS = np.array([[0.1, -0.2], [-0.3, 0.1], [0.25, 0.0], [0.05, 0.15]])


def write_finished_run(folder, **records):
    """The plain stream, with the files that NONMEM would write if it had ended at FINAL."""
    table = study()
    eta = ETAS[table["ID"] - 1]
    columns = {name: table[name] for name in ("ID", "TIME", "DV")}
    columns |= {"PRED": bolus(table, 1.8, 22), "ETA1": eta[:, 0], "ETA2": eta[:, 1]}
    columns["IPRED"] = bolus(table, 1.8 * np.exp(eta[:, 0]), 22 * np.exp(eta[:, 1]))
    (folder / "sdtab1").write_text(nonmem_table(columns))
    rows = {-1000000000: [*FINAL.values(), -12.5], -1000000001: [0.2, 3, 0.006, 0.05, 1e10, 0.1, 0]}
    (folder / "run1.ext").write_text(
        "TABLE NO.     1: First Order Conditional Estimation with Interaction: Goal Function="
        "MINIMUM VALUE OF OBJECTIVE FUNCTION: Problem=1 Subproblem=0\n"
        f" ITERATION {' '.join(FINAL)} OBJ\n"
        + "".join(f" {k} {' '.join(f'{x:.5E}' for x in row)}\n" for k, row in rows.items())
    )
    tabled = {"TABLE": "ID TIME DV PRED ETAS(1:LAST) IPRED NOAPPEND FILE=sdtab1"}
    return write_stream(folder, table, **tabled | records)


USES = {"ID": "identifier", "TIME": "time", "AMT": "amount", "ADM": "administration"}
USES |= {"DV": "observation, name=y, type=continuous", "WT": "covariate, type=continuous"}
USES |= {"SEX": "covariate, type=categorical", "OCC": "occasion", "II": "interdoseinterval"}
USES |= {"SS": "steadystate, nbdoses=3", "CENS": "censored", "EVID": "eventidentifier"}
USES |= {"X": "regressor", "Z": "regressor", "DVID": "observationtype", "TINF": "infusiontime"}


def project(table, values, *, uses=(), individual=(), covariates="", definition=None, **parts):
    """`values` are the typical ones. `individual` replaces some parameters' definitions."""
    lines = {k: f"distribution=logNormal, typical={k}_pop, sd=omega_{k}" for k in values}
    numbers = {f"{k}_pop": x for k, x in values.items()} | {f"omega_{k}": 0.3 for k in values}
    numbers |= {"a": 0.1, "b": 0.2} | parts.get("numbers", {})
    content = {name: (USES | dict(uses))[name] for name in table}
    definition = (
        definition or "y = {distribution=normal, prediction=Cc, errorModel=combined1(a, b)}"
    )
    return "\n".join(
        [
            "<DATAFILE>\n[FILEINFO]\nfile = 'data.csv'\ndelimiter = comma",
            f"header = {{{', '.join(table)}}}\n[CONTENT]",
            *(f"{name} = {{use={use}}}" for name, use in content.items()),
            f"<MODEL>\n[COVARIATE]\n{covariates}\n{parts.get('population', '')}",
            "[INDIVIDUAL]\nDEFINITION:",
            *(f"{name} = {{{line}}}" for name, line in (lines | dict(individual)).items()),
            f"[LONGITUDINAL]\nfile = '{parts.get('file', 'model.txt')}'\nDEFINITION:\n{definition}",
            f"<FIT>\n{parts.get('fit', 'data = y' + chr(10) + 'model = y')}\n<PARAMETER>",
            *(f"{name} = {{value={x}, method=MLE}}" for name, x in numbers.items()),
            "<MONOLIX>\n[SETTINGS]\nGLOBAL:\nexportpath = 'results'\n",
        ]
    )


def monolix_study(**columns):
    table = study(**columns)
    return table.assign(DV=table["DV"].mask(table["AMT"] > 0), AMT=table["AMT"].replace(0, np.nan))


def write_project(folder, values, code, table=None, **parts):
    table = monolix_study() if table is None else table
    table.to_csv(folder / "data.csv", index=False, na_rep=".")
    inputs = ", ".join([*values, *parts.get("inputs", [])])
    text = f"DESCRIPTION: A test: of ours\n[LONGITUDINAL]\ninput = {{{inputs}}}\n"
    (folder / "model.txt").write_text(text + textwrap.dedent(code))
    (folder / "run.mlxtran").write_text(project(table, values, **parts))
    return folder / "run.mlxtran"


def monolix(folder, values, code, table=None, **parts):
    return sk.read_monolix(write_project(folder, values, code, table, **parts))
