"""The statistics of a predictive check for the data alone, by which they are first looked at."""

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit.data._outcomes import kind_of
from saemkit.data._strata import strata_of
from saemkit.data._study_table import StudyTable
from saemkit.diagnostics._bins import binned, breaks_for
from saemkit.diagnostics._event_curves import EventCurves, event_curves
from saemkit.diagnostics._shares import category_classes, classes_of, count_classes, shares
from saemkit.model.families._events import Event, RepeatedEvent
from saemkit.problem._observations import periods_of
from saemkit.problem._problem import Problem
from saemkit.simulation._follow_ups import FollowUps

_BINS = 10


def observed_outcomes(
    data: StudyTable, rows: Array, strata: str | None, problem: Problem | None
) -> pd.DataFrame:
    """Of one output's rows, and empty for measurements. With no `problem`, the kind is guessed."""
    values, times = data.role("dv")[rows], data.role("time")[rows]
    if problem:
        number = problem.observations.output_of[np.argmax(problem.observations.rows == rows[0])]
        output = problem.specification.outputs[number]
        event, classes = output.event, classes_of(output, problem.categories, values)
    else:
        kind = kind_of(data, rows)
        event = {"event": Event(), "repeated event": RepeatedEvent()}.get(kind)
        by_kind = {"binary": category_classes((0, 1)), "count": count_classes(values)}
        classes = category_classes(np.unique(values).tolist()) if kind == "category" else {}
        classes = by_kind.get(kind, classes)
    found = []
    if event:
        for label, curve in observed_events(data, rows, event, strata).items():
            statistic, grid, at_risk, curves = curve
            found += [(label, statistic, *x) for x in zip(grid, at_risk, curves[0], strict=True)]
    else:
        for label, places in strata_of(data, strata, rows).items():
            own = pd.DataFrame({"time": times[places], "dv": values[places]})
            for members, *_ in binned(own, breaks_for(times[places], _BINS, "equal", False)):
                each = shares(members["dv"].to_numpy()[None], classes).items()
                found += [(label, k, members["time"].median(), len(members), x[0]) for k, x in each]
    return pd.DataFrame(found, columns=["stratum", "statistic", "time", "n", "observed"])


def observed_events(
    data: StudyTable, rows: Array, event: Event, strata: str | None
) -> dict[str, EventCurves]:
    """By stratum."""
    order = np.lexsort((data.role("time")[rows], periods_of(data)[rows]))
    follow_ups = FollowUps.of(data, rows[order], event)
    parts = strata_of(data, strata, follow_ups.starts).items()
    return {label: event_curves(data, follow_ups, chosen, None) for label, chosen in parts}
