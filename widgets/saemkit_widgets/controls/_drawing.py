"""A figure that is made in the background, and made again only when it would differ."""

from collections.abc import Callable
from typing import Any

from saemkit_widgets.controls._figure import Figure, packed
from saemkit_widgets.controls._parts import Text
from saemkit_widgets.state._worker import Outcome, Worker


class Drawing:
    def __init__(self, file_name: str = "") -> None:
        self.figure, self._message = Figure(file_name), Text()
        self.widgets = self._message, self.figure
        self._worker = Worker()
        self._drawn: tuple[Any, ...] = ()

    def draw(self, plot: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        if (key := (plot, arguments, options)) == self._drawn:
            return

        def done(outcome: Outcome) -> None:
            if self._drawn is key:
                self.figure.item, self.figure.placeholder = outcome.value or "", ""
                self._message.tell(outcome)

        self.clear("Drawing…")
        self._drawn = key
        self._worker.start(lambda: packed(plot(*arguments, **options)), done)

    def clear(self, placeholder: str) -> None:
        self._worker.stop()
        self._drawn, self.figure.item, self.figure.placeholder = (), "", placeholder
        self._message.say()
