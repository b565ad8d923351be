"""A control stream's code as NONMEM runs it, record by record, with SciPy as the solver."""

import math
import re
from collections import defaultdict

import numpy as np
from scipy import special
from scipy.integrate import solve_ivp

_WORDS = {".EQ.": "==", ".NE.": "!=", ".LT.": "<", ".LE.": "<=", ".GT.": ">", ".GE.": ">="}
_WORDS |= {".AND.": " and ", ".OR.": " or ", "ERR(": "EPS("}
_FUNCTIONS = {"EXP": np.exp, "LOG": np.log, "SQRT": np.sqrt, "ABS": abs, "PHI": special.ndtr}
_FUNCTIONS |= {"GAMLN": math.lgamma}


def _compiled(code):
    lines, depth = [], 0
    for line in code.splitlines():
        line = re.sub(r'^".*|^\(.*|;.*', "", line.strip()).strip()
        for word, symbol in _WORDS.items():
            line = line.replace(word, symbol)
        line = re.sub(r"\b(DADT|A_0)\((\d+)\)", r"\1[\2]", line)
        line = re.sub(r"^IF ?(\(.*?\)) (\w\S* ?=[^=].*)", r"if \1: \2", line)
        line = re.sub(r"^(ELSE )?IF ?(.*) THEN", lambda x: f"{'el' * bool(x[1])}if {x[2]}:", line)
        line = {"ELSE": "else:", "ENDIF": "pass"}.get(line, line)
        depth -= line.startswith(("el", "pass"))
        lines.append("  " * depth + line)
        depth += line.endswith(":")
    return compile("\n".join(lines), "", "exec")


class _Variables(defaultdict):
    def __missing__(self, name):
        return _FUNCTIONS.get(name, np.float64(0))


def predictions(table, records, thetas, etas, states=0):
    """Y with no EPS, on each record. `etas` is [subject, ETA]. Doses are boluses."""
    code = {k: _compiled(records.get(k, "")) for k in ("PK", "DES", "ERROR", "PRED")}
    names, found = _Variables(), []
    names.update(THETA=lambda k: thetas[k - 1], EPS=lambda _: 0.0, ICALL=2)

    def run(record, amounts=()):
        names.update(A=lambda k: amounts[k - 1])
        with np.errstate(all="ignore"):
            exec(code[record], {}, names)

    def slopes(time, amounts):
        names.update(T=time, DADT={})
        run("DES", amounts)
        return [names["DADT"].get(k + 1, 0) for k in range(states)]

    for eta, (_, rows) in zip(etas, table.groupby("ID"), strict=True):
        now = None
        for row in rows.astype(float).to_dict("records"):
            names.update(row, ETA=np.array([0, *eta]).item, NEWIND=1 if now is None else 2, A_0={})
            run("PK")
            if now is None:
                amounts = np.array([names["A_0"].get(k + 1, 0.0) for k in range(states)], float)
            elif states and row["TIME"] > now:
                span = now, row["TIME"]
                amounts = solve_ivp(slopes, span, amounts, "DOP853", rtol=1e-9, atol=1e-12).y[:, -1]
            now, place = row["TIME"], int(row.get("CMT", 1 if row.get("AMT") else states))
            if states:
                amounts[place - 1] += row.get("AMT", 0) * names.get(f"F{place}", 1)
                names["F"] = amounts[place - 1] / names.get(f"S{place}", 1)
            run("ERROR" if states else "PRED", amounts)
            found.append(names["Y"])
    return np.array(found, float)
