"""A design from doses and sampling times."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from saemkit._arguments import is_finite_number, require_count
from saemkit._arrays import Array
from saemkit._errors import DataError, first_few
from saemkit.data._dataset import Dataset, table_of
from saemkit.data._population import by_subject
from saemkit.data._roles import NAMES
from saemkit.data.reading._read import read_data
from saemkit.model.language._parser import parse_expression

Times = Sequence[float] | np.ndarray[Any, Any]

_SOURCE = "regimen"


@dataclass(frozen=True)
class Dose:
    """One dose, or several alike.

    Args:
        amount: The amount of each, or an expression in covariates, as in "min(15 * WT, 1000)".
        time: That of the first.
        into: A state's name or number. By default, the first state.
        every: The interval between them.
        count: Their number, in all.
        duration: That of an infusion.
        rate: The rate of an infusion, in place of its duration.
        steady_state: Whether they have also been given for ever before.

    Examples:
        >>> sk.Dose(100, every=12, count=14).count
        14
    """

    amount: float | str
    time: float = 0.0
    _: KW_ONLY
    into: str | int | None = None
    every: float | None = None
    count: int = 1
    duration: float | None = None
    rate: float | None = None
    steady_state: bool = False

    def __post_init__(self) -> None:
        require_count("A dose's count", self.count, 1)
        if isinstance(self.amount, str):
            parse_expression(self.amount, f"The amount `{self.amount}`")
        is_amount = isinstance(self.amount, str) or (
            is_finite_number(self.amount) and self.amount >= 0
        )
        if not (is_finite_number(self.time) and is_amount):
            raise DataError("A dose needs an amount from 0 and a time, as in sk.Dose(100, time=0).")
        for name in "every", "duration", "rate":
            value = getattr(self, name)
            if value is not None and not (is_finite_number(value) and value > 0):
                raise DataError(f"A dose's {name} must be a number above 0, not {value!r}.")
        if self.duration and self.rate:
            raise DataError("Give a dose a duration or a rate, not both.")
        if (self.count > 1 or self.steady_state) != bool(self.every):
            raise DataError("every= goes with count= above 1, or steady_state=True. Give both.")


def regimen(
    doses: Dose | Sequence[Dose],
    times: Times | Mapping[str, Times],
    *,
    subjects: int | Sequence[Any] | None = None,
    covariates: Mapping[str, Any] | pd.DataFrame | None = None,
    categorical: Sequence[str] | Mapping[str, object] = (),
) -> Dataset:
    """A design for `predict` and `simulate`, in which all subjects have these doses and samples.

    A sample at the time of a dose is taken before it, unless that dose sets a steady state.

    Args:
        doses: An `sk.Dose`, or a list of them, which may be empty.
        times: The times of the samples, or a dictionary of them by output.
        subjects: Their number, or their labels. By default, the covariates' length.
        covariates: By name: one value, or one for each subject.
        categorical: As in `read_data`. A fit needs none, since it knows its own.

    Examples:
        >>> doses = sk.Dose(100, every=12, count=3)
        >>> design = sk.regimen(doses, [1, 12, 30], covariates={"WT": [60, 80]})
        >>> design.observations["tad"].tolist()
        [1.0, 12.0, 6.0, 1.0, 12.0, 6.0]
    """
    doses = [doses] if isinstance(doses, Dose) else doses
    if not isinstance(doses, Sequence) or not all(isinstance(dose, Dose) for dose in doses):
        raise DataError("doses must be an sk.Dose, or a list of them, as in sk.Dose(100).")
    rows = [_sample_rows(times), *([_dose_rows(doses)] if doses else [])]
    events = pd.concat(rows, ignore_index=True).sort_values(["TIME", "order"]).drop(columns="order")
    people = _subjects(subjects, {} if covariates is None else covariates)
    if taken := sorted(set(people.columns) & {"ID", *events.columns}):
        raise DataError(f"The design has its own column {first_few(taken)}. Rename the covariate.")
    table = people.reset_index(names="ID").merge(events, how="cross")
    table = table[["ID", *events.columns, *people.columns]].reset_index(drop=True)
    if doses:
        amounts = [_amounts(x, people) for x in events["AMT"]]
        table["AMT"] = np.column_stack(amounts).ravel()
        if "RATE" in table:
            table["RATE"] = table["RATE"].where(table["AMT"] > 0)
    return _design(table, {"ID", *events.columns}, categorical=categorical)


def arms(designs: Mapping[str, Dataset], column: str = "ARM") -> Dataset:
    """One design from several regimens, each with its own subjects.

    Args:
        designs: The results of `regimen` or `periods`, by the arm's name.
        column: The new column that names each subject's arm.

    Examples:
        >>> low, high = (sk.regimen(sk.Dose(x), [1, 8], subjects=10) for x in (100, 200))
        >>> len(sk.arms({"low": low, "high": high}).subjects)
        20
    """
    given = list(designs.values()) if isinstance(designs, Mapping) else []
    _require_regimens(given, 'by name, as in {"low": a, "high": b}')
    tables, before = [], 0
    for name, design in designs.items():
        if column in table_of(design).columns:
            raise DataError(f"Arm {name} has its own column {column}. Pass another as column=.")
        numbers = before + 1 + table_of(design).subject_codes
        tables.append(design.table.assign(ID=numbers).assign(**{column: str(name)}))
        before += len(design.subjects)
    table = pd.concat(tables, ignore_index=True)
    table[column] = pd.Categorical(table[column], list(map(str, designs)))
    return _design(table, _with_roles(given))


def periods(designs: Sequence[Dataset]) -> Dataset:
    """The same subjects take these regimens in turn, as occasions with a washout between.

    Args:
        designs: The results of `regimen`, in order, each with the same number of subjects.

    Examples:
        >>> old, new = (sk.regimen(sk.Dose(100), [1, 8], covariates={"TRT": x}) for x in "RT")
        >>> crossover = sk.arms({"RT": sk.periods([old, new]), "TR": sk.periods([new, old])})
        >>> crossover.table.groupby(["ID", "OCCASION"])["TRT"].first().tolist()
        ['R', 'T', 'T', 'R']
    """
    given = list(designs) if isinstance(designs, Sequence) else []
    _require_regimens(given, "in a list")
    if len({tuple(x.subjects) for x in given}) > 1 or any(
        "OCCASION" in table_of(x).columns for x in given
    ):
        raise DataError("Every period needs the same subjects, and no column OCCASION.")
    table = pd.concat(design.table.assign(OCCASION=k) for k, design in enumerate(given, 1))
    table = table.sort_values("ID", kind="stable", ignore_index=True)
    return _design(table, {"OCCASION", *_with_roles(given)})


def _require_regimens(given: list[Dataset], how: str) -> None:
    if not given or not all(isinstance(x, Dataset) and x.source == _SOURCE for x in given):
        raise DataError(f"Give the results of sk.regimen {how}.")


def _with_roles(designs: list[Dataset]) -> set[str]:
    return {name for design in designs for name in design.roles.values()}


def _design(table: pd.DataFrame, own: set[str], **options: Any) -> Dataset:
    """Only the design's `own` columns have roles, whatever the covariates are called."""
    roles: dict[str, Any] = {role: role.upper() in own and role.upper() for role in NAMES}
    options |= {"date": False, "missing": [], "washouts": True}
    return Dataset(replace(table_of(read_data(table, **roles, **options)), source=_SOURCE))


