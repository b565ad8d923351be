"""Plausible values of the population's parameters, for an interval."""

import numpy as np

from saemkit._arguments import require_count
from saemkit._errors import ModelError, SaemkitError
from saemkit.inference.bootstrap._bootstrap import Bootstrap
from saemkit.model._model import Model
from saemkit.results._result import Result, Values
from saemkit.simulation._simulate import plausible_values


def uncertain_values(
    model: Model | Result, values: Values | None, source: bool | Bootstrap, count: int, seed: int
) -> tuple[list[dict[str, float]], list[str]]:
    """Plausible population values, and a note on where they are from."""
    require_count("replicates", count, 20)
    generator = np.random.default_rng([seed, 2])
    if not isinstance(source, bool | Bootstrap):
        raise SaemkitError("uncertainty is True, False, or the result of sk.bootstrap.")
    if source is False:
        return [], []
    if source is True:
        drawn = plausible_values(model, values, count, generator)
        return drawn, [f"The interval is from {count} draws of the population's values."]
    if values is not None or not (
        isinstance(model, Result) and model.estimates.equals(source.fit.estimates)
    ):
        raise ModelError("The bootstrap is of other estimates. Pass its own fit, and no values=.")
    if len(rows := source.samples.dropna()) < 20:
        raise SaemkitError(
            f"The bootstrap has {len(rows)} usable refits, and an interval needs 20."
        )
    note = f"The interval is from {min(count, len(rows))} refits of the bootstrap."
    lost = [f"{len(source.failures)} of its refits failed, and are left out."] * bool(
        len(source.failures)
    )
    return [dict(row) for _, row in rows.head(count).iterrows()], [note, *lost]
