"""Monolix's rules for doses, written out as rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from saemkit.interchange.monolix._data import OF_DOSES, MonolixData
from saemkit.interchange.monolix._macros import DoseRoute
from saemkit.interchange.monolix._syntax import word

_STEADY_DOSES, _MOST_STEADY_DOSES = 5, 1000  # The first is for a project that gives no number.


def route_doses(data: MonolixData, routes: Sequence[DoseRoute], states: Mapping[str, str]) -> str:
    """A row for each route of a dose. Routes into one state are told apart by the column given."""
    if "adm" not in data.roles:
        data.put("adm", 1)
    _drop_doses_without_route(data, routes)
    if not data.is_dose.any():
        data.roles = {k: x for k, x in data.roles.items() if k not in (*OF_DOSES, "adm")}
        return data.add("ROUTE", 0) if len(routes) > 1 else ""
    if "ss" in data.roles:
        _reach_steady_states(data)
    data.put("cmt", None)
    if any(x.duration for x in routes):
        data.put("rate", data.numbers("rate"))
    column = data.add("ROUTE", 0) if len({x.state for x in routes}) < len(routes) else ""
    parts, is_dose, kinds = [], data.is_dose, data.numbers("adm")
    for k, route in enumerate(routes):
        changes: dict[str, Any] = {"cmt": states[route.state]}
        if route.administration in (x.administration for x in routes[:k]):
            changes["evid"] = 1  # Another reset would undo the route before.
        if not route.takes_infusions:
            changes |= {"tinf": 0, "rate": -2 if route.duration else 0}
        part = data.rows(is_dose & (kinds == route.administration), **changes)
        parts.append(part.assign(**{column: k + 1} if column else {}))
    data.join(*parts, data.rows(~is_dose))
    del data.roles["adm"]
    return column


def _drop_doses_without_route(data: MonolixData, routes: Sequence[DoseRoute]) -> None:
    kinds, evid = data.numbers("adm"), data.numbers("evid")
    if (lost := data.is_dose & ~np.isin(kinds, [x.administration for x in routes])).any():
        data.notes.append(f"No macro takes administration {kinds[lost][0]:g}, so it gives no dose.")
        data.put("evid", np.where(lost, np.where(evid == 4, 3, 2), evid))


def _reach_steady_states(data: MonolixData) -> None:
    """Monolix empties the system, and gives a few doses before the one in the data."""
    given = word(data.content["ss"].get("nbdoses"))
    count = min(int(given), _MOST_STEADY_DOSES) if given.isdecimal() else _STEADY_DOSES
    steady = data.numbers("ss") * data.is_dose
    if steady.any() and count:
        data.put("addl", data.numbers("addl"))
        start, evid = data.numbers("time") - count * data.numbers("ii"), np.where(steady == 1, 4, 1)
        earlier = data.rows(steady > 0, time=start, addl=count - 1, evid=evid)
        data.join(earlier, data.rows(steady >= 0, evid=np.where(steady, 1, data.numbers("evid"))))
        data.notes.append(
            f"As in Monolix, a steady state is {count} earlier doses, on an added row."
        )
    data.frame = data.frame.drop(columns=data.roles.pop("ss"))
