"""Roles that a name alone does not settle, and columns that look as if they had one."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from saemkit._errors import DataError
from saemkit.data import _cells
from saemkit.data._roles import NAMES, Choice, find_column
from saemkit.data._study_table import StudyTable

# Of names in lower case, with only their letters and digits.
_SUBJECT = re.compile(r"(u?subj(ect)?|pat(ient)?|pt|animal|participant)(id|no|nr|num(ber)?)?n?|id")
_GROUP = re.compile(r"(study?|site|cent(er|re)|trial|prot(ocol)?)(id|no)?n?")
_OUTPUT = re.compile(
    r"(obs(ervation)?|dv|y|output|analyte|compound|endpoint)(id|type|name|no)n?|analyte|compound"
    r"|output|endpoint|param(cd|n)?|pc(test|testcd|spec)|matrix|varname|cmt"
)
_ROUTE = re.compile(r"(ex)?route[a-z]*|adm(in(istration)?)?(id|type|route)?|cmt")
_INFUSION = re.compile(
    r"(t|dur(ation)?|time|rate)?inf(usion)?(dur(ation)?|time|rate)?|(ex|dose?)?dur(ation)?"
)
_CENSORED = re.compile(r".*(bl?lo?q|bql|cens|aloq|below(ll?oq|limit|lod)).*")
_LIMIT = re.compile(r".*(lloq|llq|lod)|loq.*")
_EXCLUDED = re.compile(r"excl(f|fl|ude|uded|usion)?|ignore")


def with_settled_roles(data: StudyTable, choices: Mapping[str, Choice]) -> StudyTable:
    """Of a table that is not yet typed. A role that the user gave stays as it is."""
    roles, notes = dict(data.roles), list(data.reading_notes)
    free = [name for name in data.columns if name not in roles.values()]

    def labels(column: str) -> "pd.Series[Any]":
        return _cells.labels(data.frame[column])

    unique = find_column("USUBJID", free) if choices["id"] is None else None
    if unique and _varies(labels(unique), labels(roles["id"])):
        if roles["id"].casefold() != "subjid":
            raise DataError(
                f"One {roles['id']} has several values of {unique}. Choose the subject with id=."
            )
        notes.append(f"{roles['id']} is shared between subjects, so {unique} names them.")
        roles["id"] = unique
    # Monolix's name for the output is other people's for a sample's number.
    if choices["dvid"] is None and roles.get("dvid", "").casefold() in NAMES["dvid"][2:]:
        pairs = pd.concat([labels(roles["id"]), labels(roles["dvid"])], axis=1)
        if len(pairs.dropna().drop_duplicates()) > 0.75 * len(pairs.dropna()):
            del roles["dvid"]
    # CDISC's limits are on the scale of its own observation, and not of DVL, its logarithm.
    if roles.get("dv", "dv").casefold() not in NAMES["dv"]:
        for role in "loq", "uloq":
            if choices[role] is None and roles.get(role, "").casefold() in ("alloq", "auloq"):
                del roles[role]
    return replace(data, roles=roles, reading_notes=tuple(notes))


def with_lookalikes_named(data: StudyTable, choices: Mapping[str, Choice]) -> StudyTable:
    """Only a column that tells rows apart which the roles do not. The user may have said no."""
    notes = [
        f"{name} {text}"
        for name in data.columns
        if name not in data.roles.values()
        for role, text in _likenesses(data, name, choices)
        if choices.get(role) is not False
    ]
    return replace(data, reading_notes=(*data.reading_notes, *notes))


def _likenesses(
    data: StudyTable, name: str, choices: Mapping[str, Choice]
) -> Iterator[tuple[str, str]]:
    plain = re.sub(r"[\W_]", "", name.casefold())
    kinds = (_SUBJECT, _GROUP, _OUTPUT, _ROUTE, _INFUSION, _CENSORED, _LIMIT, _EXCLUDED)
    if not any(kind.fullmatch(plain) for kind in kinds):
        return
    cells, observed, doses = _cells.labels(data.frame[name]), data.observed_rows, data.dose_rows

    def varies(rows: Any, within: Any) -> bool:
        return _varies(cells.iloc[rows], pd.Series(within).iloc[rows])

    if _SUBJECT.fullmatch(plain) and (
        varies(slice(None), data.ids) or _varies(pd.Series(data.ids), cells)
    ):
        yield "id", f"does not match {data.roles['id']}. If it is the subject, pass id={name!r}."
    if _GROUP.fullmatch(plain) and varies(slice(None), data.ids):
        yield "id", "changes within a subject. If those are different people, give each an ID."
    if _OUTPUT.fullmatch(plain) and varies(observed, data.output_labels):
        yield "dvid", f"differs between observations. If it is their output, pass dvid={name!r}."
    if _ROUTE.fullmatch(plain) and varies(doses, data.labels("cmt")):
        if plain in NAMES["cmt"] and choices["cmt"] is None:
            raise DataError(
                f"{data.roles['cmt']} and {name} disagree on which doses go the same way. Pass "
                f"cmt={name!r} or cmt={data.roles['cmt']!r}, for the one that gives the route."
            )
        yield "cmt", f"differs between doses. If it is their route, pass cmt={name!r}."
    if _INFUSION.fullmatch(plain) and data.roles.keys().isdisjoint(["rate", "tinf"]):
        role, what = ("rate", "rate") if "rate" in plain else ("tinf", "duration")
        if (cells.iloc[doses].map(_cells.as_number) > 0).any():
            yield role, f"is not used. If it is an infusion's {what}, pass {role}={name!r}."
    flags = cells.fillna("0").str.casefold().replace(_cells.FLAGS)
    if _CENSORED.fullmatch(plain):
        samples = np.flatnonzero(~data.is_dose & ~(data.amounts("evid") > 0))
        if _varies(flags.iloc[samples], pd.Series(data.amounts("cens")).iloc[samples]):
            yield "cens", f"is not used. If it marks censored values, pass cens={name!r}."
    elif _LIMIT.fullmatch(plain) and "loq" not in data.roles and "dv" in data.roles:
        reached = data.role("dv") <= cells.map(_cells.as_number).to_numpy(float)
        if (reached & ~data.is_censored)[observed].any():
            yield "loq", f"is not used. If it is the limit of quantification, pass loq={name!r}."
    if _EXCLUDED.fullmatch(plain) and flags.nunique() > 1:
        yield "keep", "is not used. If it marks rows to leave out, filter them with keep=."


def _varies(cells: "pd.Series[Any]", within: "pd.Series[Any]") -> bool:
    return bool((cells.groupby(within).nunique() > 1).any())
