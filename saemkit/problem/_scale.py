"""The size of each entry of phi, by which steps are measured so that units do not matter."""

import numpy as np

from saemkit._arrays import Array
from saemkit.model._parameters import Normal
from saemkit.problem._outputs import outputs_at
from saemkit.problem._problem import Problem


def parameter_scale(problem: Problem, values: dict[str, float]) -> Array:
    """1, unless the parameter is normal and so has units: then its value or SD, if larger."""
    scale, order = np.ones(len(problem.parameters.entries)), list(problem.parameters.entries)
    shifts = {shift.name: shift for shift in problem.parameters.time_varying}
    for k, (name, parameter) in enumerate(problem.parameters.entries.items()):
        if isinstance(parameter, Normal) and name not in {*shifts, *problem.parameters.kappas}:
            own = (x for x in problem.specification.declared_effects if x.parameter == name)
            spread = np.sqrt(sum(values.get(x.variance, 0) for x in own))
            scale[k] = max(abs(values[name]), spread) or _size_that_matters(problem, values, k)
    for name, shift in shifts.items():
        size = np.abs(problem.columns.at(shift.column, problem.observations.rows)).max() or 1.0
        scale[order.index(name)] = scale[order.index(shift.parameter)] / size
    scale[problem.layout.between : problem.layout.size] = scale[
        list(map(order.index, problem.parameters.kappas.values()))
    ]
    return scale


def _size_that_matters(problem: Problem, values: dict[str, float], parameter: int) -> float:
    """For a parameter that starts at 0: how far it must go to move predictions like the data."""
    sizes = 10.0 ** np.arange(-15, 15.1, 0.5)
    phi = np.repeat(problem.parameters.typical(values)[None], len(sizes) + 1, axis=0)
    phi[1:, :, parameter] += sizes[:, None]
    outputs, family = outputs_at(problem.records, phi), problem.family
    # A residual error's mean is measured against the data's spread, and any other log-density by 1.
    measured = problem.is_measured & family.counted
    others = ~problem.is_measured & family.counted
    spread = family.observed[measured].std() if measured.any() else 0.0
    change = np.maximum(
        _change(outputs.mean[:, measured], spread),
        _change(family.log_densities(outputs)[:, others], 1.0),
    )
    enough = 0.5 * min(change.max(), 1)
    return float(sizes[np.argmax(change >= enough)]) if enough > 0 else 1.0


def _change(values: Array, spread: float) -> Array:
    """The root mean square of each later row's gaps from the first, in units of `spread`."""
    with np.errstate(all="ignore"):
        gaps = np.where(values[1:] == values[0], 0, values[1:] - values[0])
        return np.nan_to_num(np.sqrt((gaps**2).sum(axis=1) / gaps.shape[1]) / spread, posinf=0)
