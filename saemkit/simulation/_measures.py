"""A curve's area, extremes and time above a level, from polynomials that follow it closely.

Between its corners the curve is cut into pieces, until Chebyshev's series has converged on each.
The measures are then those of the polynomials.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from saemkit._arrays import Array
from saemkit._errors import SaemkitError
from saemkit.kernels.solvers._system import EXACT, LINEARISED
from saemkit.simulation._corners import corners_of
from saemkit.simulation._courses import Blocks, Courses

MEASURES = ("auc", "cmax", "tmax", "cmin", "cavg", "ctrough", "time_above")

_NODES = chebyshev.chebpts2(13)
_DEGREE = len(_NODES) - 1
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, _DEGREE))
_TO_MEAN = chebyshev.chebval(1, chebyshev.chebint(_TO_SERIES, lbnd=-1)) / 2
_TO_CHECKS = np.vstack([chebyshev.chebval(-1, chebyshev.chebder(_TO_SERIES)), _TO_SERIES[-3:]])
_TO_FINE = chebyshev.chebvander(np.linspace(-1, 1, 257), _DEGREE) @ _TO_SERIES
# Curves move fastest just after a corner.
_FIRST_CUTS, _LATER_CUTS = np.array([0, 1 / 16, 1 / 4, 1]), np.array([0, 1 / 8, 3 / 8, 5 / 8, 1])
_TOLERANCE, _OF_FIXED_STEPS = 1e-6, 1e-4  # For the last terms, as a share of the piece's values.
_ROUNDING = 1e-12
_SMALL = 0.01  # Of the curve's size. Smaller values need no more digits than this has.
_NARROWEST = 1e-9  # Of the window. A piece that holds a jump never converges.
_OVERSHOOT = 0.1  # Of a piece's range: the most by which it passes its nodes.
_BLOCKS, _PIECES = 1024, 4096  # At once. They bound the memory.
_MOST_CUTS = 2000  # For a block, and a tenth of that for each of its first pieces.


class _Pieces(NamedTuple):
    """In order of block and time."""

    blocks: Array
    starts: Array
    ends: Array

    def take(self, chosen: Array | slice) -> "_Pieces":
        return _Pieces(*(x[chosen] for x in self))

    def cut(self, shares: Array) -> "_Pieces":
        """At shares[cut] or shares[piece, cut]. Parts of no length are dropped."""
        edges = np.where(
            shares < 1, self.starts[:, None] + shares * self.widths[:, None], self.ends[:, None]
        )
        parts = _Pieces(
            np.repeat(self.blocks, edges.shape[1] - 1), edges[:, :-1].ravel(), edges[:, 1:].ravel()
        )
        return parts.take(parts.widths > 0)

    @property
    def widths(self) -> Array:
        return np.asarray(self.ends - self.starts)


def measure(
    courses: Courses,
    phi: Array,
    start: float,
    end: float,
    above: Array | float | None = None,
) -> dict[str, Array]:
    """Each is [draw, course], and NaN where the model fails. `above` may have that shape too."""
    blocks, shape = courses.blocks(phi), (len(phi), len(courses.kinds))
    levels = np.broadcast_to(np.nan if above is None else above, shape).ravel()
    found = np.empty((len(MEASURES), len(levels)))
    for first in range(0, len(blocks.kinds), _BLOCKS):
        own = blocks.take(slice(first, first + _BLOCKS))
        found[:, own.places] = _Tally(courses, own, start, end, levels[own.places]).finished()
    names = MEASURES[:-1] if above is None else MEASURES
    return {name: x.reshape(shape) for name, x in zip(names, found, strict=False)}


class _Tally:
    """What the pieces so far add up to. Its arrays are [lane, block]."""

    def __init__(
        self, courses: Courses, blocks: Blocks, start: float, end: float, levels: Array
    ) -> None:
        self._courses, self._blocks, self._levels = courses, blocks, levels
        self._start, self._end, self._just = start, end, courses.just(start, end)
        self._area, self._above, self._size, self._last = np.zeros((4, *levels.shape))
        self._highest, self._deepest, self._when = np.full((3, *levels.shape), -np.inf)
        history = courses.records.histories[0]
        self._tolerance = {EXACT: _TOLERANCE, LINEARISED: _OF_FIXED_STEPS}.get(
            int(history["method"]), max(_TOLERANCE, 5 * history["rtol"])
        )

    def finished(self) -> Array:
        waiting = [self._first_pieces()]
        allowed = _MOST_CUTS * (len(self._blocks.kinds) + len(waiting[0].blocks) // 10)
        while waiting:
            pieces = waiting.pop()
            rough = self._add(pieces.take(slice(_PIECES)))
            rest = pieces.take(slice(_PIECES, None)), rough.cut(_LATER_CUTS)
            waiting += [x for x in rest if len(x.blocks)]
            if (allowed := allowed - len(rough.blocks)) < 0:
                raise SaemkitError(
                    "The curve is too rough to measure over this window. Take a shorter one, or "
                    "give the model an sk.Solver with a smaller rtol."
                )
        mean = self._area / (self._end - self._start)
        found = self._area, self._highest, self._when, -self._deepest, mean, self._last, self._above
        return np.where(np.isfinite(self._size), found, np.nan)

    def _first_pieces(self) -> _Pieces:
        blocks, times = corners_of(self._courses, self._blocks, self._start, self._end)
        gaps = _Pieces(blocks[:-1], times[:-1], times[1:])
        gaps = gaps.take((np.diff(blocks) == 0) & (gaps.widths > 64 * self._just))
        widest = np.maximum.reduceat(gaps.widths, _openings(gaps.blocks))[gaps.blocks]
        is_wide = np.outer(gaps.widths / widest, _FIRST_CUTS) > _FIRST_CUTS[1] / 2
        return gaps.cut(_FIRST_CUTS * (is_wide | (_FIRST_CUTS == 1)))

    def _add(self, pieces: _Pieces) -> _Pieces:
        """Takes in those on which the series has converged, and gives back the others."""
        firsts, just = _openings(pieces.blocks), self._just
        blocks, owners = np.unique(pieces.blocks, return_inverse=True)
        times = (pieces.starts + just)[:, None] + np.outer(pieces.widths / 2 - just, 1 + _NODES)
        found = self._courses.solve(
            self._blocks.take(blocks), np.repeat(owners, len(_NODES)), times.ravel()
        )
        # [node, lane, piece], since NumPy is slow along a short last axis.
        values = np.moveaxis(found.prediction.reshape(-1, *times.shape), 2, 0).copy()
        sizes = np.abs(values).max(axis=0)
        largest = np.maximum.reduceat(sizes, firsts, axis=1)
        self._size[:, blocks] = np.maximum(self._size[:, blocks], largest)
        values[:, ~np.isfinite(sizes)] = 0
        slopes, *terms = np.abs(np.tensordot(_TO_CHECKS, values, 1))
        # A curve that starts from 0 has risen only because its first node is just after the start.
        values[0] *= np.abs(values[0]) * pieces.widths > 4 * just * slopes
        tails = np.max(terms, axis=0)
        is_rough = tails > self._tolerance * np.maximum(
            sizes, _SMALL * self._size[:, pieces.blocks]
        )
        narrowest = max(_NARROWEST * (self._end - self._start), 64 * just)
        is_open = is_rough.any(axis=0) & (pieces.widths > narrowest)
        if not is_open.all():
            self._take_in(pieces.take(~is_open), values[:, :, ~is_open], ~is_rough[:, ~is_open])
        return pieces.take(is_open)

    def _take_in(self, pieces: _Pieces, values: Array, is_smooth: Array) -> None:
        firsts, widths = _openings(pieces.blocks), pieces.widths
        blocks, owners = np.unique(pieces.blocks, return_inverse=True)
        high, low = values.max(axis=0), values.min(axis=0)
        slack = _OVERSHOOT * (high - low) * is_smooth
        areas = np.tensordot(_TO_MEAN, values, 1) * widths
        self._area[:, blocks] += np.add.reduceat(areas, firsts, axis=1)
        is_last = pieces.ends >= self._end - 64 * self._just
        self._last[:, pieces.blocks[is_last]] = values[-1][:, is_last]

        def extremes(sign: int, tops: Array, so_far: Array, least: float) -> tuple[Array, Array]:
            """Each piece's, with its time, if it could be the block's."""
            bar = np.maximum(np.maximum.reduceat(tops, firsts, axis=1), so_far[:, blocks])
            own, tops, times = np.nonzero(tops + slack >= bar[:, owners]), tops.copy(), 0 * tops
            gains = least * self._size[own[0], pieces.blocks[own[1]]]
            tops[own], places = _peaks(sign * values[:, own[0], own[1]], is_smooth[own], gains)
            times[own] = pieces.starts[own[1]] + widths[own[1]] * (1 + places) / 2
            return tops, times

        # A polynomial's own error must not take a curve below 0. A peak's time needs every digit.
        depths = extremes(-1, -low, self._deepest, _SMALL * self._tolerance)[0]
        depths = np.maximum.reduceat(depths, firsts, axis=1)
        self._deepest[:, blocks] = np.maximum(self._deepest[:, blocks], depths)
        tops, times = extremes(1, high, self._highest, _ROUNDING)
        before, when = self._highest[:, blocks], self._when[:, blocks]
        top = np.maximum(before, np.maximum.reduceat(tops, firsts, axis=1))
        tie = top - 10 * _ROUNDING * np.abs(top)  # Of equal peaks, the first counts.
        times = np.minimum.reduceat(np.where(tops >= tie[:, owners], times, np.inf), firsts, axis=1)
        self._when[:, blocks] = np.minimum(times, np.where(before >= tie, when, np.inf))
        self._highest[:, blocks] = top

        if np.isnan(levels := self._levels[:, pieces.blocks]).all():
            return
        shares, own = 1.0 * (low > levels), (low - slack <= levels) & (levels < high + slack)
        shares[own] = _shares_above(values[:, own] - levels[own])
        self._above[:, blocks] += np.add.reduceat(shares * widths, firsts, axis=1)


def _openings(blocks: Array) -> Array:
    return np.flatnonzero(np.diff(blocks, prepend=-1))


def _peaks(values: Array, is_smooth: Array, gains: Array) -> tuple[Array, Array]:
    """Of values[node, piece], with their places from -1 to 1, by Newton's method.

    The best node stands unless that adds more than gains[piece].
    """
    best = values.argmax(axis=0)
    tops, places = values[best, np.arange(len(best))], _NODES[best]
    slopes = polynomial.polyder(powers := _TO_POWERS @ values)
    # At an end that the curve falls away from, there is nothing to refine.
    rises = np.where(best == 0, polynomial.polyval(-1, slopes), -slopes.sum(axis=0)) > 0
    own = np.flatnonzero(is_smooth & (rises | (best % _DEGREE > 0)))
    powers, slopes, x = powers[:, own], slopes[:, own], places[own]
    low, high = (_NODES[np.clip(best[own] + k, 0, _DEGREE)] for k in (-1, 1))
    curvatures = polynomial.polyder(slopes)
    for _ in range(4):
        slope, curvature = (polynomial.polyval(x, c, tensor=False) for c in (slopes, curvatures))
        x = np.clip(x - slope / np.where(curvature < 0, curvature, -np.inf), low, high)
    found = polynomial.polyval(x, powers, tensor=False)
    is_higher = found > tops[own] + gains[own]
    tops[own[is_higher]], places[own[is_higher]] = found[is_higher], x[is_higher]
    return tops, places


def _shares_above(values: Array) -> Array:
    """Of each piece, in which values[node, piece] are above 0."""
    shares = []
    for part in np.array_split(values, 1 + values.shape[1] // _PIECES, axis=1):
        fine = _TO_FINE @ part
        positive, sizes = np.maximum(fine, 0), np.abs(fine) + np.finfo(float).tiny
        shares.append(((positive[1:] + positive[:-1]) / (sizes[1:] + sizes[:-1])).mean(axis=0))
    return np.concatenate(shares)
