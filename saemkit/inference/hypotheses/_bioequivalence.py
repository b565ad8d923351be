"""Geometric mean ratios, and Schuirmann's (1987) two one-sided tests."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saemkit._arguments import is_finite_number, require_share
from saemkit._errors import DataError, ModelError, SaemkitError, first_few, warn
from saemkit._summary import Caution, Summarised, Summary, p_value
from saemkit.data import _cells
from saemkit.data._dataset import table_of
from saemkit.data._roles import require_column
from saemkit.inference.hypotheses._compare import check_comparable
from saemkit.inference.hypotheses._exposure import OF_THE_CURVE, Exposure
from saemkit.results._fit import Fit, asymptotic
from saemkit.results._quantities import Quantities, Quantity, read_quantities
from saemkit.results._result import problem_of
from saemkit.simulation._exposure import output_number

_STEP = 0.2  # In standard errors: far enough to see past a solver's own error.
_COLUMNS = ["ratio", "lower", "upper", "se_of_log", "p_lower", "p_upper", "equivalent"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bioequivalence(Summarised):
    """The result of `bioequivalence`. Ratios are of `test` over `reference`.

    Attributes:
        treatment: The column that was compared.
        level: The coverage of the intervals.
        limits: The range of equivalence.
        df: The degrees of freedom of Student's t.
        warnings: Reasons not to trust the verdicts.
    """

    treatment: str
    test: str
    reference: str
    level: float
    limits: tuple[float, float]
    df: int
    warnings: tuple[str, ...]
    _rows: dict[str, tuple[Any, ...]]

    def table(self) -> pd.DataFrame:
        """Each ratio and its interval. `p_lower` and `p_upper` are the two one-sided tests."""
        return pd.DataFrame(
            list(self._rows.values()), pd.Index(self._rows, name="measure"), _COLUMNS
        )

    def summary(self) -> Summary:
        """The result, for reading."""
        table = self.table()
        shown = pd.DataFrame({"Ratio": table["ratio"].map("{:.3f}".format)})
        ends = table[["lower", "upper"]].to_numpy()
        shown[f"{100 * self.level:g} % interval"] = [f"{a:.3f} to {b:.3f}" for a, b in ends]
        for side, limit in zip(("p_lower", "p_upper"), self.limits, strict=True):
            shown[f"p against {limit:g}"] = table[side].map(p_value)
        shown["Verdict"] = np.where(table["equivalent"], "equivalent", "not shown")
        title = f"Bioequivalence of {self.treatment} {self.test} to {self.reference}"
        method = f"Geometric mean ratios, with Student's t on {self.df} df."
        return Summary(title, (*map(Caution, self.warnings), shown.rename_axis("Measure"), method))


def bioequivalence(
    fit: Fit,
    treatment: str,
    measures: Quantities = OF_THE_CURVE,
    *,
    test: Any = None,
    reference: Any = None,
    output: str | None = None,
    level: float = 0.9,
    limits: tuple[float, float] = (0.8, 1.25),
) -> Bioequivalence:
    """Compares two treatments. A measure is equivalent if its interval lies within `limits`.

    Args:
        fit: A fit whose parameters have the treatment as a covariate.
        treatment: The column that names the treatments.
        measures: Parameters, expressions in them, or "AUClast" and "Cmax" of the typical curve.
        test: The value of that column to test. By default, its second.
        reference: The value to compare it with. By default, the first.
        output: The name of one output, if there are several.
        level: The coverage of the intervals.
        limits: The lowest and highest ratios that count as equivalent.

    Examples:
        >>> frame = data.table.assign(formulation=data.table["Id"] % 2)
        >>> parallel = sk.fit(model.with_covariate("ka", "formulation"), sk.read_data(frame))
        >>> result = sk.bioequivalence(parallel, "formulation", ["AUClast", "ka"])
        >>> result.table()["equivalent"].tolist()
        [True, False]
    """
    check_comparable([fit])
    require_share("level", level)
    if not (
        np.shape(limits) == (2,)
        and all(map(is_finite_number, limits))
        and 0 < limits[0] < limits[1]
    ):
        raise SaemkitError(f"limits must be two ratios, low then high, not {limits!r}.")
    number = output_number(fit.model, output)
    column = require_column(treatment, table_of(fit.data).columns, "treatment=")
    labels, cells = _compared(fit, column, reference, test)
    exposure = Exposure(fit, column, cells, number)
    df, shortfall = _freedom(fit, column)

    rows = {}
    for measure in read_quantities(measures, OF_THE_CURVE):
        log_ratio = Quantity(measure.label, partial(_log_ratio, exposure, measure))
        centre, se, _ = asymptotic(fit, log_ratio, [level], _STEP)
        if centre == 0 or not np.isfinite(centre):
            raise ModelError(
                f"{measure.label} is not above 0, or in this model does not depend on {column}. "
                f"Give the parameters behind it the covariate {column}, and fit again."
            )
        se *= shortfall
        lower, upper = np.exp(centre + np.array([-se, se]) * special.stdtrit(df, (1 + level) / 2))
        p = special.stdtr(df, (np.log(limits) - centre) * [1, -1] / se)
        inside = bool(limits[0] <= lower and upper <= limits[1])
        rows[measure.label] = np.exp(centre), lower, upper, se, *p, inside
    cautions = _cautions(fit, column, [label for label, row in rows.items() if np.isnan(row[3])])
    warn(*cautions)
    return Bioequivalence(
        treatment=column,
        test=labels[1],
        reference=labels[0],
        level=level,
        limits=(limits[0], limits[1]),
        df=df,
        warnings=tuple(cautions),
        _rows=rows,
    )


def _log_ratio(exposure: Exposure, measure: Quantity, values: Any) -> float:
    with np.errstate(all="ignore"):
        reference, test = np.log(exposure.of(measure, dict(values)))
    return float(test - reference)


def _compared(fit: Fit, column: str, reference: Any, test: Any) -> tuple[list[str], list[Any]]:
    """The labels and the cells of the reference and the test."""
    cells = table_of(fit.data).frame[column][table_of(fit.data).subject_codes >= 0].dropna()
    known = dict(zip(_cells.labels(cells), cells, strict=True))
    order = table_of(fit.data).levels_in_use(column) or _cells.in_natural_order(known)
    first = None if reference is None else _cells.as_label(reference)
    second = None if test is None else _cells.as_label(test)
    first = first or next((x for x in order if x != second), "")
    others = [x for x in order if x != first]
    second = second or (others[0] if len(others) == 1 else "")
    if first not in known or second not in others:
        raise DataError(
            f"{column} has the values {first_few(order)}. Name two of them with test= and "
            "reference=."
        )
    return [first, second], [known[first], known[second]]


def _freedom(fit: Fit, column: str) -> tuple[int, float]:
    """The analysis of variance's degrees of freedom, and the factor by which an SE falls short.

    Maximum likelihood divides a variance by the number of contrasts, not by their freedom. With
    neither change, the tests would pass too many products in a trial of the usual size.
    """
    data = table_of(fit.data)
    table = pd.DataFrame({"id": data.ids, "occasion": data.occasion_codes}).iloc[data.observed_rows]
    treatments = _cells.labels(data.frame[column]).groupby(data.subject_codes).nunique()
    is_crossed, subjects = bool((treatments.loc[0:] > 1).any()), len(data.subjects)
    later_occasions = len(table.drop_duplicates()) - subjects
    contrasts = (later_occasions or subjects) if is_crossed else subjects
    problem = problem_of(fit)
    owners = (
        [x.parameter for x in problem.parameters.time_varying]
        if is_crossed
        else [x.owner for x in problem.parameters.effects]
    )
    used = int(pd.Series(owners, dtype=object).value_counts().max()) if owners else 0
    df = max(contrasts - used - (not is_crossed), 1)
    return df, float(np.sqrt(contrasts / df))


def _cautions(fit: Fit, column: str, unknown: list[str]) -> list[str]:
    cautions = [] if fit.converged else ["The fit did not converge, so the verdicts may be wrong."]
    if unknown:
        cautions.append(f"{first_few(unknown)} has no standard error, so nothing can be shown.")
    shifted = [
        x.parameter
        for x in problem_of(fit).parameters.time_varying
        if any(y.name == column for y in x.program.inputs)
    ]
    if steady := [name for name in dict.fromkeys(shifted) if not fit.model.parameters[name].iov]:
        cautions.append(
            f"{column} changes {first_few(steady)} within subjects, with no iov. If that varies "
            "between occasions the intervals are too narrow, so give it iov=True."
        )
    return cautions
