"""A problem as the kernels see it, and the memory in which a thread evaluates it."""

from typing import NamedTuple

import numpy as np

from saemkit._arrays import Array
from saemkit.kernels.codegen._observer import Observer
from saemkit.kernels.compiler._jit import inline
from saemkit.kernels.density._arrow import Arrow
from saemkit.kernels.families._families import Families
from saemkit.kernels.families._outputs import Differences
from saemkit.kernels.numerics._lanes import WIDTH, LaneArray
from saemkit.kernels.solvers._system import EXACT

# Roughly what stepping to an event costs, in predictions of a closed form. It only shares out work.
_STEPPING_EFFORT = 30


class Records(NamedTuple):
    """A record is one observation. Those of subject i run from first[i] to first[i + 1]."""

    observer: Observer
    first: Array
    inputs: Array  # [record, column]
    family: Families
    occasion_starts: Array  # [subject]: among its own records, and then where the last one ends.
    between: int  # The number of random effects between subjects.
    kappa_parents: Array  # For each kappa of an occasion: its parameter's place among the others.
    coupled: int  # The kappas that meet in the data: one occasion's, if all have washouts.
    scale: Array  # The size of each parameter's phi: 1, unless it has units.
    histories: Array  # For each subject, as in solvers/_system.py.
    events: Array
    scratch: int  # The lanes that a solve needs.

    @property
    def effects(self) -> int:
        """The length of z, for a subject with the most occasions."""
        return int(self.between + len(self.kappa_parents) * (self.occasion_starts.shape[1] - 1))

    def uncounted(self) -> "Records":
        """A copy whose solves and failures are not added to the fit's tally."""
        return self._replace(histories=self.histories.copy())


class Workspace(NamedTuple):
    """One thread's arrays for evaluating the model at `phi`."""

    phi: LaneArray
    by_occasion: LaneArray  # [occasion]: the parameters with their kappas added.
    parts: LaneArray  # [occasion]: its share of the last log-likelihood.
    held: LaneArray  # Earlier parts.
    scratch: LaneArray
    anchors: LaneArray  # For LL2, as in saem/_screening.py.
    carried: LaneArray  # Each previous(x).
    outputs: LaneArray
    imputed: LaneArray  # [record]: a censored one's value in the Gibbs step, and otherwise NaN.
    differences: Differences
    sources: Array  # [entry]: whose slopes serve for it, from which record, and up to which.
    gradient: LaneArray
    information: LaneArray


def new_workspace(records: Records) -> Workspace:
    size, rows = len(records.scale), int((records.first[1:] - records.first[:-1]).max())
    histories, states = records.histories, int(records.histories["size"].max())
    occasions, phi = records.occasion_starts.shape[1] - 1, LaneArray.zeros(1, size)
    own, width = size - occasions * len(records.kappa_parents), records.observer.width
    return Workspace(
        phi[0],
        phi if own == size else LaneArray.zeros(occasions, own),
        LaneArray.zeros(occasions),
        LaneArray.zeros(occasions),
        LaneArray.zeros(records.scratch),
        LaneArray.zeros(2, size + 1, 1 + rows * states * bool(histories["ll2"].any())),
        LaneArray.zeros(1 + records.observer.carried),
        LaneArray.zeros(rows, width),
        LaneArray.of(np.full((rows, WIDTH), np.nan)),
        Differences(
            np.zeros(size, np.intp), LaneArray.zeros(size), LaneArray.zeros(size, rows, width)
        ),
        np.zeros((size, 3), np.intp),
        LaneArray.zeros(size),
        LaneArray.zeros(size, size),
    )


class Individual(NamedTuple):
    """One thread's arrays for moving a subject's z."""

    work: Workspace
    typical: Array  # phi without random effects.
    z: LaneArray
    proposal: LaneArray


def new_individual(records: Records) -> Individual:
    z, proposal = LaneArray.zeros(2, records.effects)
    return Individual(new_workspace(records), np.zeros(len(records.scale)), z, proposal)


def efforts(records: Records) -> Array:
    """Roughly what each subject costs, in predictions of a closed form."""
    histories = records.histories
    each = np.where(histories["method"] == EXACT, 1, _STEPPING_EFFORT)
    return np.asarray(np.diff(records.first) + each * (histories["last"] - histories["first"]))


@inline
def arrow_of(records: Records, subject: int) -> Arrow:
    """The shape of the precision of this subject's z."""
    return Arrow(int(records.histories[subject].effects), records.between, records.coupled)


@inline
def whole_arrow(records: Records) -> Arrow:
    """The same, with room for the most occasions that any subject has."""
    return Arrow(place_in_phi(records, records.between), records.between, records.coupled)


@inline
def place_in_phi(records: Records, parameter: int) -> int:
    """A parameter's entry in phi, where the kappas come after the parameters with an eta."""
    kappas = len(records.kappa_parents) * (records.occasion_starts.shape[1] - 1)
    return parameter + kappas * (parameter >= records.between)
