"""Ways to group observation times for a visual predictive check."""

from collections.abc import Sequence

import numpy as np

from saemkit._arguments import is_finite_number, require_choice, require_count
from saemkit._arrays import Array
from saemkit._errors import SaemkitError

_MOST_CANDIDATES = 600  # For the breaks. The search takes time in the square of their number.
_EARLIEST = 0.01  # The share of the times that is too early to stretch the log scale.
_USUAL, _FEWEST = 15, 5  # Observations in an automatic bin.
_PENALTY = 0.3  # The guide's vpc.lambda.


def breaks_for(times: Array, bins: int | Sequence[float] | None, method: str, log_x: bool) -> Array:
    """The inner breaks. A time that equals one belongs to the bin on its right."""
    require_choice("method", method, list(_METHODS))
    if bins is None:
        bins = int(np.clip(len(times) // _USUAL, 10, 20)) if method == "auto" else 10
    if np.ndim(bins):
        if not all(map(is_finite_number, np.ravel(bins).tolist())):
            raise SaemkitError(f"bins must be a count or a list of times, not {bins!r}.")
        breaks = np.unique(np.asarray(bins, float))
        return breaks[(breaks > times.min()) & (breaks < times.max())]
    require_count("bins", bins, 1)
    if log_x and times.min() <= 0:
        raise SaemkitError("log_x needs times above 0. Leave it off.")
    if not log_x or method == "auto":
        return _METHODS[method](times, int(np.asarray(bins)))
    return np.exp(_METHODS[method](np.log(times), int(np.asarray(bins))))


def _of_equal_width(times: Array, count: int) -> Array:
    return np.linspace(times.min(), times.max(), count + 1)[1:-1]


def _of_equal_count(times: Array, count: int) -> Array:
    """As near as can be without parting equal times."""
    distinct, repeats = np.unique(times, return_counts=True)
    gaps, below = (distinct[1:] + distinct[:-1]) / 2, np.cumsum(repeats)[:-1]
    if len(distinct) <= count:
        return gaps
    wanted = len(times) * np.arange(1, count) / count
    return np.unique(gaps[np.rint(np.interp(wanted, below, np.arange(len(gaps)))).astype(int)])


def _narrower_early(times: Array, count: int) -> Array:
    """Equal steps in the mean of rank and log time, since few samples hold the absorption."""
    distinct, repeats = np.unique(times, return_counts=True)
    if len(distinct) == 1 or distinct[0] < 0:
        return _of_equal_count(times, count)
    gaps, below = (distinct[1:] + distinct[:-1]) / 2, np.cumsum(repeats)[:-1]
    logs = np.log(distinct + np.quantile(times[times > 0], _EARLIEST) * (distinct[0] == 0))
    logs = np.maximum(logs, np.quantile(np.repeat(logs, repeats), _EARLIEST))
    spans = ((logs[1:] + logs[:-1]) / 2 - logs[0]) / (logs[-1] - logs[0] or 1)
    wanted = np.interp(
        np.arange(1, count) / count, (below / len(times) + spans) / 2, range(len(gaps))
    )
    kept, fewest = list[int](), min(_FEWEST, len(times) // count)
    for k in range(len(gaps)) if len(distinct) <= count else np.unique(np.rint(wanted).astype(int)):
        if min(below[k] - (below[kept[-1]] if kept else 0), len(times) - below[k]) >= fewest:
            kept.append(k)
    return np.asarray(gaps[kept])


def _optimal(times: Array, most: int) -> Array:
    """The least spread within bins, by dynamic programming (Lavielle and Bleakley 2011).

    The number of bins K minimises log(sum of squares) + 0.3 K.
    """
    cuts = np.union1d(_of_equal_count(times, _MOST_CANDIDATES), _of_equal_width(times, 100))
    cell = np.searchsorted(cuts, times, side="right")
    used, cell = np.unique(cell, return_inverse=True)
    centred = times - times.mean()
    n, total, squares = (np.r_[0, np.cumsum(np.bincount(cell, centred**k))] for k in range(3))
    with np.errstate(all="ignore"):
        sizes, sums = n - n[:, None], total - total[:, None]
        within = np.where(sizes > 0, squares - squares[:, None] - sums**2 / sizes, np.inf)
    costs, starts = [within[0]], []
    for _ in range(1, min(most, len(used))):
        through = costs[-1][:, None] + within
        starts.append(through.argmin(axis=0))
        costs.append(through.min(axis=0))
    spread = np.maximum([cost[-1] for cost in costs], 1e-12 * squares[-1] + np.finfo(float).tiny)
    extra_bins = np.argmin(np.log(spread) + _PENALTY * np.arange(len(costs)))
    edges = [len(used)]
    for start in reversed(starts[:extra_bins]):
        edges.append(start[edges[-1]])
    return np.array([(times[cell < k].max() + times[cell >= k].min()) / 2 for k in edges[:0:-1]])


_METHODS = {
    "auto": _narrower_early,
    "equal": _of_equal_count,
    "width": _of_equal_width,
    "optimal": _optimal,
}
