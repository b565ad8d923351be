"""What changed from one run to the next, in words."""

from dataclasses import asdict
from typing import Any

from saemkit._errors import first_few
from saemkit.model._model import specification_of
from saemkit.results._result import values_of
from saemkit_widgets.state._fields import SETTINGS, setting_text
from saemkit_widgets.state._run import Run
from saemkit_widgets.state._source import labelled_as
from saemkit_widgets.state._structure import structure_of
from saemkit_widgets.state.drafts._draft import as_text


def changes(parent: Run | None, run: Run) -> str:
    if parent is None:
        return f"Started, on {run.source.name}"
    old, new = parent.fit.model, run.fit.model
    structure = structure_of(new.equations)
    found = [structure.words if structure else "equations edited"] * (
        old.equations != new.equations
    )
    if parent.source.content != run.source.content:
        found.append(f"data from {run.source.name}")
    elif labelled_as(parent.fit.data, run.fit.data) != run.fit.data:
        found.append(f"data read another way ({len(run.fit.data.observations)} observations)")
    found += [f"added {name}" for name in new.parameters if name not in old.parameters]
    found += [f"removed {name}" for name in old.parameters if name not in new.parameters]
    before, after = _facts(parent), _facts(run)
    found += [
        f"{name}: {before[name]} → {x}" for name, x in after.items() if before.get(name, x) != x
    ]
    shared = [name for name in values_of(run.fit) if name in values_of(parent.fit)]
    if moved := [
        x for x in shared if old.initial.get(x) != new.initial.get(x) and x not in new.fixed
    ]:
        found.append(f"initial {', '.join(moved)}")
    return "; ".join(found) or "nothing"


def _facts(run: Run) -> dict[str, Any]:
    model, facts = run.fit.model, dict[str, Any]()
    for name, x in model.parameters.items():
        facts[name] = type(x).__name__ + str(getattr(x, "bounds", ""))
        facts[f"{name} between subjects"] = "varies" if x.iiv else "constant"
        facts[f"{name} between occasions"] = "varies" if x.iov else "constant"
        facts[f"covariates of {name}"] = ", ".join(x.covariates) or "none"
    for label, blocks in (
        ("correlated", model.correlated),
        ("correlated between occasions", model.correlated_iov),
    ):
        facts[label] = ", ".join(map("+".join, blocks)) or "none"
    facts["fixed"] = ", ".join(f"{k} = {as_text(x)}" for k, x in model.fixed.items()) or "none"
    facts["error"] = (
        ", ".join(x.error for x in specification_of(model).outputs if x.error) or "none"
    )
    facts["categories"] = ", ".join(run.draft.categories.values()) or "as in the data"
    facts["latent classes"] = next(iter(model.latent.values()), "none")
    groups = (f"{name} by {column}" for name, (column, _) in model.variance_by.items())
    facts["variances"] = ", ".join(groups) or "common"
    bounds = (f"{name} {low:g} to {high:g}" for name, (low, high) in model.bounds.items())
    facts["bounds"] = ", ".join(bounds) or "none"
    priors = specification_of(model).penalty.descriptions()
    facts["priors"] = first_few([f"{name} ({x})" for name, x in priors.items()], 3) or "none"
    facts |= {f"solver {name}": value for name, value in asdict(model.solver).items()}
    return facts | {
        SETTINGS[k].label: setting_text(k, x) or "automatic" for k, x in run.tuning.items()
    }
