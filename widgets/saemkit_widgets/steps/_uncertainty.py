"""How sure the estimates are, by a bootstrap, the posterior, a profile, or without a subject."""

from functools import partial
from typing import Any

import ipywidgets as w
from bokeh.models import ColumnDataSource

import saemkit as sk
from saemkit.data._dataset import table_of
from saemkit.inference.bootstrap._resampling import METHODS
from saemkit.inference.sensitivity._profile import profiled_names
from saemkit.plots._marks import name_ticks
from saemkit.plots._style import BLUE, arrange, hover, panel
from saemkit_widgets.controls._drawing import Drawing
from saemkit_widgets.controls._message import Message
from saemkit_widgets.controls._panel import NO_FIT, Panel
from saemkit_widgets.controls._parts import (
    Text,
    areas,
    card,
    choice,
    growing,
    offer,
    pages,
    paragraph,
    reveal,
    row,
    stack,
    styled,
    tick,
)
from saemkit_widgets.forms._bar import Bar
from saemkit_widgets.state._worker import Outcome, Worker

_PLOTS: dict[str, Any] = {"bootstrap": sk.plots.bootstrap, "posterior": sk.plots.densities}
_PLOTS |= {"profile": sk.plots.profile, "influence": sk.plots.influence}
_ROBUST = "They hold if the model's distributions are wrong, but need many subjects."
_MEANWHILE = "Until it has been run, these are the intervals from the standard errors."