def _sample_rows(times: Times | Mapping[str, Times]) -> pd.DataFrame:
    parts = []
    for output, values in (times if isinstance(times, Mapping) else {None: times}).items():
        values = list(np.ravel(values))
        if not values or not all(map(is_finite_number, values)):
            raise DataError("times must be a list of numbers, or a dictionary of lists by output.")
        part = pd.DataFrame({"TIME": np.array(values, float), "order": 1})
        parts.append(part if output is None else part.assign(DVID=output))
    if not parts:
        raise DataError("times names no output. Give at least one.")
    return pd.concat(parts).assign(EVID=0)


def _dose_rows(doses: Sequence[Dose]) -> pd.DataFrame:
    doses = sorted(doses, key=lambda dose: dose.time)
    # The first steady state replaces what was there, and any others add to it.
    steady = np.array([dose.steady_state for dose in doses])
    table = pd.DataFrame(
        {
            "TIME": [float(dose.time) for dose in doses],
            "order": np.where(steady, 0, 2),
            "EVID": 1,
            "AMT": [dose.amount for dose in doses],
            "CMT": pd.Series([dose.into for dose in doses], dtype=object),
            "RATE": [dose.rate if dose.amount else None for dose in doses],
            "TINF": [dose.duration for dose in doses],
            "II": [dose.every for dose in doses],
            "ADDL": [dose.count - 1 or None for dose in doses],
            "SS": np.where(steady, np.minimum(steady.cumsum(), 2), np.nan),
        }
    )
    return table.dropna(axis="columns", how="all")


def _amounts(formula: str | float, people: pd.DataFrame) -> Array:
    amounts = by_subject(formula, people, "The amount")
    if isinstance(formula, str) and (bad := ~(np.isfinite(amounts) & (amounts >= 0))).any():
        raise DataError(
            f"The amount `{formula}` is {amounts[bad][0]:g} for subject {people.index[bad][0]}. "
            "It must be a number from 0."
        )
    return amounts


def _subjects(subjects: Any, covariates: Mapping[str, Any] | pd.DataFrame) -> pd.DataFrame:
    if not isinstance(covariates, Mapping | pd.DataFrame):
        raise DataError('covariates must be a dictionary or a DataFrame, as in {"WT": 70}.')
    labels = pd.Index(subjects) if np.ndim(subjects) == 1 else None
    if labels is not None and not labels.is_unique:
        raise DataError("Each label in subjects= must differ from the others.")
    if (count := subjects if labels is None else len(labels)) is not None:
        require_count("subjects", count, 1)
    columns: dict[str, Any] = {
        str(name): x.array if isinstance(x, pd.Series) else x for name, x in covariates.items()
    }
    counts = {len(x) for x in columns.values() if np.ndim(x)} | ({count} if count else set())
    if len(counts) > 1 or 0 in counts:
        raise DataError("Each covariate must have one value, or one for each subject.")
    numbers = pd.RangeIndex(1, max(counts, default=1) + 1)
    return pd.DataFrame(columns, numbers if labels is None else labels)
