"""Step 3: the fit as it runs, its results, and its settings."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource

import saemkit as sk
from saemkit._summary import Caution
from saemkit.plots._style import BLUE, arrange, panel
from saemkit_widgets.controls._bar import Bar
from saemkit_widgets.controls._figure import Figure, packed
from saemkit_widgets.controls._panel import STALE, Panel
from saemkit_widgets.controls._parts import Text, choice, entry, folded, grid, reveal, row
from saemkit_widgets.state._analysis import FORM
from saemkit_widgets.state._draft import Draft, tuning_of
from saemkit_widgets.state._worker import Outcome, Worker

_SETTINGS = {
    "seed": "Seed",
    "chains": "Chains",
    "tolerance": "Tolerance in -2LL",
    "importance_samples": "Samples",
    "schedule": "Phases",
    "max_iterations": "Most iterations",
    "burn_in": "Burn-in",
    "annealing": "Annealing",
    "cooling": "Cooling",
    "error_cooling": "Error cooling",
    "kernels": "Kernels",
    "acceptance": "Acceptance rate",
    "newton_steps": "Newton steps",
    "expansion": "Expansion",
    "averaging": "Averaging",
    "fitted_proposals": "Fitted proposals",
    "mini_batches": "Mini-batches",
    "censoring": "Censored values",
}
_CHOICES = {
    name: ["True", "False"] for name, x in asdict(sk.Settings()).items() if isinstance(x, bool)
}
_CHOICES |= {"censoring": ["integrate", "impute"]}
_MOST_POINTS = 400  # On a live line.
_REPORTS_BEFORE_DRAWING = 3  # A quick fit would only be slowed by a live figure.


class FitPanel(Panel):
    """Runs a fit and shows its results. It gives `fit`, once Fit has been pressed.

    It takes the same arguments as `Workbench`.

    Examples:
        >>> saemkit_widgets.FitPanel(data, model).fit is None
        True
    """

    _watched = (*FORM, "runs", "number", "task", "news")

    def _build(self) -> list[Any]:
        self._worker, self._figure, self._live = Worker(), Figure(), Figure()
        self._stale, self._concerns, self._results = Text(), Text(), Text()
        self._shown: sk.Fit | None = None
        self._iterates: list[dict[str, Any]] = []
        self._reports = 0
        self._fields = {
            name: self._on(
                choice(label, _CHOICES[name], tooltip=name)
                if name in _CHOICES
                else entry(label, tooltip=name),
                partial(self._set, name),
            )
            for name, label in _SETTINGS.items()
        }
        presets = [
            self._button(label, partial(self._preset, settings))
            for label, settings in [
                ("Defaults", sk.Settings()),
                ("Textbook SAEM", sk.Settings.textbook()),
            ]
        ]
        self._settings = folded("Settings", grid("1fr 1fr", *self._fields.values()), row(*presets))
        self._reuse = row(self._button("Start from these estimates", self._start_from_estimates))
        parts = [self._settings, self._message, self._live, self._stale, self._concerns]
        return [
            *[Bar(self._analysis)] * self._is_alone,
            *parts,
            self._results,
            self._reuse,
            self._figure,
        ]

    def _refresh(self, changed: set[str]) -> None:
        analysis, fit = self._analysis, self.fit
        for name, widget in self._fields.items():
            widget.value = analysis.tuning[name]
        self._message.say(fault=analysis.faults.get("settings", ""))
        self._follow_fit(changed)
        is_fitting = analysis.task == "fit"
        self._stale.say(
            caution=STALE * (analysis.is_stale and not is_fitting),
            hint="Press Fit to estimate the model." * (fit is None and not is_fitting),
        )
        dim = (
            self._results.add_class
            if analysis.is_stale or is_fitting
            else self._results.remove_class
        )
        dim("sk-stale")
        reveal(self._reuse, fit)
        if fit is not None and fit is not self._shown:
            self._shown, self._figure.item = fit, ""
            self._concerns.say(
                caution=fit.concerns,
                good="Converged. Nothing needs attention." * (not fit.concerns),
            )
            summary, told = fit.summary(), set(fit.concerns)
            kept = [
                x
                for x in summary.parts
                if not (isinstance(x, Caution) or (isinstance(x, str) and x in told))
            ]
            self._results.show(replace(summary, parts=tuple(kept)))
            self._worker.start(lambda: packed(sk.plots.convergence(fit)), self._draw, delay=0.2)

    def _draw(self, outcome: Outcome) -> None:
        self._figure.item = outcome.value or ""
        if outcome.fault:
            self._message.tell(outcome)

    def _follow_fit(self, changed: set[str]) -> None:
        if "task" in changed:
            self._iterates, self._reports, self._live.item = [], 0, ""
        if self._analysis.task != "fit" or "news" not in changed:
            return
        self._iterates += [x.iterates() for x in self._analysis.news if x.iterates]
        self._reports += 1
        if self._iterates and self._reports >= _REPORTS_BEFORE_DRAWING:
            lines = {k: np.concatenate([x[k] for x in self._iterates]) for k in self._iterates[0]}
            self._iterates, count = [lines], len(next(iter(lines.values())))
            kept = np.unique(np.linspace(0, count - 1, _MOST_POINTS).astype(int))
            self._live.fill(
                {name: {"x": kept + 1, "y": line[kept]} for name, line in lines.items()}
            )
            self._live.item = self._live.item or _empty_traces(list(lines))

    def _set(self, name: str, text: str) -> None:
        self._analysis.change(tuning={**self._analysis.tuning, name: text})

    def _preset(self, settings: sk.Settings) -> None:
        self._analysis.change(
            tuning=tuning_of(settings, 1) | {"seed": self._analysis.tuning["seed"]}
        )

    def _start_from_estimates(self) -> None:
        if run := self._analysis.run:
            typical = {name: run.fit.estimates[name] for name in run.fit.model.parameters}
            draft = Draft.of(run.fit.model).with_initial(typical)
            self._analysis.overwrite(**run.form | {"draft": draft})


def _empty_traces(names: list[str]) -> str:
    panels = [panel("Iteration", "", {}, name) for name in names]
    for name, plot in zip(names, panels, strict=True):
        plot.line("x", "y", source=ColumnDataSource({"x": [], "y": []}, name=name), color=BLUE)
        plot.xaxis.ticker.desired_num_ticks = 2
    return packed(arrange(panels, 4, 150, {}))