class UncertaintyPanel(Panel):
    """Runs a fit's bootstrap and posterior. It gives `bootstrap` and `posterior` once they end.

    It takes the same arguments as `Workbench`.

    Examples:
        >>> saemkit_widgets.UncertaintyPanel(fit).bootstrap is None
        True
    """

    _watched = ("runs", "number", "task", "ended")

    @property
    def bootstrap(self) -> sk.Bootstrap | None:
        """That of the run in view, or None."""
        return getattr(self._analysis.run, "bootstrap", None)

    @property
    def posterior(self) -> sk.Posterior | None:
        """That of the run in view, or None."""
        return getattr(self._analysis.run, "posterior", None)

    def _build(self) -> list[Any]:
        self._drawing, self._empty = Drawing(), Text(NO_FIT, "empty")
        self._precision = Drawing("precision")
        self._bars = growing(stack(*self._precision.widgets))
        self._method = self._keep("bootstrap method", choice("Method", METHODS))
        self._strata = self._keep("bootstrap strata", choice("Strata"))
        self._refits, self._draws = (
            self._keep(label, styled(w.IntText(value, description=label), "short"))
            for label, value in {"Refits": 999, "Draws per chain": 1000}.items()
        )
        self._profiled = self._keep("profile of", choice("Of"))
        self._exact = self._keep("influence refits", tick("Refit without each"))
        self._buttons = [
            self._button("Run the bootstrap", self._resample),
            self._button("Sample the posterior", self._sample),
            self._button("Profile the likelihood", self._profile),
            self._button("Find each subject's influence", self._influence),
        ]
        self._robust, self._worker = styled(Text(), "estimates"), Worker()
        self._outputs = {
            task: (Message(self._analysis), styled(Text(), "estimates")) for task in _PLOTS
        }
        vague = Text("With vague priors.", "hint")
        forms = {
            "Bootstrap": [
                row(self._method, self._strata, self._refits, self._buttons[0]),
                *self._outputs["bootstrap"],
            ],
            "Posterior": [row(self._draws, self._buttons[1], vague), *self._outputs["posterior"]],
            "Profile": [row(self._profiled, self._buttons[2]), *self._outputs["profile"]],
            "Influence": [row(self._exact, self._buttons[3]), *self._outputs["influence"]],
            "Robust errors": [Text(_ROBUST, "hint"), self._robust],
        }
        self._pages = self._keep(
            "uncertainty page", pages({k: [*x, self._bars] for k, x in forms.items()}), self._draw
        )
        self._body = areas("wide-narrow", self._pages, card(*self._drawing.widgets))
        parts = [self._message, self._empty, self._body]
        return [Bar(self._analysis), *parts] if self._is_alone else parts

    def _refresh(self, changed: set[str]) -> None:
        analysis, run = self._analysis, self._analysis.run
        self._message.say()
        reveal(self._body, run)
        reveal(self._empty, not run)
        if run is None:
            return
        offer(self._strata, [("none", ""), "design", *table_of(run.fit.data).covariate_columns])
        offer(self._profiled, [("every estimate", ""), *profiled_names(run.fit)])
        self._restore()
        for button in self._buttons:
            button.disabled = bool(analysis.task)
        (ended, outcome), wald = analysis.ended, _asymptotic(run.fit)
        for task, (message, table) in self._outputs.items():
            message.say(fault=outcome.fault * (ended == task))
            if result := run.result(task):
                table.show(result)
            else:
                table.show(paragraph(_MEANWHILE, "hint"), wald)
        self._draw()

    def _draw(self) -> None:
        run, task = self._analysis.run, [*_PLOTS, "robust"][self._pages.selected_index]
        if run is None:
            return
        self._drawing.figure.file_name = f"run-{run.number}-{task}"
        if result := run.result(task):
            self._drawing.draw(_PLOTS[task], result)
        elif task == "robust":
            self._robust.say(hint="Working…")
            self._worker.start(partial(run.fit.with_information, "sandwich"), self._show_robust)
        else:
            self._drawing.draw(sk.plots.intervals, {"Wald": run.fit})
        self._bars.layout.min_height = f"{80 + 18 * run.criteria.estimated}px"
        self._precision.draw(_precision, run.fit)

    def _show_robust(self, outcome: Outcome) -> None:
        if (robust := outcome.value) is None:
            self._robust.tell(outcome)
        elif (run := self._analysis.run) and robust.model is run.fit.model:
            self._robust.show(_asymptotic(robust))
            self._drawing.draw(sk.plots.intervals, {"Wald": run.fit, "robust": robust})

    def _resample(self) -> None:
        run, method, strata = self._analysis.run, self._method.value, self._strata.value or None
        checkpoint = self._analysis.checkpoint_for(run, method, strata) if run else None
        count = self._refits.value

        def work(fit: sk.Fit) -> sk.Bootstrap:
            return sk.bootstrap(fit, method, count, strata, seed=fit.seed, checkpoint=checkpoint)

        self._analysis.start_on_run("bootstrap", work, strata=strata)

    def _sample(self) -> None:
        draws = self._draws.value
        self._analysis.start_on_run(
            "posterior", lambda fit: sk.posterior(fit.model, fit.data, draws=draws, seed=fit.seed)
        )

    def _profile(self) -> None:
        name = self._profiled.value or None
        self._analysis.start_on_run("profile", lambda fit: sk.profile(fit, name, seed=fit.seed))

    def _influence(self) -> None:
        exact = self._exact.value
        self._analysis.start_on_run(
            "influence", lambda fit: sk.influence(fit, exact, seed=fit.seed)
        )


def _asymptotic(fit: sk.Fit) -> Any:
    wald = fit.table()[["estimate", "se", "lower", "upper"]].rename_axis("")
    return wald.set_axis(["Estimate", "SE", "2.5 %", "97.5 %"], axis=1)


def _precision(fit: sk.Fit) -> Any:
    errors = fit.table()["rse"].dropna()
    plot = panel("Asymptotic RSE (%)", "", {})
    source = {"place": list(range(len(errors))), "rse": errors.to_numpy()}
    bars = plot.hbar("place", 0.6, "rse", source=ColumnDataSource(source), color=BLUE, alpha=0.6)
    hover(plot, bars, {"rse{0.0}": "RSE %"})
    name_ticks(plot, "y", list(errors.index))
    plot.x_range.start = 0
    return arrange([plot], 1, 80 + 26 * len(errors), {})
