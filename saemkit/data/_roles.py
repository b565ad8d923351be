"""Which column plays which part."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

from saemkit._errors import DataError, suggest

# None: recognise it. False: no column plays this part.
Choice: TypeAlias = str | Literal[False] | None

# NONMEM's, Monolix's and CDISC's, in order of preference. DOSE is left out, as often a covariate.
NAMES = {
    "id": ("id", "subject", "subj", "subjid", "usubjid", "patient", "patid"),
    "time": ("time", "t", "datetime", "afrlt"),
    "dv": ("dv", "y", "conc", "concentration", "obs", "observation", "response", "aval"),
    "occasion": ("occ", "occasion"),
    "amt": ("amt", "amount"),
    "evid": ("evid",),
    "mdv": ("mdv",),
    "dvid": ("dvid", "ytype", "obsid", "observation id"),
    "cens": ("cens", "blq", "bql", "bloq", "blqfn", "blqfl"),
    "limit": ("limit",),
    "loq": ("lloq", "loq", "alloq"),
    "uloq": ("uloq", "auloq"),
    "cmt": ("cmt", "adm", "admid"),
    "rate": ("rate",),
    "tinf": ("tinf",),
    "addl": ("addl",),
    "ii": ("ii",),
    "ss": ("ss",),
}
# Recognised only beside an amount: without doses, RATE is more likely a heart's.
OF_DOSES = ("cmt", "rate", "tinf", "addl", "ii", "ss")
LABELS = ("id", "occasion", "dvid", "cmt")  # Roles whose cells are names.
DROPPED = frozenset({"drop", "skip"})  # As in NONMEM's WT=DROP.
MEANINGS = {
    "id": "subject",
    "time": "time",
    "dv": "observation",
    "occasion": "occasion",
    "amt": "dose amount",
    "evid": "event type",
    "mdv": "missing flag",
    "dvid": "output",
    "cens": "censoring flag",
    "limit": "other end of a censored interval",
    "loq": "lower limit of quantification",
    "uloq": "upper limit of quantification",
    "cmt": "compartment",
    "rate": "infusion rate",
    "tinf": "infusion duration",
    "addl": "additional doses",
    "ii": "dosing interval",
    "ss": "steady state",
}


def find_column(name: str, columns: Sequence[str]) -> str | None:
    """The column of that name, or else the only one that differs from it in case alone."""
    if name in columns:
        return name
    alike = [column for column in columns if column.casefold() == name.strip().casefold()]
    return alike[0] if len(alike) == 1 else None


def require_column(name: str, columns: Sequence[str], option: str) -> str:
    if (column := find_column(str(name), columns)) is None:
        raise DataError(f"There is no column {name!r} for {option}. {suggest(name, columns)}")
    return column


def assign_roles(columns: Sequence[str], choices: Mapping[str, Choice]) -> dict[str, str]:
    given = {
        role: require_column(choice, columns, f"{role}=")
        for role, choice in choices.items()
        if choice is not None and choice is not False
    }
    for role, column in given.items():
        if others := [other for other in given if other != role and given[other] == column]:
            raise DataError(f"{column!r} is given as both {role}= and {others[0]}=. Choose one.")
    free = [column for column in columns if column not in given.values()]
    found: dict[str, str | None] = {}
    for role, choice in choices.items():
        sought = choice is None and (role not in OF_DOSES or found["amt"])
        found[role] = given.get(role) or (recognise(role, free) if sought else None)
        free = [column for column in free if column != found[role]]
    for role in "id", "time", "dv":
        if found[role] or (role == "dv" and choices[role] is False):
            continue
        # A C before the first name hides the header from NONMEM.
        hidden = [x for x in columns[:1] if re.fullmatch(rf"(?i)[C@] ?{role}", x)]
        with_unit = rf"(?i)({'|'.join(NAMES[role])}) *[(\[]\S+[)\]]"
        if len(alike := [x for x in free if x in hidden or re.fullmatch(with_unit, x)]) == 1:
            found[role] = alike[0]
        else:
            raise DataError(
                f"No column was recognised as the {MEANINGS[role]}. Name it with {role}=. "
                f"The columns are: {', '.join(columns)}."
            )
    return {role: column for role, column in found.items() if column}


def recognise(role: str, columns: Sequence[str]) -> str | None:
    for name in NAMES[role]:
        alike = [column for column in columns if name in _synonyms(column)]
        if len(alike) > 1:
            raise DataError(
                f"Both {alike[0]!r} and {alike[1]!r} could be the {MEANINGS[role]}. "
                f"Choose with {role}=."
            )
        if alike:
            return alike[0]
    return None


def _synonyms(column: str) -> set[str]:
    """NONMEM's $INPUT gives a column two names, as in DOSE=AMT."""
    names = {name.strip() for name in column.casefold().split("=")}
    return set() if names & DROPPED else names
