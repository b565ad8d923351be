"""The predictions and random effects that a run's tables hold, by record."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.interchange._proof import MISREAD, Tabulated
from saemkit.interchange._translation import Numbers
from saemkit.interchange.expressions._nodes import (
    COLUMN,
    EPS,
    ESTIMATE,
    ETA,
    ZERO,
    Node,
    ancestry,
    evaluate,
    leaves_of,
    substituted,
)
from saemkit.interchange.expressions._probe import agree
from saemkit.interchange.nonmem._problem import PREDICTED
from saemkit.interchange.nonmem._rows import EventRecords
from saemkit.interchange.nonmem._translate import Translated
from saemkit.model._names import RandomEffect

_STEPS = 20  # Of Gauss and Newton. Most parameters are log-linear in their ETAs, and need a few.


def by_record(
    tables: dict[str, pd.DataFrame], rows: EventRecords, is_simulated: bool, cautions: list[str]
) -> dict[str, Array]:
    """Every column of the tables that fit the records. A table that does not is a caution."""
    found: dict[str, Array] = {}
    for file, table in tables.items():
        table = table.iloc[: rows.size] if is_simulated and len(table) % rows.size == 0 else table
        columns = {str(name): x.to_numpy() for name, x in table.items()}
        if len(table) == rows.size:
            cautions += _differences(file, columns, rows, is_simulated)
            found = columns | found
        elif len(table) == rows.subjects[-1] + 1:  # FIRSTONLY.
            etas = {k: x[rows.subjects] for k, x in columns.items() if re.match(r"ETA?\d", k)}
            found = etas | found
        elif "PRED" in table:
            fault = f"{file} has {len(table):,} rows, and the data {rows.size:,} records"
            cautions.append(f"{fault}, {MISREAD} Check IGNORE and ACCEPT.")
    return found


def _differences(
    file: str, columns: dict[str, Array], rows: EventRecords, is_simulated: bool
) -> Iterator[str]:
    for label in ("ID", "TIME", "AMT", *["DV"] * (not is_simulated)):
        if label in columns and rows.column(label):
            lines = rows.lines[~np.isclose(columns[label], rows.item(label), rtol=1e-3, atol=0)]
            if len(lines):
                yield f"{label} in {file} differs from line {lines[0]} of {rows.file}, {MISREAD}"


def tabulated(
    run: Translated, columns: dict[str, Array], phi: pd.DataFrame | None, numbers: Numbers
) -> Tabulated:
    """A censored row is left out, since its table has a probability that a run may have altered."""
    problem, rows = run.problem, run.problem.rows
    nothing, known = np.full(rows.size, np.nan), dict[Node, Any]({**numbers, **rows.known})
    known |= _etas(run, columns, phi, known)
    effects = {}
    for eta in (x for x in problem.etas.values() if x.name and x.theirs.leaves <= known.keys()):
        (values,) = evaluate([eta.theirs], known.__getitem__)
        effects[RandomEffect(eta.name, eta.within)] = np.broadcast_to(values, rows.size)

    def as_likelihood(values: Array) -> Array:
        with np.errstate(over="ignore"):
            found = np.where(run.flags == 2, np.exp(-values / 2), values)
        return np.where(run.is_censored, np.nan, found)

    population = next((columns[x] for x in ("PRED", "PREDI", "NPRED") if x in columns), nothing)
    individual = _individual(run, columns)
    return Tabulated(as_likelihood(population), as_likelihood(individual), run.flags > 0, effects)


def _individual(run: Translated, columns: dict[str, Array]) -> Array:
    """On each row, from a variable that there equals Y without its EPSs."""
    names = [name for name in columns if name in run.variables]
    nodes = [run.variables[name] for name in [PREDICTED, *names]]
    nodes = substituted(nodes, dict.fromkeys(leaves_of(nodes, EPS), ZERO))
    y, *values = run.problem.probe.values(nodes)
    found = np.full(run.problem.rows.size, np.nan)
    for name, own in zip(names, values, strict=True):
        found = np.where(np.isnan(found) & agree(own, y), columns[name], found)
    return np.where(np.isnan(found), columns.get("CIPRED", columns.get("CIPREDI", np.nan)), found)


def _etas(
    run: Translated, columns: dict[str, Array], phi: pd.DataFrame | None, known: dict[Node, Array]
) -> dict[Node, Array]:
    """From a table, from the .phi file if it has modes, or else from the tabulated parameters."""
    subjects = run.problem.rows.subjects
    wanted = leaves_of([x.theirs for x in run.problem.etas.values()], ETA)
    names = {name.format(x.label): x for x in wanted for name in ("ETA{}", "ET{}", "ETA({})")}
    found = {x: columns[name] for name, x in names.items() if name in columns}
    if phi is not None and len(phi) == subjects[-1] + 1 and len(found) < len(wanted):
        found = {x: phi[name].to_numpy()[subjects] for name, x in names.items() if name in phi}
    return found if len(found) == len(wanted) else _solved(run, columns, wanted, known)


def _solved(
    run: Translated, columns: dict[str, Array], wanted: list[Node], known: dict[Node, Array]
) -> dict[Node, Array]:
    """Any ETAs that give the table's parameters serve, if the predictions have no other way in."""
    given = {
        x: columns[name]
        for name, x in run.variables.items()
        if name in columns and x.has(ETA) and x.has_only(ETA, ESTIMATE, COLUMN)
    }
    if not given or {*wanted} & {*ancestry([*run.system, run.variables[PREDICTED]], stop=given)}:
        return {}
    rows = run.problem.rows
    targets, starts = np.array(list(given.values())), np.flatnonzero(rows.is_first)
    sizes = np.maximum(np.abs(targets), 1e-3 * np.abs(targets).mean(axis=1, keepdims=True) + 1e-300)
    others = dict.fromkeys(leaves_of(given, ETA), 0.0) | known

    def misfit(eta: Array) -> Array:
        read = others | dict(zip(wanted, eta[rows.subjects].T, strict=True))
        found = np.broadcast_arrays(rows.times, *evaluate(list(given), read.__getitem__))[1:]
        with np.errstate(all="ignore"):
            return np.nan_to_num((found - targets) / sizes, posinf=0, neginf=0).clip(-1e6, 1e6)

    eta = np.zeros((len(starts), len(wanted)))
    for _ in range(_STEPS):
        now = misfit(eta)
        slopes = np.array([(misfit(eta + x) - now) / 1e-7 for x in 1e-7 * np.eye(len(wanted))])
        normal = np.add.reduceat(np.einsum("avr,bvr->rab", slopes, slopes), starts)
        score = np.add.reduceat(np.einsum("avr,vr->ra", slopes, now), starts)
        eta -= (np.linalg.pinv(normal, 1e-10) @ score[..., None])[..., 0].clip(-1, 1)
    return dict(zip(wanted, eta[rows.subjects].T, strict=True))
