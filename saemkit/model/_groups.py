"""Variances between subjects that differ by the levels of a covariate."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from saemkit._arguments import is_finite_number
from saemkit._errors import ModelError, suggest
from saemkit.model._latent import Latent
from saemkit.model._parameters import Parameter


class Groups(NamedTuple):
    column: str
    levels: tuple[str, ...]


def checked_groups(
    given: Mapping[str, Any] | None, parameters: Mapping[str, Parameter], latent: Latent | None
) -> dict[str, Groups]:
    usage = 'variance_by gives a parameter a column and its levels, as in {"CL": ("SEX", [0, 1])}.'
    if not isinstance(given, Mapping | None):
        raise ModelError(usage)
    found = {}
    for name, entry in (given or {}).items():
        match entry:
            case [str(column), [_, _, *_] as levels]:
                found[name] = Groups(column, _labels(levels))
            case _:
                raise ModelError(usage)
        if name not in parameters:
            raise ModelError(f"There is no parameter {name!r}. {suggest(name, parameters)}")
        if not parameters[name].iiv:
            raise ModelError(f"{name} has no random effect, so take it out of variance_by.")
        if latent and column == latent.name:
            raise ModelError(
                f"variance_by needs a column, and {column} is latent. Give each class its own "
                f"sk.random_effect(), as in {name} * exp(eta1 if {column} == 1 else eta2)."
            )
    return found


def _labels(levels: Sequence[Any]) -> tuple[str, ...]:
    labels = tuple(f"{x:.15g}" if is_finite_number(x) else str(x).strip() for x in levels)
    if len({x.replace(" ", "") for x in labels} - {""}) < len(labels):
        raise ModelError(f"The levels in variance_by must differ, and none be empty: {levels!r}.")
    return labels
