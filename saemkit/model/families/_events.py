"""Events, by their hazard. Each row accounts for the time since the last row of its output.

The arguments are the hazard h at the row, its integral H since that last row, and its integral
since the subject's entry. The prediction is h, and the mean is H.
"""

import numpy as np

from saemkit._arrays import Array
from saemkit.model.families._algebra import apply, log, sqrt, where
from saemkit.model.families._family import Density, Family
from saemkit.model.families._poisson import Poisson
from saemkit.model.language._terms import Term


class Event(Family):
    """At a known time. Simulation finds that from the integral, so there is no `quantile`."""

    usage = "event(hazard, repeated=False, interval=False)"
    meaning = "1 at the time of the event, and 0 while there has been none"
    needs = "a hazard of 0 or more, which has a finite integral and is above 0 at an event"
    values = "0 or 1"
    is_repeated = is_interval = False
    has_times = True  # Whether a simulation draws them, and so makes new rows.

    def density(self, y: Term, *arguments: Term) -> Density:
        hazard, gained, whole = arguments
        # The second quantity tells where in the row's interval the event fell.
        information = [(log(gained), sqrt(gained)), (log(hazard) - log(gained), y)]
        log_density = where(y, log(hazard), 0.0) - gained
        return Density(log_density, hazard, gained, sqrt(gained), information, [gained, whole])

    def allows(self, y: Array) -> Array:
        return np.isin(y, (0, 1))

    def tails(self, y: Array, arguments: Array) -> tuple[Array, Array]:
        """Of the time from entry to the event. A row with none says only that it is later."""
        gained, whole = arguments[:2]
        return -np.expm1(y * gained * self.is_interval - whole), y * np.exp(-whole)


class RepeatedEvent(Event):
    meaning = "1 at the time of each event, and 0 at any other row"
    is_repeated = True

    def tails(self, y: Array, arguments: Array) -> tuple[Array, Array]:
        """The same from the last row."""
        return -np.expm1(-arguments[0]), y * np.exp(-arguments[0])


class IntervalEvent(Event):
    meaning = "1 if the event fell since the last row, and 0 if not"
    is_interval = True

    def density(self, y: Term, *arguments: Term) -> Density:
        gained = arguments[1]
        chance = -apply("expm1", -gained)
        return (super().density(y, *arguments))._replace(
            log_density=where(y, log(chance), -gained),
            information=[(log(gained), gained * sqrt(1.0 / chance - 1.0))],
        )


class CountedEvents(Event):
    meaning = "the number of events since the last row"
    values = Poisson.values
    is_repeated = is_interval = True
    has_times = False

    def density(self, y: Term, *arguments: Term) -> Density:
        hazard, gained, whole = arguments
        counts = Poisson().plain_density(y, gained)
        return counts._replace(prediction=hazard, arguments=[gained, whole])

    def allows(self, y: Array) -> Array:
        return Poisson().allows(y)

    def constants(self, y: Array) -> Array:
        return Poisson().constants(y)

    def tails(self, y: Array, arguments: Array) -> tuple[Array, Array]:
        below, above = Poisson().plain_tails(y, arguments)
        return np.where(y > 0, below, 0.0), above

    def quantile(self, shares: Array, arguments: Array) -> Array:
        return Poisson().plain_quantile(shares, arguments)
