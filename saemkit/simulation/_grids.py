"""The times at which a curve is drawn. A fixed grid over many doses would beat against them."""

from collections.abc import Callable

import numpy as np

from saemkit._arrays import Array

_FEWEST_POINTS = 12  # After each dose.
_JUST = 1e-9  # Of a gap: just before or after a dose, and still apart from it in rounding.
_VISIBLE = 0.002  # Of a curve's range: about a pixel.
# A corner is then within a pixel, and a browser still draws it all.
_MOST_HALVINGS, _MOST_POINTS = 10, 100_000


def following(doses: Array, start: float, end: float, points: int, most_doses: int) -> Array:
    """About so many times, laid out alike after each dose, and closer where most curves bend.

    Of more than `most_doses`, evenly spread ones are followed, each from the trough before it.
    """
    marks = np.unique([start, end, *doses[(doses > start) & (doses < end)]])
    starts, gaps = marks[:-1], np.diff(marks)
    count = max(points // len(marks) * 2, _FEWEST_POINTS)
    shares = np.clip(np.linspace(0, 1, count) ** 2, _JUST, 1 - _JUST)
    chosen = np.unique(np.linspace(0, len(gaps) - 1, min(most_doses, len(gaps))).astype(int))
    troughs = (starts + gaps * shares[-1])[chosen[1:] - 1]
    return np.union1d(starts[chosen, None] + gaps[chosen, None] * shares, troughs)


def refined(grids: list[Array], predict: Callable[[list[Array]], Array]) -> list[Array]:
    """Halves the gaps beside a corner that would show, as at a lag or the end of an infusion.

    `predict` gives [curve, time], for the times of all the grids in turn.
    """
    for _ in range(_MOST_HALVINGS):
        sizes = list(map(len, grids))
        if sum(sizes) > _MOST_POINTS:
            break
        curves = np.nan_to_num(predict(grids), posinf=0, neginf=0)
        visible = _VISIBLE * np.ptp(curves, axis=1, keepdims=True)
        visible += _JUST * np.abs(curves).max(axis=1, keepdims=True)
        parts = np.split(curves, np.cumsum(sizes)[:-1], axis=1)
        grids = [_with_midpoints(*pair, visible) for pair in zip(grids, parts, strict=True)]
        if list(map(len, grids)) == sizes:
            break
    return grids


def _with_midpoints(times: Array, curves: Array, visible: Array) -> Array:
    gaps = np.diff(times)
    if len(gaps) < 2:
        return times
    shares = gaps[:-1] / (gaps[:-1] + gaps[1:])
    chords = curves[:, :-2] + shares * (curves[:, 2:] - curves[:, :-2])
    # A dose's own jump is already sharp, and says nothing of the gaps beside it.
    is_wide = gaps > 1000 * _JUST * gaps.max()
    bends = (np.abs(curves[:, 1:-1] - chords) > visible).any(axis=0) & is_wide[:-1] & is_wide[1:]
    beside = np.r_[bends, False] | np.r_[False, bends]
    return np.union1d(times, (times[:-1] + gaps / 2)[beside])
