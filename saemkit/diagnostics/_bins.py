"""Ways to group observation times for a visual predictive check."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from saemkit._arguments import is_finite_number, require_choice, require_count
from saemkit._arrays import Array
from saemkit._errors import SaemkitError

_MOST_CANDIDATES = 600  # For the breaks. The search takes time in the square of their number.
_USUAL = 10  # Bins.
_FEWEST = 5  # Observations on either side of a further cut.
_PENALTY = 0.3  # The guide's vpc.lambda.


def breaks_for(times: Array, bins: int | Sequence[float] | None, method: str, log_x: bool) -> Array:
    """The inner breaks. A time that equals one belongs to the bin on its right."""
    require_choice("method", method, list(_METHODS))
    if bins is None:
        breaks = breaks_for(times, _USUAL, method, log_x)
        return _with_early_cuts(times, breaks) if method == "equal" else breaks
    if np.ndim(bins):
        if not all(map(is_finite_number, np.ravel(bins).tolist())):
            raise SaemkitError(f"bins must be a count or a list of times, not {bins!r}.")
        breaks = np.unique(np.asarray(bins, float))
        return breaks[(breaks > times.min()) & (breaks < times.max())]
    require_count("bins", bins, 1)
    if not log_x:
        return _METHODS[method](times, int(np.asarray(bins)))
    if times.min() <= 0:
        raise SaemkitError("log_x needs times above 0. Leave it off.")
    return np.exp(_METHODS[method](np.log(times), int(np.asarray(bins))))


def binned(rows: pd.DataFrame, breaks: Array) -> Iterator[tuple[pd.DataFrame, float, float]]:
    """The rows of each bin that has any, with its two ends."""
    edges = np.r_[rows["time"].min(), breaks, rows["time"].max()]
    which = np.searchsorted(breaks, rows["time"], side="right")
    for k in np.unique(which):
        yield rows[which == k], edges[k], edges[k + 1]


def _with_early_cuts(times: Array, breaks: Array) -> Array:
    """A bin is cut wherever its time has grown by half, since few samples hold the absorption."""
    cuts, times = list(breaks), np.sort(times)
    for own in np.split(times, np.searchsorted(times, breaks)):
        while len(own) >= 2 * _FEWEST and own[0] >= 0:
            k = np.searchsorted(own, max(1.5 * own[0], own[_FEWEST - 1]), side="right")
            if k > len(own) - _FEWEST:
                break
            cuts.append((own[k - 1] + own[k]) / 2)
            own = own[k:]
    return np.sort(cuts)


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


_METHODS = {"equal": _of_equal_count, "width": _of_equal_width, "optimal": _optimal}
