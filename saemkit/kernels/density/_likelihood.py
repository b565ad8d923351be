"""The log-density of one subject's observations."""

from saemkit.kernels.codegen._functions import call
from saemkit.kernels.compiler._jit import inline, kernel
from saemkit.kernels.density._records import Records, Workspace, place_in_phi
from saemkit.kernels.families._families import log_density
from saemkit.kernels.numerics._lanes import LaneArray, Lanes, splat


@inline
def log_likelihood(records: Records, subject: int, work: Workspace, outputs: LaneArray) -> Lanes:
    """log p(y_i | phi) at `work.phi`. It leaves what that needs in `outputs`."""
    solve(records, subject, work)
    return observed_density(records, subject, work, records.observer.brief, outputs)


@inline
def with_outputs(records: Records, subject: int, work: Workspace, outputs: LaneArray) -> Lanes:
    """The same, and it fills all of `outputs`."""
    solve(records, subject, work)
    return observed_density(records, subject, work, records.observer.whole, outputs)


@inline
def solve(records: Records, subject: int, work: Workspace) -> None:
    """Leaves in `work` each occasion's parameters, and the states at each record."""
    history = records.histories[subject]
    add_kappas(records, subject, work)
    if history.solve:
        call(history.solve, (history, records.events, work.by_occasion, work.scratch))


@inline
def add_kappas(records: Records, subject: int, work: Workspace) -> None:
    """Fills `work.by_occasion`. With no kappas, that is the same memory as `work.phi`."""
    within = len(records.kappa_parents)
    for occasion in range(records.histories[subject].occasions if within else 0):
        own = work.by_occasion[occasion]
        for k in range(len(own)):
            own[k] = work.phi[place_in_phi(records, k)]
        for j in range(within):
            own[records.kappa_parents[j]] += work.phi[records.between + occasion * within + j]


@inline
def observed_density(
    records: Records, subject: int, work: Workspace, observe: int, outputs: LaneArray
) -> Lanes:
    """The log-likelihood, from what `solve` left in `work`."""
    history, first, value = records.histories[subject], records.first[subject], splat(0.0)
    for occasion in range(history.occasions):
        start = records.occasion_starts[subject, occasion]
        stop = records.occasion_starts[subject, occasion + 1]
        inputs, states = records.inputs[first + start :], work.scratch[start * history.size :]
        phi, own = work.by_occasion[occasion], outputs[start:]
        call(observe, (stop - start, phi, inputs, states, work.carried, own))
        part = log_density(records.family, first + start, first + stop, work.imputed[start:], own)
        work.parts[occasion] = part
        value += part
    return value


@kernel
def evaluate(
    records: Records, phi: LaneArray, work: Workspace, outputs: LaneArray, values: LaneArray
) -> None:
    """From phi[block, subject], the outputs[block, row] and log-likelihoods[block, subject]."""
    for block in range(len(phi)):
        for subject in range(phi.shape[1]):
            for k in range(len(work.phi)):
                work.phi[k] = phi[block, subject, k]
            rows = outputs[block, records.first[subject] :]
            values[block, subject] = with_outputs(records, subject, work, rows)
