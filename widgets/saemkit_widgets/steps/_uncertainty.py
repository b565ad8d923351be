"""Step 6: how sure the estimates are, by a bootstrap or by the posterior."""

from functools import partial
from typing import Any

import ipywidgets as w

import saemkit as sk
from saemkit.data._dataset import table_of
from saemkit.inference.bootstrap._resampling import METHODS
from saemkit_widgets.controls._bar import Bar
from saemkit_widgets.controls._figure import Figure, packed
from saemkit_widgets.controls._panel import STALE, Panel
from saemkit_widgets.controls._parts import Text, choice, heading, offer, reveal, row, stack
from saemkit_widgets.state._analysis import FORM
from saemkit_widgets.state._worker import Outcome, Worker

_PLOTS = {"bootstrap": sk.plots.bootstrap, "posterior": sk.plots.densities}


def _count(label: str, value: int) -> Any:
    return w.IntText(value, description=label, layout={"width": "190px"})


class UncertaintyPanel(Panel):
    """Runs a fit's bootstrap and posterior. It gives `bootstrap` and `posterior` once they end.

    It takes the same arguments as `Workbench`.

    Examples:
        >>> saemkit_widgets.UncertaintyPanel(fit).bootstrap is None
        True
    """

    _watched = (*FORM, "runs", "number", "task", "ended")

    @property
    def bootstrap(self) -> sk.Bootstrap | None:
        """That of the run in view, or None."""
        return getattr(self._analysis.run, "bootstrap", None)

    @property
    def posterior(self) -> sk.Posterior | None:
        """That of the run in view, or None."""
        return getattr(self._analysis.run, "posterior", None)

    def _build(self) -> list[Any]:
        self._worker, self._shown = Worker(), dict[str, Any]()
        self._method = choice("Method", METHODS, "170px")
        self._strata = choice("Strata", width="170px")
        self._refits, self._draws = _count("Refits", 999), _count("Draws per chain", 1000)
        self._buttons = [
            self._button("Run the bootstrap", self._resample),
            self._button("Sample the posterior", self._sample),
        ]
        self._outputs = {task: (Text(), Text(), Figure()) for task in _PLOTS}
        self._body = stack(
            heading("Bootstrap"),
            row(self._method, self._strata, self._refits, self._buttons[0]),
            *self._outputs["bootstrap"],
            heading("Posterior"),
            row(self._draws, self._buttons[1], Text("With vague priors.", "hint")),
            *self._outputs["posterior"],
        )
        return [*[Bar(self._analysis)] * self._is_alone, self._message, self._body]

    def _refresh(self, changed: set[str]) -> None:
        analysis, fit = self._analysis, self.fit
        self._message.say(caution=STALE * analysis.is_stale, hint="Fit a model first." * (not fit))
        reveal(self._body, fit)
        if fit is None:
            return
        offer(self._strata, [("none", ""), "design", *table_of(fit.data).covariate_columns])
        for button in self._buttons:
            button.disabled = bool(analysis.task)
        for task, (message, table, figure) in self._outputs.items():
            ended, outcome = analysis.ended
            message.say(fault=outcome.fault * (ended == task))
            if (result := getattr(self, task)) is not self._shown.get(task):
                self._shown[task], figure.item = result, ""
                table.show(result)
                if result is not None:
                    self._worker.start(
                        partial(_figure, task, result), partial(self._draw, task, result), key=task
                    )

    def _draw(self, task: str, result: Any, outcome: Outcome) -> None:
        if result is self._shown[task]:
            message, _, figure = self._outputs[task]
            message.tell(outcome)
            figure.item = outcome.value or ""

    def _resample(self) -> None:
        options = self._method.value, self._refits.value, self._strata.value or None
        self._analysis.start_on_run(
            "bootstrap", lambda fit: sk.bootstrap(fit, *options, seed=fit.seed), strata=options[2]
        )

    def _sample(self) -> None:
        draws = self._draws.value
        self._analysis.start_on_run(
            "posterior", lambda fit: sk.posterior(fit.model, fit.data, draws=draws, seed=fit.seed)
        )


def _figure(task: str, result: Any) -> str:
    return packed(_PLOTS[task](result))  # type: ignore[operator]
