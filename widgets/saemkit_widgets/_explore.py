"""Sliders on any function that gives a figure."""

import math
from collections.abc import Callable
from typing import Any

import ipywidgets as w
from bokeh.models import LayoutDOM

from saemkit_widgets.controls._figure import Figure, packed
from saemkit_widgets.controls._panel import style
from saemkit_widgets.controls._parts import Text, choice, fields, paragraph, styled, tick
from saemkit_widgets.state._worker import Outcome, Worker


def explore(function: Callable[..., Any], **controls: Any) -> w.Widget:
    """Calls a function in the background whenever a control moves, and shows what it returns.

    Args:
        function: It returns a figure, a table, a result or text, or a tuple of those.
        **controls: By the function's arguments: True or False, a list of choices, or a slider's
            (start, lowest, highest).

    Examples:
        >>> def draw(dose):
        ...     return sk.plots.data(sk.simulate(fit, sk.read_data(data.table.assign(Dose=dose))))
        >>> widget = saemkit_widgets.explore(draw, dose=(300, 100, 900))
    """
    widgets = {name: _control(name.replace("_", " "), given) for name, given in controls.items()}
    worker, message, figure, rest = Worker(), Text(), Figure("figure", fills=False), Text()

    def work(values: dict[str, Any]) -> tuple[str, list[Any]]:
        parts = found if isinstance(found := function(**values), tuple) else (found,)
        figures = [packed(x) for x in parts if isinstance(x, LayoutDOM)]
        others = [
            paragraph(x) if isinstance(x, str) else x for x in parts if not isinstance(x, LayoutDOM)
        ]
        return "".join(figures[:1]), others

    def done(outcome: Outcome) -> None:
        message.tell(outcome)
        figure.item, others = outcome.value or ("", [])
        rest.show(*others)

    def update(*_: Any) -> None:
        values = {name: widget.value for name, widget in widgets.items()}
        worker.start(lambda: work(values), done, lambda news: message.say(hint=news[-1].stage))

    for widget in widgets.values():
        widget.observe(update, "value")
    update()
    return styled(
        w.VBox([style(), fields(*widgets.values()), rest, figure, message]), "root", "stack"
    )


def _control(label: str, given: Any) -> Any:
    if isinstance(given, bool):
        return tick(label, given)
    if isinstance(given, list):
        return choice(label, given)
    start, low, high = given
    options = {"min": low, "max": high, "description": label}
    if all(isinstance(x, int) for x in given):
        return w.IntSlider(start, **options)
    return w.FloatSlider(
        start, step=10 ** math.floor(math.log10((high - low) / 50)), readout_format=".3g", **options
    )
