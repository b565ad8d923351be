"""The benchmark reaches into the engine, so a change there can break it."""

import pytest

from predictions import bare_model, predictions_made


@pytest.mark.long
def test_the_benchmark_counts_predictions_and_runs_the_bare_model(model, data, fit):
    made = predictions_made(model, data, 1)
    assert made > len(fit.trace) * 8 * len(data.observations)  # Each iteration moves eight chains.
    run, count = bare_model(fit, made)
    run(None)
    assert count == pytest.approx(made, rel=0.02)
