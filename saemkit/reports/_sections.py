"""What the report on an analysis says of its data, its model and its estimates."""

from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saemkit._errors import SaemkitError, suggest
from saemkit._summary import Code, Summary, interval, number
from saemkit.data._dataset import Dataset, table_of
from saemkit.data._strata import FEW_NUMBERS
from saemkit.model._model import Model
from saemkit.reports._diagram import diagram
from saemkit.reports._equations import typeset

if TYPE_CHECKING:  # They would load the engine, which `saemkit --help` does not need.
    from saemkit.inference.bootstrap._bootstrap import Bootstrap
    from saemkit.results._fit import Fit

_MOST_LEVELS = 12  # A column with more labels is not described.


@dataclass(frozen=True)
class _Markup:
    html: str

    def _repr_html_(self) -> str:
        return self.html


def disposition(fit: "Fit") -> Summary:
    """For each output: its subjects and rows, and those that are events, censored or flagged out.

    Args:
        fit: The result of `sk.fit`.

    Examples:
        >>> disposition(fit).parts[0].to_numpy().tolist()
        [['12', '120', '10', '0', '0']]
    """
    from saemkit.results._result import problem_of

    own, records = table_of(fit.data), problem_of(fit).observations
    values, places = own.role("dv", np.nan), np.arange(len(own.ids))
    rows = pd.DataFrame({"id": own.ids, "output": own.output_labels, "censored": own.is_censored})
    of_events = np.isin(fit.model.outputs, fit.model.events)[records.output_of]
    rows["events"] = np.where(np.isin(places, records.rows[of_events]), values, np.nan)
    is_observed = np.isin(places, records.rows)
    is_flagged = ~is_observed & ~own.is_dose & np.isfinite(values)
    found = {}
    for output, part in rows[is_observed].groupby("output", sort=False):
        each, is_event = part.groupby("id").size(), part["events"].notna().any()
        found[own.axis_labels(str(output), part.index[0])["dv"]] = {
            "Subjects": f"{len(each):,}",
            "Rows": f"{len(part):,}",
            "For each": " to ".join(map(str, dict.fromkeys([each.min(), each.max()]))),
            "Events": f"{part['events'].sum():,.0f}" * int(is_event),
            "Censored": f"{part['censored'].sum():,}" * (not is_event),
            "Flagged out": f"{(is_flagged & (rows['output'] == output)).sum():,}",
        }
    table = pd.DataFrame(found).T.rename_axis("Output")
    return Summary("", (table.loc[:, (table != "").any()], *fit.data.notes))


def covariates(data: Dataset) -> Summary | None:
    """Each covariate's distribution, by the subjects' first values. None if there is none.

    Args:
        data: Any dataset.

    Examples:
        >>> covariates(data).parts[0].loc["Weight (kg)", "Range"]
        '54.6 to 86.4'
    """
    own, found = table_of(data), {}
    kept = own.subject_codes >= 0
    for name in own.columns_without_role:
        values = own.frame[name][kept].groupby(own.ids[kept])
        first, changing = values.first(), (values.nunique() > 1).sum()
        known = first.dropna()
        row = {"Missing": str(first.isna().sum()), "Changes in": str(changing)}
        if first.dtype == float and known.nunique() > FEW_NUMBERS:
            row["Median, or levels"] = f"{known.median():.4g}"
            row["Mean (SD)"] = f"{known.mean():.4g} ({known.std():.3g})"
            row["Range"] = f"{known.min():.4g} to {known.max():.4g}"
        elif 0 < known.nunique() <= _MOST_LEVELS:
            counts = known.value_counts().sort_index().loc[lambda x: x > 0].items()
            labelled = ((f"{k:g}" if isinstance(k, float) else k, n) for k, n in counts)
            row["Median, or levels"] = "; ".join(f"{k} (n = {n})" for k, n in labelled)
        else:
            continue
        found[own.label(name)] = row
    columns = ["Median, or levels", "Mean (SD)", "Range", "Missing", "Changes in"]
    table = pd.DataFrame(found).T.reindex(columns=columns).fillna("").rename_axis("Covariate")
    return Summary("", (table.loc[:, ~table.isin(["", "0"]).all()],)) if found else None


def equations(model: Model) -> Any:
    """The model, typeset, to display in a notebook.

    Args:
        model: Any model.

    Examples:
        >>> "<mfrac>" in equations(model)._repr_html_()
        True
    """
    parts, found = model.summary().parts, []
    for title, code in pairwise(parts):
        if isinstance(code, Code):
            found.append(f"<p><b>{escape(str(title))}</b></p>{typeset(code)}")
    return _Markup("".join(found))


def compartments(model: Model) -> Any:
    """A diagram of the model's states, to display in a report. None if it has none.

    Args:
        model: Any model.

    Examples:
        >>> compartments(sk.library.pk())._repr_html_().count("<rect")
        2
    """
    return _Markup(diagram(model)) if model.states else None


def estimates(
    fit: "Fit", units: Mapping[str, str] | None = None, bootstrap: "Bootstrap | None" = None
) -> Summary:
    """The fit's own table, with units and a bootstrap's intervals.

    Args:
        fit: The result of `sk.fit`.
        units: By the estimates' names. saemkit cannot tell them from the equations.
        bootstrap: A bootstrap of that fit.

    Examples:
        >>> estimates(fit, {"CL": "L/h"}).parts[1].loc[("Fixed effects", "CL"), "Unit"]
        'L/h'
    """
    for name in (x for x in units or () if x not in fit.estimates):
        raise SaemkitError(f"No estimate is named {name}. {suggest(name, fit.estimates.index)}")
    parts = list(fit.summary().parts)
    place, table = next((k, x) for k, x in enumerate(parts) if isinstance(x, pd.DataFrame))
    names = table.index.get_level_values(-1)
    table = table.assign(Estimate=table["Estimate"].map(number))
    if units:
        table.insert(0, "Unit", [str(units.get(name, "")) for name in names])
    if bootstrap:
        ends = bootstrap.table().loc[names, ["lower", "upper"]].itertuples()
        texts = ["" if name in fit.model.fixed else interval(a, b) for name, a, b in ends]
        table.insert(len(table.columns) - ("" in table), "By bootstrap", texts)
    parts[place] = table
    return Summary("", tuple(x for x in parts if not isinstance(x, str) or x not in fit.data.notes))


def typical_values(fit: "Fit", units: Mapping[str, str] | None = None) -> list[str]:
    """A sentence on the typical values, and one on any covariates' coefficients.

    Args:
        fit: The result of `sk.fit`.
        units: By the estimates' names.

    Examples:
        >>> typical_values(fit, {"V": "L"})[0].split(", ")[3]
        'V 31.6 L (28.9 to 34.6)'
    """
    table, sentences = fit.table(), []
    kinds = {
        "typical values": [x for x in table.index if x in fit.model.parameters],
        "coefficients": [x for x in table.index if x.startswith("beta(")],
    }
    for kind, names in kinds.items():
        texts = []
        for name, value, *ends in table.loc[names, ["estimate", "lower", "upper"]].itertuples():
            about = "fixed" if name in fit.model.fixed else interval(*ends) or "no interval"
            unit = f" {units[name]}" if units and name in units else ""
            texts.append(f"{name} {number(value, 3)}{unit} ({about})")
        sentences += [f"The {kind}, with 95 % intervals, are {', '.join(texts)}."] * bool(texts)
    return sentences
