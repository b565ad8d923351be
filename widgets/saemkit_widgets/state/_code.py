"""Python that does what the forms did. Users' text enters it only through `repr`."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

import saemkit as sk
from saemkit.model._model import specification_of
from saemkit.results._posterior import chains_of
from saemkit_widgets.state._run import Run
from saemkit_widgets.state._source import Source

_WIDEST = 88  # Characters in a line of exported code.


def script(source: Source, model: sk.Model, settings: sk.Settings, seed: int) -> str:
    data = (
        f"data = sk.datasets.{source.example}()"
        if source.example
        else _data(source, source.path or source.file_name)
    )
    data = (
        "# The data file must be in the working folder.\n"
        * (not source.example and not source.path)
        + data
    )
    return "\n".join(
        ["import saemkit as sk\n", data, _model(model), _fit(settings, seed), "print(fit)\n"]
    )


def notebook(run: Run) -> str:
    """It reads the copy of the data that is written beside it."""
    import nbformat  # Slow to import.

    fit, new = run.fit, nbformat.v4
    cells = [f"import saemkit as sk\n\n{_data(run.source, run.source.file_name)}\ndata"]
    cells += [f"{_model(fit.model)}\nmodel", f"{_fit(fit.settings, fit.seed)}\nfit"]
    cells += [f"sk.plots.{name}(fit)" for name in usual_plots(fit.model)]
    if x := run.bootstrap:
        arguments = f"fit, {x.method!r}, {len(x.samples)}, {run.strata!r}, seed={x.seed}"
        cells.append(f"bootstrap = sk.bootstrap({arguments})\nbootstrap")
    if run.posterior:
        draws = chains_of(run.posterior).shape[1]
        cells.append(
            f"posterior = sk.posterior(model, data, draws={draws}, seed={fit.seed})\nposterior"
        )
    if x := run.result("profile"):
        cells.append(
            f"profile = sk.profile(fit, {list(x.table().index)!r}, seed={x.seed})\nprofile"
        )
    if x := run.result("influence"):
        exact = bool(x.table()["refitted"].any())
        cells.append(f"influence = sk.influence(fit, {exact}, seed={x.seed})\ninfluence")
    title = f"# Run {run.number}\n\nWith saemkit {sk.__version__}, this gives the same estimates."
    written = new.new_notebook(
        cells=[new.new_markdown_cell(title), *map(new.new_code_cell, cells)],
        metadata={
            "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}
        },
    )
    return str(nbformat.writes(written))


def usual_plots(model: sk.Model) -> list[str]:
    """Those of `sk.plots` that its outputs have. The first shows best how it fits."""
    outputs = specification_of(model).outputs
    if any(x.is_predicted for x in outputs):
        return ["observed_vs_predicted", "individual_fits", "residual_scatter", "vpc"]
    return ["vpc", "npde"] if any(x.can_be_drawn for x in outputs) else ["convergence"]


def _data(source: Source, path: str) -> str:
    arguments = {name: repr(value) for name, value in source.arguments.items() if value != {}}
    return _call("data = sk.read_data", [repr(path)], arguments)


def _model(model: sk.Model) -> str:
    text = model.equations
    block = '"""\n' + "".join(f"    {line}\n" for line in text.split("\n")) + '    """'
    is_plain = text.replace("\n", "").isprintable() and not ("\\" in text or '"""' in text)
    parameters = "".join(f"        {name!r}: {_made(x)},\n" for name, x in model.parameters.items())
    arguments = {"parameters": f"{{\n{parameters}    }}", "error": repr(model.error)}
    for name in "correlated", "correlated_iov", "initial", "fixed", "categories":
        if value := specification_of(model).arguments().get(name):
            arguments[name] = repr(list(value) if isinstance(value, tuple) else value)
    bounds = {k: tuple(x if np.isfinite(x) else None for x in v) for k, v in model.bounds.items()}
    extras = {"latent": model.latent, "variance_by": model.variance_by, "bounds": bounds}
    arguments |= {name: repr(value) for name, value in extras.items() if value}
    if priors := [f"{key!r}: sk.priors.{prior!r}" for key, prior in model.priors.items()]:
        arguments["priors"] = f"{{{', '.join(priors)}}}"
    if model.solver != sk.Solver():
        arguments["solver"] = _made(model.solver)
    return _call("model = sk.Model", [block if is_plain else repr(text)], arguments)


def _fit(settings: sk.Settings, seed: int) -> str:
    tuned = {} if settings == sk.Settings() else {"settings": _made(settings)}
    return _call("fit = sk.fit", ["model", "data"], {"seed": str(seed), **tuned})


def _made(value: Any) -> str:
    """A dataclass, with the fields that differ from their defaults."""
    own = {x.name: getattr(value, x.name) for x in fields(value)}
    own = {x.name: own[x.name] for x in fields(value) if own[x.name] != x.default}
    own = {name: x.item() if isinstance(x, np.generic) else x for name, x in own.items()}
    first = [repr(own.pop("initial"))] if "initial" in own else []
    named = (f"{k}={list(x) if k == 'covariates' else x!r}" for k, x in own.items())
    return f"sk.{type(value).__name__}({', '.join([*first, *named])})"


def _call(start: str, positional: list[str], named: Mapping[str, str]) -> str:
    arguments = [*positional, *(f"{name}={code}" for name, code in named.items())]
    line = f"{start}({', '.join(arguments)})"
    if len(line) <= _WIDEST and "\n" not in line:
        return line
    return f"{start}(\n" + "".join(f"    {argument},\n" for argument in arguments) + ")"
