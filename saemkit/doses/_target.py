"""A condition on a subject's exposure and covariates."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from saemkit._arrays import Array
from saemkit._errors import SaemkitError, suggest
from saemkit.data._population import read_column
from saemkit.model.language._functions import COMPARISONS
from saemkit.model.language._parser import parse_expression
from saemkit.model.language._program import Input, Operation, Program
from saemkit.simulation._measures import MEASURES

_EXAMPLE = '"10 < ctrough < 20 and cmax < 40"'
_LEVELS = set(map(Input, ("cmax", "cmin", "cavg", "ctrough")))


class Target:
    def __init__(self, text: str, columns: Collection[str], has_level: bool) -> None:
        if not isinstance(text, str):
            raise SaemkitError(f"The target is a condition in text, as in {_EXAMPLE}.")
        self.text, self._program = text, parse_expression(text, f"The target `{text}`")
        names = {x.name for x in self._program.inputs}
        for name in sorted(names - {*MEASURES, *columns}):
            hint = suggest(name, [*MEASURES, *columns])
            raise SaemkitError(f"The target reads {name}, which is no measure or covariate. {hint}")
        if not (names & set(MEASURES) and _is_condition(self._program, self._program.results[0])):
            raise SaemkitError(f"The target must compare a measure with a limit, as in {_EXAMPLE}.")
        if "time_above" in names and not has_level:
            raise SaemkitError("The target reads time_above, so give the level with above=.")

    def is_met(self, measures: Mapping[str, Array], people: pd.DataFrame) -> Array:
        """[..., subject]. A subject at whom the model failed does not meet it."""
        known = {
            item: measures[item.name] if item.name in MEASURES else read_column(people, item)
            for item in self._program.inputs
        }
        return np.asarray(
            (self._program.evaluate(known.__getitem__)[0] != 0) & ~np.isnan(measures["auc"])
        )

    @property
    def levels(self) -> list[float]:
        """The numbers that it compares the curve itself with."""
        steps = self._program.steps
        tests = (x for x in steps if isinstance(x, Operation) and x.function in COMPARISONS)
        pairs = ([steps[k] for k in test.arguments] for test in tests)
        return sorted(
            {x for pair in pairs if _LEVELS & set(pair) for x in pair if isinstance(x, float)}
        )


def _is_condition(program: Program, place: int) -> bool:
    if not isinstance(step := program.steps[place], Operation):
        return False
    joins = step.function in ("*", "minimum", "maximum", "where")  # Chains, and, or, if.
    parts = step.arguments[step.function == "where" :]
    return step.function in COMPARISONS or (joins and all(_is_condition(program, k) for k in parts))
