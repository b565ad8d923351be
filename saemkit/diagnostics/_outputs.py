"""Choosing, in a table of observations, the output and the time to look at."""

import pandas as pd

from saemkit._errors import SaemkitError, first_few, suggest, warn


def by_output(table: pd.DataFrame, output: str | None = None) -> dict[str, pd.DataFrame]:
    """A table of one output has no column for it, and comes back whole under the name ""."""
    if "output" not in table:
        return {"": table}
    in_order = isinstance(table["output"].dtype, pd.CategoricalDtype)
    groups = table.groupby("output", observed=True, sort=in_order)
    parts = {str(name): rows for name, rows in groups}
    if output is None:
        return parts
    if str(output) not in parts:
        raise SaemkitError(f"There are no observations of {output!r}. {suggest(output, parts)}")
    return {str(output): parts[str(output)]}


def on_axis(table: pd.DataFrame, time_after_dose: bool) -> pd.DataFrame:
    """If asked, tad takes the place of time, and what precedes any dose is left out."""
    if not time_after_dose:
        return table
    if "tad" not in table or table["tad"].isna().all():
        raise SaemkitError("time_after_dose needs observations that follow a dose in the data.")
    kept = table.assign(time=table["tad"]).dropna(subset="time")
    if lost := table["id"][~table["id"].isin(kept["id"])].unique().tolist():
        warn(
            f"Subject {first_few(lost)} has no dose to count from, and is left out. Give a placebo "
            "a dose row with EVID 1 and an amount of 0."
        )
    return kept
