"""Fits from many starting points, grouped by the optimum that they reach."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from saemkit._arguments import checked_seed, is_finite_number, require_count
from saemkit._errors import ModelError, SaemkitError
from saemkit._summary import Caution, Summarised, Summary, counted
from saemkit.data._dataset import Dataset
from saemkit.estimation._settings import Settings, checked_settings
from saemkit.estimation._start import Start, starting_point
from saemkit.estimation._threads import ThreadPool
from saemkit.inference.hypotheses._compare import margin
from saemkit.model._constraints import clipped
from saemkit.model._model import Model
from saemkit.model._parameters import Normal, link_of
from saemkit.problem._problem import Problem, build_problem
from saemkit.results._estimate import STAGES, complete_fit, find_maximum
from saemkit.results._fit import Fit, objective
from saemkit.results._result import values_of

_SAME_HEIGHT = 0.3  # In -2LL, beyond Monte Carlo error.
_SAME_PLACE = 1.0  # In standard errors.


@dataclass(frozen=True, eq=False, repr=False)
class Optima(Summarised):
    """The peaks of the likelihood that `multistart` found.

    Attributes:
        fits: A fit for each, the best first.
        counts: The number of starts that reached each.
        failures: Why any other start failed.
    """

    fits: tuple[Fit, ...]
    counts: tuple[int, ...]
    failures: tuple[str, ...]

    def table(self) -> pd.DataFrame:
        """For each optimum: -2LL, the starts that reached it, and the estimates."""
        rows = [
            {"-2LL": -2 * fit.loglik, "starts": count, **values_of(fit)}
            for fit, count in zip(self.fits, self.counts, strict=True)
        ]
        return pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1, name="optimum"))

    def summary(self) -> Summary:
        """The result, for reading."""
        optima = "1 optimum" if len(self.fits) == 1 else f"{len(self.fits)} distinct optima"
        title = f"{optima} from {counted(sum(self.counts) + len(self.failures), 'start')}"
        shown = self.table().astype(object).T.rename_axis("Optimum")
        shown.iloc[:1] = [f"{-2 * fit.loglik:.2f}" for fit in self.fits]
        return Summary(title, (*[shown] * bool(self.fits), *map(Caution, self.failures)))


def multistart(
    model: Model,
    data: Dataset,
    starts: int = 20,
    *,
    spread: float = 30,
    seed: int | None = 1,
    threads: int | None = None,
    settings: Settings | None = None,
    progress: bool = True,
) -> Optima:
    """Fits from many starting points, to look for other peaks of the likelihood.

    Args:
        model: The model to fit.
        data: The data, from `read_data`.
        starts: Their number. The first is the model's own.
        spread: The factor by which the others' values may be larger or smaller.
        seed: The same seed gives the same result. With None, one is drawn.
        threads: How many to use. By default, as many as the work repays. The result is the same.
        settings: An `sk.Settings`. The defaults need no tuning.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> sk.multistart(model, data).table()["-2LL"].round().tolist()
        [337.0, 345.0]
    """
    require_count("starts", starts, 1)
    if not is_finite_number(spread) or spread < 1:
        raise SaemkitError(f"spread must be a factor of 1 or more, not {spread!r}.")
    generator, settings = np.random.default_rng(checked_seed(seed)), checked_settings(settings)
    problem = build_problem(model, data)
    centre = starting_point(problem)
    # A Latin hypercube, so that every parameter is tried over its whole range.
    strata = generator.permuted(np.tile(np.arange(starts - 1), (len(model.parameters), 1)), axis=1)
    shifts = math.log(spread) * (
        2 * (strata + generator.random(strata.shape)) / max(starts - 1, 1) - 1
    )
    fits, failures = [], []
    with ThreadPool(threads, progress) as pool:
        pool.progress.plan(STAGES, repeats=starts)
        for number, shift in enumerate([np.zeros(len(shifts)), *shifts.T], 1):
            try:
                moved = build_problem(_moved(problem, centre, shift), data)
                own = int(generator.integers(2**31))
                fit = complete_fit(find_maximum(moved, settings, own, pool), settings, own, pool)
            except ModelError as error:
                failures.append(f"Start {number} failed. {error}")
                continue
            if fit.converged:
                fits.append(fit)
            else:
                failures.append(f"Start {number} did not converge. {fit.warnings[0]}")
    return replace(_grouped(fits), failures=tuple(failures))


def _moved(problem: Problem, centre: Start, shifts: np.ndarray) -> Model:
    values = {}
    for (name, parameter), shift in zip(problem.model.parameters.items(), shifts, strict=True):
        phi = link_of(parameter).to_gaussian(centre.values[name])
        if not isinstance(parameter, Normal):
            values[name] = link_of(parameter).to_natural(phi + shift)
        elif phi:
            values[name] = phi * math.exp(shift)
        else:
            values[name] = shift * centre.scale[list(problem.parameters.entries).index(name)]
    values = clipped(problem.specification.bounds, values)
    return problem.model.with_initial(
        {k: v for k, v in values.items() if k not in problem.parameters.fixed}
    )


def _grouped(fits: list[Fit]) -> Optima:
    groups: list[list[Fit]] = []
    for fit in sorted(fits, key=objective):
        if group := next((group for group in groups if _agree(group[0], fit)), None):
            group.append(fit)
        else:
            groups.append([fit])
    return Optima(tuple(group[0] for group in groups), tuple(map(len, groups)), ())


def _agree(best: Fit, other: Fit) -> bool:
    """Mirror images have one height, so the estimates are compared too."""
    level = objective(other) - objective(best) <= _SAME_HEIGHT + margin(best, other)
    apart = (best.estimates - other.estimates).abs() > _SAME_PLACE * np.maximum(best.se, other.se)
    return level and not apart.any()
