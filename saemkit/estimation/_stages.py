"""One progress bar, divided between the stages of a piece of work."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from saemkit._progress import Meter, Progress

_PERCENT = 100


class StageProgress:
    def __init__(self, shown: bool) -> None:
        self._meter = Meter(shown, Progress("Fitting", 0, _PERCENT, unit="%"), "[{elapsed}]")
        self._stages: dict[str, float] = {}
        self._start = self._width = 0.0  # Of the present stage's part of the bar.
        self._enter("Fitting", 1, counts_predictions=False)

    def close(self, is_finished: bool) -> None:
        self._meter.close(is_finished=is_finished)

    def plan(self, stages: Mapping[str, float], repeats: int = 1) -> None:
        """Divides the bar between stages in these proportions."""
        self._stages = {name: x / sum(stages.values()) / repeats for name, x in stages.items()}

    def begin(self, stage: str, expected: float) -> None:
        """Starts a stage whose work is counted in predictions, and is about this much."""
        self._enter(stage, expected, counts_predictions=True)
        self._advance(0)

    def expect(self, stage: str, iterations: int) -> None:
        """Starts a stage that is counted in iterations, and has about this many."""
        self._enter(stage, iterations, counts_predictions=False)

    def report(
        self,
        stage: str,
        iterations: int = 0,
        iterates: Callable[[], dict[str, Any]] | None = None,
    ) -> None:
        """Advances a stage that `expect` started, under the name `stage`."""
        self._meter.stage = stage
        self._advance(iterations * (not self._counts_predictions), iterates)

    def add_predictions(self, count: float) -> None:
        """Advances a stage that `begin` started."""
        self._advance(count * self._counts_predictions)

    def _enter(self, stage: str, expected: float, counts_predictions: bool) -> None:
        self._start += self._width
        self._width = min(self._stages.get(stage, 0), 1 - self._start)
        self._expected, self._done = max(expected, 1), 0.0
        self._meter.stage, self._counts_predictions = stage, counts_predictions

    def _advance(self, work: float, iterates: Callable[[], dict[str, Any]] | None = None) -> None:
        self._done += work
        ratio = self._done / self._expected
        # A stopping rule may ask for more than was expected. The bar then slows, but goes on.
        share = ratio / 2 if ratio < 1 else 1 - 1 / (2 + math.log(ratio))
        reached = int(_PERCENT * (self._start + self._width * share))
        self._meter.advance(max(reached - self._meter.done, 0), iterates)
