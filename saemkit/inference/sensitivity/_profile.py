"""Intervals from the likelihood itself, which need no standard error."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from saemkit._arguments import checked_seed, require_share
from saemkit._errors import SaemkitError, first_few, warn
from saemkit._summary import Caution, Summarised, Summary, counted, interval, number
from saemkit.inference.hypotheses._compare import check_comparable
from saemkit.inference.replicates._checkpoint import Folder
from saemkit.inference.replicates._fingerprint import fingerprint
from saemkit.inference.replicates._running import run_replicates
from saemkit.inference.replicates._workers import Workers
from saemkit.inference.sensitivity._limits import LimitSearch, Point, Side, is_limit, is_side
from saemkit.model._links import Link
from saemkit.model._model import specification_of
from saemkit.model._names import COVARIANCES
from saemkit.model._parameters import link_of
from saemkit.results._fit import Fit, objective
from saemkit.results._quantities import Estimates
from saemkit.results._result import estimated_names, model_at_estimates, values_of

_LOWEST_LEVEL = 0.5
_FAR = 10  # On a Gaussian scale: a factor of 22,000, after which a value no longer matters.
_FAR_UNBOUNDED = 1000  # Times the first step, for an estimate whose range has no edge.
_NOISY = 0.4  # In -2LL. So much error moves a 95 % limit by a twentieth of its distance.
_HIGHER = 0.1  # In -2LL, beyond Monte Carlo error.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(Summarised):
    """The result of `profile`.

    Attributes:
        fit: The fit that was profiled.
        level: The coverage of the intervals.
        seed: The seed, which repeats this result.
        warnings: Reasons not to trust some limit.
        notes: The limits that are open, and any estimates that were passed over.
    """

    fit: Fit
    level: float
    seed: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _limits: dict[str, tuple[float, float]]
    _points: dict[str, list[Point]]

    @property
    def curves(self) -> pd.DataFrame:
        """Each refit's held `value`, `rise` in -2LL, Monte Carlo `error` and any `fault`."""
        own = values_of(self.fit)
        rows = [
            (name, *point)
            for name, points in self._points.items()
            for point in sorted([*points, Point(own[name], 0.0, 0.0, "")])
        ]
        return pd.DataFrame(rows, columns=["name", *Point._fields])

    def table(self) -> pd.DataFrame:
        """The limits, beside those from the standard errors. An open one is its range's edge."""
        wald = self.fit.table(self.level).loc[list(self._limits)]
        lower, upper = zip(*self._limits.values(), strict=True)
        return wald[["estimate"]].assign(
            lower=lower, upper=upper, asymptotic_lower=wald["lower"], asymptotic_upper=wald["upper"]
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        """The main results by name, as `write_tables` takes them."""
        return {"profile": self.table(), "curves": self.curves}

    def summary(self) -> Summary:
        """The intervals beside the asymptotic ones, with any warnings and notes."""
        numbers = self.table()
        ends = numbers[["lower", "upper"]].map(lambda x: number(x, 3) or "unknown")
        asymptotic = map(interval, numbers["asymptotic_lower"], numbers["asymptotic_upper"])
        shown = pd.DataFrame(
            {
                "Estimate": numbers["estimate"],
                f"{100 * self.level:g} % interval": ends["lower"] + " to " + ends["upper"],
                "Asymptotic interval": list(asymptotic),
            }
        ).rename_axis("Parameter")
        status = (
            f"At each limit, -2LL is higher by {critical_rise(self.level):.2f}. "
            f"{counted(sum(map(len, self._points.values())), 'refit')} with seed {self.seed}."
        )
        title = f"Profile likelihood of {self.fit.data.source}"
        return Summary(title, (status, *map(Caution, self.warnings), shown, *self.notes))


def profile(
    fit: Fit,
    names: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    seed: int | None = 1,
    workers: Workers = None,
    checkpoint: Folder = None,
    progress: bool = True,
) -> Profile:
    """Finds likelihood intervals: the values of each estimate that a test would not reject.

    The estimate is held at other values, and all the others are fitted again.

    Args:
        fit: The result of `sk.fit`.
        names: The estimates to profile. By default, all that are not fixed, but for covariances.
        level: The coverage of the intervals.
        seed: The same seed gives the same result. With None, one is drawn.
        workers: A number of processes, a Dask client or a scheduler's address. By default, every
            core.
        checkpoint: A folder. The same call then resumes.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> sk.profile(fit, ["V"], workers=1).table().loc["V", ["lower", "upper"]].round().tolist()
        [29.0, 35.0]
    """
    check_comparable([fit])
    if fit.model.latent:
        raise SaemkitError("With one estimate held, latent classes would swap. Use a bootstrap.")
    require_share("level", level)
    if level < _LOWEST_LEVEL:
        raise SaemkitError(
            f"Refits cannot resolve so small a rise. Use a level from {_LOWEST_LEVEL}."
        )
    seed, chosen, target = checked_seed(seed), _chosen(fit, names), critical_rise(level)
    sides = tuple(side for name in chosen for side in _sides(fit, name, level))
    deviance = objective(fit), 2 * fit.likelihood().se
    search = LimitSearch(
        model_at_estimates(fit), fit.data, fit.settings, deviance, target, sides, seed
    )
    parts = {"model": fit.model, "dataset": fit.data, "fit": [values_of(fit), fit.settings]}
    identity = {"kind of run": "profile", "level": level, "choice of names": chosen, "seed": seed}
    identity |= {name: fingerprint(part) for name, part in parts.items()}
    label = "Profile limits" if progress else None
    results = run_replicates(search, len(sides), identity, workers, checkpoint, label, is_side)

    points = {name: list[Point]() for name in chosen}
    limits, notes = {name: list[float]() for name in chosen}, []
    cautions = ["The fit did not converge, so its profile may mislead."] * (not fit.converged)
    for (name, first, _), result in zip(sides, results, strict=True):
        own = list(map(Point.stored, result["points"]))
        points[name] += own
        subject = f"The {'upper' if first > 0 else 'lower'} limit of {name}"
        if result["limit"] is None:
            limits[name].append(_range(fit, name)[first > 0])
            end = own[-1] if own else Point(values_of(fit)[name], 0.0, 0.0, "")
            notes.append(
                f"{subject} is the edge of its range: at {end.value:.3g}, -2LL is only "
                f"{max(end.rise, 0):.2f} higher."
            )
            continue
        found, fault = _judged(own, own[result["limit"]], target)
        limits[name].append(found)
        cautions += [f"{subject} {fault}"] * bool(fault)
    cautions += _higher_peaks(points)
    if names is None and (passed := [x for x in estimated_names(fit) if x not in chosen]):
        notes.append(f"Covariances are not profiled: {first_few(passed)}.")
    warn(*cautions)
    return Profile(
        fit=fit,
        level=level,
        seed=seed,
        warnings=tuple(cautions),
        notes=tuple(notes),
        _limits={name: (low, high) for name, (low, high) in limits.items()},
        _points=points,
    )


def critical_rise(level: float) -> float:
    return float(special.chdtri(1, 1 - level))


def profiled_names(fit: Fit) -> list[str]:
    return [x for x in estimated_names(fit) if not x.startswith(COVARIANCES)]


def _link(fit: Fit, name: str) -> Link:
    return link_of(specification_of(fit.model).distribution_of(name))


def _range(fit: Fit, name: str) -> tuple[float, float]:
    (low, high), own = _link(fit, name).range, fit.model.bounds.get(name, (-np.inf, np.inf))
    return max(low, own[0]), min(high, own[1])


def _chosen(fit: Fit, names: str | Sequence[str] | None) -> list[str]:
    free = profiled_names(fit)
    given = free if names is None else [names] if isinstance(names, str) else names
    if not isinstance(given, Sequence) or not given:
        raise SaemkitError('names must list one or more estimates, as in ["CL", "omega2(CL)"].')
    known = Estimates({name: name for name in values_of(fit)})
    chosen = list(dict.fromkeys(known[str(name)] for name in given))
    for name in (x for x in chosen if x not in free):
        if name in fit.model.fixed:
            raise SaemkitError(f"{name} is fixed, so it has no interval. Leave it out, or fit it.")
        raise SaemkitError(
            f"{name} is a covariance, which is not profiled. Use a bootstrap for its interval."
        )
    return chosen


def _sides(fit: Fit, name: str, level: float) -> Iterator[Side]:
    """The first step goes half way to Wald's limit, where there is one."""
    link, estimate = _link(fit, name), values_of(fit)[name]
    with np.errstate(all="ignore"):
        centre, start, wald = link.to_gaussian(
            link.inside(np.array([estimate, fit.trace[name].iloc[0], _wald(fit, name, level)]))
        )
    is_bounded = np.isfinite(link.range[0])
    step = (wald - centre) / 2 if wald > centre else 1 if is_bounded else abs(centre) / 2 or 1
    for sign in -1, 1:
        # An estimate at one edge says nothing of where the other is, so its start has a say too.
        furthest = max(0, sign * (start - centre), -sign * centre) + _FAR
        reach = furthest if is_bounded else _FAR_UNBOUNDED * step
        if (end := _range(fit, name)[sign > 0]) != link.range[sign > 0]:
            reach = abs(link.to_gaussian(end) - centre)
        yield Side(name, float(sign * (min(step, 1) if is_bounded else step)), float(reach))


def _wald(fit: Fit, name: str, level: float) -> float:
    return float(fit.table(level, quantities=[name])["upper"].iloc[0])


def _judged(points: list[Point], last: Point, target: float) -> tuple[float, str]:
    """The limit where the search ended, and what is wrong with it."""
    if is_limit(last, target):
        if last.fault:
            return last.value, f"may be too close, as its refit did not converge. {last.fault}"
        noisy = (
            f"is rough, as the rise has a Monte Carlo error of {last.error:.2g}. Fit the model "
            "with more importance_samples."
        )
        return last.value, noisy * (last.error > _NOISY)
    if faults := [x for x in points if x.fault]:
        return (
            np.nan,
            f"was not found. The refit at {faults[0].value:.4g} failed: {faults[0].fault}",
        )
    return np.nan, (
        f"was not found. Near {last.value:.4g} the refits give uneven rises in -2LL, as when they "
        "reach different peaks. See its curve, or try another seed."
    )


def _higher_peaks(points: dict[str, list[Point]]) -> list[str]:
    found = [
        (x.rise, name, x.value)
        for name, own in points.items()
        for x in own
        if x.rise < -_HIGHER - 3 * x.error
    ]
    return [
        f"With {name} held at {value:.4g}, -2LL is {-rise:.2f} lower than the fit's, which is "
        "therefore not at the highest peak. Start again from that value, or run sk.multistart."
        for rise, name, value in sorted(found)[:1]
    ]
