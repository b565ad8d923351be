"""A panel's faults and cautions, each with buttons for the remedies that it names."""

from collections.abc import Iterable

from saemkit_widgets.controls._markup import Markup
from saemkit_widgets.controls._parts import paragraph
from saemkit_widgets.state._analysis import Analysis
from saemkit_widgets.state._fields import DATA_OPTIONS
from saemkit_widgets.state._wording import Remedy, options_after, worded
from saemkit_widgets.state._worker import Outcome


class Message(Markup):
    def __init__(self, analysis: Analysis) -> None:
        super().__init__(lambda action: action())
        self._analysis = analysis

    def say(self, **kinds: str | Iterable[str]) -> None:
        """As `Text.say`."""
        listed = {kind: [x] if isinstance(x, str) else x for kind, x in kinds.items()}
        self.show(*(self._one(x, kind) for kind, texts in listed.items() for x in texts if x))

    def tell(self, outcome: Outcome, good: str = "") -> None:
        self.say(**outcome.by_kind(good))

    def _one(self, text: str, kind: str) -> str:
        remedies = {x.words: x for x in worded(text)[1] if kind in ("fault", "caution")}
        buttons = "".join(map(self._offer, remedies.values()))
        return paragraph(text, kind).removesuffix("</p>") + f"<span>{buttons}</span></p>"

    def _offer(self, remedy: Remedy) -> str:
        analysis = self._analysis
        if remedy.value is None:
            label = f"Show “{DATA_OPTIONS[remedy.option].label}”"
            return self.button(label, lambda: analysis.change(wanted=(remedy.option,)))
        return self.button(
            remedy.words,
            lambda: analysis.set_options(**options_after(remedy, analysis.source.options)),
        )
