"""Step 5: every fit so far, side by side."""

from functools import partial
from typing import Any

import pandas as pd

import saemkit as sk
from saemkit._summary import number
from saemkit.results._result import values_of
from saemkit_widgets.controls._panel import Panel
from saemkit_widgets.controls._parts import Text, grid, reveal, row, stack, tick
from saemkit_widgets.state._analysis import Run
from saemkit_widgets.state._changes import changes
from saemkit_widgets.state._worker import attempt

_HEADINGS = (
    "Compare",
    "From",
    "What changed",
    "Estimated",
    "\N{MINUS SIGN}2LL",
    "BIC",
    "Status",
    " ",
)


class RunsPanel(Panel):
    """Compares any number of fits.

    It takes the same arguments as `Workbench`.

    Examples:
        >>> saemkit_widgets.RunsPanel(fit).fits == [fit]
        True
    """

    _watched = ("runs", "number")

    def _build(self) -> list[Any]:
        self._lines: list[list[Any]] = []
        self._headings = [Text(text, "head") for text in _HEADINGS]
        self._table = grid("max-content max-content 1fr repeat(5, max-content)")
        self._table.layout.grid_gap = "2px 14px"
        self._hint, self._verdict, self._comparison = Text(), Text(), Text()
        buttons = (
            self._button("Compare", self._compare),
            self._button("Test nested models", self._test),
        )
        self._body = stack(
            self._table, row(*buttons), self._message, self._verdict, self._comparison
        )
        return [self._hint, self._body]

    def _refresh(self, changed: set[str]) -> None:
        runs = self._analysis.runs
        self._hint.say(hint="Every fit will be kept here." * (not runs))
        reveal(self._body, runs)
        if new := runs[len(self._lines) :]:
            self._lines += map(self._line, new)
            for run, line in zip(runs, self._lines, strict=True):
                line[0].value = run.number in (runs[-1].number, runs[-1].parent)
            self._forget()
            self._table.children = [
                cell for line in [self._headings, *self._lines] for cell in line
            ]
        for run, line in zip(runs, self._lines, strict=True):
            line[-1].description = "Restore" if run is self._analysis.run else "Go back"
            status = "converged" if run.fit.converged else "not converged"
            line[-2].say(plain=status + ", in view" * (run is self._analysis.run))

    def _line(self, run: Run) -> list[Any]:
        parent, fit = self._analysis.runs[run.parent - 1] if run.parent else None, run.fit
        texts = [str(run.parent or "\N{EN DASH}"), changes(parent, run), str(fit.n_estimated)]
        texts += [f"{-2 * fit.loglik:.2f}", f"{fit.bic:.2f}", " "]
        back = self._button(
            "",
            partial(self._analysis.go_back, run.number),
            tooltip=f"Put run {run.number} in the forms",
        )
        return [self._on(tick(f"Run {run.number}"), self._forget), *map(Text, texts), back]

    def _forget(self, *_: Any) -> None:
        """What is shown must be of the runs that are ticked."""
        self._message.say()
        self._verdict.show()
        self._comparison.show()

    def _chosen(self) -> dict[str, sk.Fit]:
        self._message.say()
        pairs = zip(self._analysis.runs, self._lines, strict=True)
        return {f"Run {run.number}": run.fit for run, line in pairs if line[0].value}

    def _compare(self) -> None:
        if len(fits := self._chosen()) < 2:
            raise sk.SaemkitError("Tick two or more runs to compare.")
        outcome = attempt(lambda: sk.compare(fits))
        self._message.tell(outcome)  # Estimates from different data can still be set side by side.
        criteria = (
            None
            if outcome.value is None
            else outcome.value.map(lambda x: f"{x:.2f}".removesuffix(".00"))
        )
        estimates = pd.DataFrame({label: _with_errors(fit) for label, fit in fits.items()})
        names = dict.fromkeys(name for fit in fits.values() for name in values_of(fit))
        self._comparison.show(
            criteria, estimates.loc[list(names)].fillna("").rename_axis("Estimate (SE)")
        )

    def _test(self) -> None:
        if len(fits := self._chosen()) != 2:
            raise sk.SaemkitError(
                "Tick exactly two runs, one of which is a special case of the other."
            )
        first, second = fits.values()
        outcome = attempt(lambda: sk.likelihood_ratio(first, second))
        self._message.say(fault=outcome.fault)
        self._verdict.show(outcome.value)


def _with_errors(fit: sk.Fit) -> "pd.Series[str]":
    errors = [f" ({number(se, 2)})" if se == se else "" for se in fit.se]
    return fit.estimates.map(number) + errors
