"""The example studies, each as a sketch of its data."""

from collections.abc import Callable
from functools import cache, partial

import saemkit as sk
from saemkit_widgets.controls._markup import Markup
from saemkit_widgets.state._examples import TITLES, kinds_in

_MOST_LINES = 24


def show_gallery(shown: Markup, choose: Callable[[str], None]) -> None:
    """`choose` gets the example's name."""
    shown.show(
        *(
            f"<div>{shown.button(title, partial(choose, name), kind='link')}{_sketch(name)}</div>"
            for name, title in TITLES.items()
        )
    )


@cache
def _sketch(example: str) -> str:
    data = getattr(sk.datasets, example)()
    count, table = (
        len(data.observations),
        data.observations.loc[kinds_in(data)[0][1]],
    )  # The first output's.
    x, y = (100 * (v - v.min()) / (v.max() - v.min()) for v in (table["time"], -table["dv"]))
    points = x.map("{:.1f},".format) + y.map("{:.1f}".format)
    courses = points.groupby((x.diff() < 0).cumsum()).agg(" ".join).head(_MOST_LINES)
    return (
        f'<p class="sk-hint">{len(data.subjects)} subjects, {count} observations</p>'
        f'<svg viewBox="-1 -2 102 104" preserveAspectRatio="none" aria-hidden="true">'
        f'<path d="M{"M".join(courses)}"/></svg>'
    )
