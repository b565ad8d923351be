"""What the compiled model gives for each record, in the forms that the families read."""

from typing import NamedTuple

from saemkit._arrays import Array
from saemkit.kernels.numerics._lanes import LaneArray


class Outputs(NamedTuple):
    """Each is [draw, record], but for the log-likelihood: [draw, subject]."""

    prediction: Array
    mean: Array  # Of the observation, on the family's scale.
    sd: Array
    log_likelihood: Array
    columns: Array  # [draw, record, column], as in codegen/_observer.py. It may have none.

    def of_records(self, records: Array) -> "Outputs":
        prediction, mean, sd, columns = (x[:, records] for x in (*self[:3], self.columns))
        return Outputs(prediction, mean, sd, self.log_likelihood, columns)


class WorkingResiduals(NamedTuple):
    """By record: the Gaussian measurement with the same density, slope and curvature."""

    residuals: Array  # Standardised.
    weights: Array  # The root of its information, as a share of that which its SD implies.
    constants: Array  # -2 log-density, less the residual's square.


class Differences(NamedTuple):
    """The model's outputs after a small step in each of some entries of phi."""

    entries: Array
    per_step: LaneArray  # [entry]: 1 over its step.
    outputs: LaneArray  # [entry, record, output]
