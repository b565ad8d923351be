"""The diagnostic plots, one at a time, with one subject selected in them all."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import ipywidgets as w

import saemkit as sk
from saemkit import plots
from saemkit.data._dataset import table_of
from saemkit.model._model import specification_of
from saemkit.results._fit import HIGH_SHRINKAGE
from saemkit_widgets.controls._drawing import Drawing
from saemkit_widgets.controls._figure import selectable
from saemkit_widgets.controls._panel import NO_FIT, Panel
from saemkit_widgets.controls._parts import (
    Text,
    areas,
    card,
    choice,
    offer,
    reveal,
    row,
    styled,
    tick,
)
from saemkit_widgets.forms._subject import SubjectView

_PAGE = 12
_SOURCES = [("modes", "mode"), ("conditional means", "mean"), ("conditional draws", "samples")]
_RESIDUALS = [
    ("CWRES, IWRES and npde", "cwres iwres npde"),
    ("PWRES, IWRES and npde", "pwres iwres npde"),
]
_RESIDUALS += [(x, x.lower()) for x in ("CWRES", "IWRES", "PWRES", "npde")]
_PERCENTILES = [(f"{low:g}, 50, {100 - low:g}", low) for low in (5, 2.5, 10, 25)]
_BINNING = [("equal counts", "equal"), ("equal widths", "width"), ("clusters", "optimal")]
_CORRECTIONS = [("ratio", ""), ("logarithm", "log"), ("difference", "difference")]
_OF_CORRECTIONS = ("variability_corrected", "scale", "lower_bound")
_OF_POINTS = ("output", "by", "strata")


class _Plot(NamedTuple):
    draw: Callable[..., Any]
    options: tuple[str, ...] = ()  # Its arguments that have a field.


def _predictions(fit: sk.Fit, log_y: bool = False, **options: Any) -> Any:
    return plots.observed_vs_predicted(fit, log_x=log_y, log_y=log_y, **options)


_PLOTS = {
    "Predictions": _Plot(_predictions, (*_OF_POINTS, "log_y")),
    "Individuals": _Plot(plots.individual_fits, ("output", "subjects", "log_y")),
    "Residuals": _Plot(plots.residual_scatter, ("kinds", *_OF_POINTS, "time_after_dose")),
    "Residuals' shapes": _Plot(plots.residual_distribution, ("kinds", *_OF_POINTS)),
    "npde": _Plot(plots.npde, (*_OF_POINTS, "time_after_dose")),
    "VPC": _Plot(
        plots.vpc,
        (
            *("output", "strata", "more strata", "x", "bins", "method", "percentiles"),
            *("prediction_corrected", *_OF_CORRECTIONS, "time_after_dose", "log_y"),
        ),
    ),
    "Outcomes": _Plot(plots.outcomes, ("output", "by")),
    "Random effects": _Plot(plots.random_effects, ("individual",)),
    "Correlations": _Plot(plots.correlations, ("individual", "by")),
    "Covariates": _Plot(partial(plots.covariates, effects=True), ("individual",)),
    "Parameters": _Plot(plots.distributions),
    "Convergence": _Plot(plots.convergence),
    "Likelihood": _Plot(plots.likelihood),
}


class DiagnosticsPanel(Panel):
    """The diagnostic plots of a fit, which share the selected subject.

    It takes the same arguments as `Workbench`.

    Examples:
        >>> panel = saemkit_widgets.DiagnosticsPanel(fit)
    """

    _watched = ("source", "runs", "number", "subject")

    def _build(self) -> list[Any]:
        self._drawing, self._empty = Drawing(), Text(NO_FIT, "empty")
        self._fields = {
            "kinds": choice("Residuals", _RESIDUALS),
            "individual": choice("Show"),
            "output": choice("Output"),
            "subjects": choice("Subjects"),
            "by": choice("Colour by"),
            "strata": choice("Strata"),
            "more strata": choice("And by"),
            "x": choice("Against"),
            "bins": choice("Bins", [("automatic", 0), *((str(k), k) for k in range(1, 101))]),
            "method": choice("Binned by", _BINNING),
            "percentiles": choice("Percentiles", _PERCENTILES),
            "prediction_corrected": tick("Prediction-corrected"),
            "variability_corrected": tick("Variability too"),
            "scale": choice("By the", _CORRECTIONS),
            "lower_bound": styled(w.FloatText(description="Lower bound"), "short"),
            "time_after_dose": tick("Time after dose"),
            "log_y": tick("Log axis"),
        }
        for name, widget in self._fields.items():
            self._keep(f"diagnostics {name}", widget, self._draw)
        self._plot = w.ToggleButtons(options=list(_PLOTS), description="Plot")
        self._keep("diagnostics plot", styled(self._plot, "chips", "bare"), self._draw)
        self._on(self._drawing.figure, lambda x: self._analysis.change(subject=x), "subject")
        figure = card(self._plot, row(*self._fields.values()), *self._drawing.widgets)
        self._body = areas("main-side", figure, self._part(SubjectView))
        return [self._message, self._empty, self._body]

    def _refresh(self, changed: set[str]) -> None:
        self._message.say()
        reveal(self._body, fit := self.fit)
        reveal(self._empty, not fit)
        if fit is None:
            return
        labels, own = [str(x) for x in fit.data.subjects], self._fields
        spans = ((k, labels[k : k + _PAGE]) for k in range(0, len(labels), _PAGE))
        offer(own["subjects"], [(f"{page[0]} to {page[-1]}", k) for k, page in spans])
        roles = [fit.data.roles.get(x) for x in ("id", "time", "dv")]
        for name in "by", "strata", "more strata":
            offer(
                own[name],
                [
                    ("none", ""),
                    *fit.model.latent,
                    *(x for x in table_of(fit.data).columns if x not in roles),
                ],
            )
        table = table_of(fit.data)
        numbers = (x for x in table.columns_without_role if not table.levels(x))
        offer(own["x"], [("time", ""), ("prediction", "pred"), *numbers])
        offer(self._plot, _plots_for(fit.model))
        offer(own["output"], [*fit.model.outputs, ("all", "")])
        automatic = "draws: shrinkage is high" if _is_shrunk(fit) else "modes: shrinkage is low"
        offer(own["individual"], [(automatic, ""), *_SOURCES])
        self._restore()
        self._drawing.figure.subject = self._analysis.subject
        self._draw()

    def _draw(self) -> None:
        if (fit := self.fit) is None:
            return
        plot, own = _PLOTS[self._plot.value], self._fields
        lacking: dict[str, Any] = {
            "output": len(fit.model.outputs) == 1,
            "time_after_dose": "amt" not in fit.data.roles
            or ("x" in plot.options and own["x"].value),
            "more strata": not own["strata"].value,
        }
        outputs = [
            x for x in specification_of(fit.model).outputs if own["output"].value in ("", x.name)
        ]
        if plot.draw is plots.vpc and not any(x.error for x in outputs):
            lacking |= dict.fromkeys(["percentiles", "prediction_corrected", "log_y"], True)
        if plot.draw is plots.vpc and all(x.event for x in outputs):
            lacking |= dict.fromkeys(["x", "bins", "method", "time_after_dose"], True)
        is_corrected = own["prediction_corrected"].value and not lacking.get("prediction_corrected")
        lacking |= dict.fromkeys(_OF_CORRECTIONS, not is_corrected)
        lacking["lower_bound"] |= own["scale"].value == "difference"
        names = [x for x in plot.options if not lacking.get(x)]
        for name, widget in self._fields.items():
            reveal(widget, name in names)
        options = {x: _argument(fit, x, self._fields[x].value) for x in names}
        if second := options.pop("more strata", ""):
            options["strata"] = [options["strata"], second]
        self._drawing.figure.file_name = f"run-{self._analysis.number}-{self._plot.value.lower()}"
        self._drawing.draw(_figure, plot.draw, fit, **{k: x for k, x in options.items() if x})


def _plots_for(model: sk.Model) -> list[str]:
    """Those that some output has. Where none is a measurement, the VPC says most."""
    outputs = specification_of(model).outputs
    lacking = ["Predictions", "Individuals"] * (not any(x.is_predicted for x in outputs))
    lacking += ["Outcomes"] * (not any(x.family and x.family.is_discrete for x in outputs))
    if not any(x.can_be_drawn for x in outputs):
        lacking += ["Residuals", "Residuals' shapes", "npde", "VPC"]
    if not specification_of(model).random:
        lacking += ["Random effects", "Correlations", "Covariates", "Parameters"]
    names = [name for name in _PLOTS if name not in lacking]
    return names if any(x.error for x in outputs) else sorted(names, key=lambda x: x != "VPC")


def _is_shrunk(fit: sk.Fit) -> bool:
    return bool((fit.shrinkage > HIGH_SHRINKAGE).any())


def _argument(fit: sk.Fit, name: str, value: Any) -> Any:
    """From what its field holds."""
    match name:
        case "kinds":
            return value.split()
        case "subjects":
            return fit.data.subjects[value : value + _PAGE].tolist()
        case "percentiles":
            return value, 50, 100 - value
        case "individual":
            return value or ("samples" if _is_shrunk(fit) else "mode")
    return value


def _figure(draw: Callable[..., Any], fit: sk.Fit, **options: Any) -> Any:
    return selectable(draw(fit, **options))
