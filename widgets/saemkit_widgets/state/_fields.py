"""What the forms call the library's options."""

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple

from saemkit.data._roles import MEANINGS
from saemkit.data.reading._changes import TRANSFORMS


class Field(NamedTuple):
    label: str
    hint: str = ""
    choices: Mapping[Any, str] = {}  # Each value in words.


PAIRS = (
    "compartments",
    "cens_codes",
    "status_codes",
)  # Dictionaries, which the form holds as text.
DATA_OPTIONS = {role: Field(words.capitalize()) for role, words in MEANINGS.items()} | {
    "limit": Field("Interval's end"),
    "date": Field("Date"),
    "loq": Field("Lower limit", "number or column"),
    "uloq": Field("Upper limit", "number or column"),
    "compartments": Field("Dose codes", "1=depot, 2=central"),
    "cens_codes": Field("Censoring codes", "1=below, 2=above"),
    "status": Field("Survival status"),
    "entry": Field("Time of entry"),
    "status_codes": Field("Status codes", "1=censored, 2=event"),
    "missing": Field("Missing values", "NA, -99"),
    "sheet": Field("Workbook's sheet"),
    "keep": Field("Add a filter"),
    "categorical": Field("Are categories"),
    "fill_forward": Field("Carry forward"),
    "units": Field("Unit"),
    "labels": Field("Label"),
    "separator": Field(
        "Separator", "", {",": "comma", ";": "semicolon", "\t": "tab", " ": "blanks"}
    ),
    "decimal": Field("Decimal mark", "", {".": "point", ",": "comma"}),
    "encoding": Field("Encoding", "", {x: x for x in ("utf-8", "utf-16", "cp1252")}),
    "date_order": Field(
        "Order of dates",
        choices={"dmy": "day, month, year", "mdy": "month, day, year"}
        | {"ymd": "year, month, day", "ydm": "year, day, month"},
    ),
    "time_of_day": Field("Times like 8:30", "", {True: "of the day", False: "are durations"}),
    "time_unit": Field("Convert them to", "", {"min": "minutes", "h": "hours", "days": "days"}),
    "repeated_ids": Field(
        "Returning IDs", "", {"merge": "the same subject", "split": "a new subject"}
    ),
    "carry": Field(
        "Covariates hold", "", {"forward": "to the next row", "backward": "from the last row"}
    ),
    "washouts": Field("Occasions", "", {True: "start from nothing", False: "share one clock"}),
    "ignore": Field(
        "Comments start",
        choices={x: f"with {x}" for x in "Cc;*!%/"}
        | {"@": "with any letter", False: "with nothing"},
    ),
    "transform": Field("Transform to", "", {name: name for name in TRANSFORMS}),
    "start": Field("Initial values at", "", {"zero": "time 0", "first": "the first row"}),
}

_SWITCH = {"True": "on", "False": "off"}
SETTINGS = {
    "seed": Field("Seed", "The same seed gives the same result"),
    "chains": Field("Chains", "For each subject. Leave it empty to have it chosen"),
    "tolerance": Field("Tolerance", "In -2LL: when to stop, and the Monte Carlo error to aim for"),
    "importance_samples": Field("Samples", "The fewest for each subject in the likelihood"),
    "max_iterations": Field("Most iterations", "In a phase that runs until the estimates settle"),
    "newton_steps": Field("Newton steps", "The most that follow SAEM"),
    "burn_in": Field("Burn-in", "Iterations before the estimates move"),
    "annealing": Field("Annealing", "Iterations in which variances may only fall slowly"),
    "cooling": Field("Cooling", "The share that a variance then keeps in each iteration"),
    "error_cooling": Field("Error cooling", "The same for a residual variance"),
    "kernels": Field("Kernels", "Draws from the prior, random walks, and sweeps"),
    "acceptance": Field("Acceptance rate", "The one to which the walks adapt"),
    "expansion": Field("Expansion", "Parameter expansion", _SWITCH),
    "averaging": Field("Averaging", "Of the second half of the last phase", _SWITCH),
    "fitted_proposals": Field("Fitted proposals", "From each Laplace approximation", _SWITCH),
    "mini_batches": Field("Mini-batches", "Subjects take turns while annealing", _SWITCH),
    "censoring": Field(
        "Censored values", "In SAEM", {"integrate": "integrate", "impute": "impute"}
    ),
    "schedule": Field("Phases"),
}


def literal_in(text: str) -> Any:
    """None for no text, and the text itself if it is no value."""
    try:
        return ast.literal_eval(text.strip() or "None")
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text


def phases_in(text: str) -> list[list[str]]:
    """A schedule's iterations and exponents, as their fields show them."""
    try:
        return [["" if x is None else str(x) for x in (n, power)] for n, power in literal_in(text)]
    except (TypeError, ValueError):
        return [["", text]]


def setting_text(name: str, text: str) -> str:
    """As a person would write it. The forms hold it as Python would."""
    if name == "schedule":
        return ", then ".join(f"{n or 'until settled'} at {power}" for n, power in phases_in(text))
    return SETTINGS[name].choices.get(text, "" if text == "None" else text.strip("()"))
