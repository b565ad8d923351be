"""A model and its settings as the forms hold them: text that may not yet make sense."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from string import ascii_uppercase
from typing import Any

import saemkit as sk
from saemkit._errors import first_few
from saemkit.data._cells import as_number
from saemkit.data._roles import find_column
from saemkit.model._documents import DISTRIBUTIONS
from saemkit.model._model import changed, specification_of
from saemkit.model._outline import Outline, outline
from saemkit.model._residual import TERM_PREFIX
from saemkit.model.language._spelling import is_slip
from saemkit_widgets.state._fields import literal_in
from saemkit_widgets.state.drafts._priors import prior_texts, read_priors


@dataclass(frozen=True)
class ParameterDraft:
    """A parameter. One that is not `declared` gives way to a column of the same name."""

    distribution: str = "LogNormal"
    initial: str = ""
    fixed: bool = False
    iiv: bool = True
    iov: bool = False
    covariates: str = ""
    bounds: str = "0, 1"
    declared: bool = False

    @classmethod
    def of(cls, parameter: Any) -> "ParameterDraft":
        return cls(
            type(parameter).__name__,
            as_text(parameter.initial),
            bool(parameter.fixed),
            bool(parameter.iiv),
            bool(parameter.iov),
            ", ".join(parameter.covariates),
            ", ".join(map(as_text, getattr(parameter, "bounds", (0, 1)))),
            declared=True,
        )

    def parameter(self, name: str) -> Any:
        initial = number_in(self.initial, f"The initial value of {name}", needed=self.fixed)
        fields: dict[str, Any] = {"iiv": self.iiv, "iov": self.iov, "fixed": self.fixed}
        fields["covariates"] = items_in(self.covariates)
        if self.distribution == "LogitNormal":
            fields["bounds"] = [number_in(x, f"A bound of {name}") for x in items_in(self.bounds)]
        return DISTRIBUTIONS[self.distribution](initial, **fields)


@dataclass(frozen=True)
class Draft:
    """What no longer applies is kept, so that it returns with the name that it belongs to."""

    equations: str
    rows: Mapping[str, ParameterDraft] = field(default_factory=dict)
    errors: Mapping[str, str] = field(default_factory=dict)
    blocks: Mapping[str, str] = field(default_factory=dict)  # A letter for each that is correlated.
    blocks_iov: Mapping[str, str] = field(default_factory=dict)
    values: Mapping[str, str] = field(default_factory=dict)  # Of the other estimates.
    held: Mapping[str, bool] = field(default_factory=dict)
    solver: Mapping[str, Any] = field(default_factory=lambda: asdict(sk.Solver()))
    columns: Sequence[str] = ()  # Names that must come from the data, even if those lack them.
    categories: Mapping[str, str] = field(default_factory=dict)  # Of each ordinal output.
    latent: Mapping[str, int] = field(default_factory=dict)
    variance_by: Mapping[str, list[str]] = field(default_factory=dict)  # A column, then its levels.
    ranges: Mapping[str, str] = field(default_factory=dict)  # The bounds of estimates.
    priors: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, model: sk.Model) -> "Draft":
        blocks = [
            {
                name: letter
                for letter, block in zip(ascii_uppercase, x, strict=False)
                for name in block
            }
            for x in (model.correlated, model.correlated_iov)
        ]
        return cls(
            model.equations,
            {name: ParameterDraft.of(parameter) for name, parameter in model.parameters.items()},
            {x.name: x.error for x in specification_of(model).outputs if x.error},
            blocks[0],
            blocks[1],
            {name: as_text(value) for name, value in specification_of(model).values.items()},
            dict.fromkeys(sorted(specification_of(model).held), True),
            asdict(model.solver),
            sorted(
                {x.name for x in specification_of(model).inputs}
                - {*model.parameters, *model.latent, *specification_of(model).error_terms}
            ),
            {name: ", ".join(map(as_text, x)) for name, x in model.categories.items()},
            model.latent,
            {name: [column, *levels] for name, (column, levels) in model.variance_by.items()},
            {
                name: ", ".join(as_text(x) if math.isfinite(x) else "" for x in ends).strip()
                for name, ends in model.bounds.items()
            },
            prior_texts(model.priors),
        )

    def with_entry(self, table: str, name: str, value: Any) -> "Draft":
        changes: dict[str, Any] = {table: {**getattr(self, table), name: value}}
        return replace(self, **changes)

    def with_structure(self, model: sk.Model) -> "Draft":
        """Other equations. A parameter that remains keeps all that has been said of it."""
        new = Draft.of(model)
        rows = {name: self.rows.get(name, row) for name, row in new.rows.items()}
        errors, values, held = dict(self.errors), dict(self.values), dict(self.held)
        # The concentration is y while it is the only output, and cp beside a response.
        old, own = ("y", "cp") if "cp" in new.errors else ("cp", "y")
        if old in errors and own in new.errors:
            errors[own] = errors.pop(old)
            values, held = (_with_terms_of(own, x) for x in (self.values, self.held))
        return replace(
            self,
            equations=new.equations,
            rows=rows | dict(self.rows),
            errors={**new.errors, **errors},
            values=values,
            held=held,
            columns=new.columns,
            categories=new.categories,
        )

    def with_initial(self, values: Mapping[str, float]) -> "Draft":
        """To four digits. What is fixed stays as it is."""
        draft = self
        for name, value in values.items():
            text, row = f"{value:.4g}", self.rows.get(name)
            if row and not row.fixed:
                draft = draft.with_entry("rows", name, replace(row, initial=text, declared=True))
        return draft

    def outline(self) -> Outline:
        return outline(self.equations, self.errors, [k for k, x in self.rows.items() if x.declared])

    def parameters(self, names: Collection[str], columns: list[str]) -> dict[str, ParameterDraft]:
        """Those of the names that are not columns, in the order in which they were first seen."""
        rows = {
            name: self.rows.get(name, ParameterDraft())
            for name in [*self.rows, *names]
            if name in names and name not in self.latent
        }
        columns = [*columns, *self.columns]
        return {k: x for k, x in rows.items() if x.declared or not find_column(k, columns)}

    def structure(
        self,
        rows: Mapping[str, ParameterDraft],
        errors: Mapping[str, str],
        ordinal: Collection[str],
    ) -> sk.Model:
        """The model without the values of its other estimates."""
        if not rows:
            raise sk.ModelError("The equations have no parameter. Use a name that is not a column.")
        kinds = set(errors.values())
        return sk.Model(
            self.equations,
            {name: row.parameter(name) for name, row in rows.items()},
            kinds.pop() if len(kinds) == 1 else errors,
            _blocks(self.blocks, [name for name, row in rows.items() if row.iiv]),
            correlated_iov=_blocks(self.blocks_iov, [name for name, x in rows.items() if x.iov]),
            solver=sk.Solver(**self.solver),
            categories={
                name: [number_in(x, f"A category of {name}") for x in items_in(text)]
                for name, text in self.categories.items()
                if name in ordinal and text.strip()
            },
            latent=self.latent,
            variance_by={
                name: (x[0], x[1:])
                for name, x in self.variance_by.items()
                if x and name in rows and rows[name].iiv
            },
        )

    def other_estimates(self, structure: sk.Model) -> list[str]:
        known = specification_of(structure)
        names = [*known.spellings.values(), *filter(known.spelling, self.values)]
        names = [str(known.spelling(name)) for name in names]
        return [name for name in dict.fromkeys(names) if name not in structure.parameters]

    def model(self, structure: sk.Model) -> sk.Model:
        values = {
            name: number_in(self.values.get(name, ""), name, self.held.get(name, False))
            for name in self.other_estimates(structure)
        }
        given = {name: value for name, value in values.items() if value is not None}
        exists = specification_of(structure).spelling
        return changed(
            structure,
            initial={k: x for k, x in given.items() if not self.held.get(k)},
            fixed={k: x for k, x in given.items() if self.held.get(k)},
            bounds={k: _ends(k, x) for k, x in self.ranges.items() if x.strip() and exists(k)},
            priors=read_priors(self.priors, exists),
        )


def _ends(name: str, text: str) -> list[float | None]:
    if text.count(",") != 1:
        raise sk.SaemkitError(
            f"The bounds of {name} need one comma, as in 0.5, 3 or in 0.5, alone."
        )
    return [number_in(x, f"A bound of {name}", needed=False) for x in text.split(",")]


def _with_terms_of(output: str, entries: Mapping[str, Any]) -> dict[str, Any]:
    """Error terms carry their output's name only where there are several outputs."""
    suffix = "" if output == "y" else f"({output})"
    pattern = rf"^({TERM_PREFIX}\w*)(\(cp\))?$"
    return {re.sub(pattern, rf"\1{suffix}", name): x for name, x in entries.items()}


def doubtful_names(
    rows: Mapping[str, ParameterDraft], found: Outline, columns: list[str]
) -> dict[str, str]:
    """The parameters that nobody has declared and that look like slips, each with the reason."""
    doubts = {}
    for name in (name for name, row in rows.items() if not row.declared):
        # Parameters come in families, such as kin and kint, so short ones are passed over.
        parameters = [x for x in rows if min(len(x), len(name)) > 4 or _same_letters(x, name)]
        others = [*found.assigned, *columns, "t", "pi", *parameters]
        if alike := [other for other in others if is_slip(name, other)]:
            doubts[name] = f"Did you mean {alike[0]}?"
        elif found.unused:
            doubts[name] = f"Did you mean {first_few(found.unused)}, which nothing uses?"
        elif name == "e":
            doubts[name] = "For the constant, write exp(...)."
    return doubts


def _same_letters(name: str, other: str) -> bool:
    return sorted(name.casefold()) == sorted(other.casefold())


def as_text(value: Any) -> str:
    """Every digit, so that the form changes nothing by showing it."""
    return "" if value is None else repr(float(value)).removesuffix(".0")


def number_in(text: str, label: str, needed: bool = True) -> Any:
    if not text.strip() and not needed:
        return None
    if (value := as_number(text)) != value:
        shown = f"not {text!r}" if text.strip() else "and is empty"
        raise sk.SaemkitError(f"{label} must be a number such as 0.5 or 2e-3, {shown}.")
    return value


def tuning_of(settings: sk.Settings, seed: int) -> dict[str, str]:
    return {name: str(value) for name, value in {"seed": seed, **asdict(settings)}.items()}


def read_tuning(tuning: Mapping[str, str]) -> tuple[sk.Settings, int]:
    values = {name: literal_in(text) for name, text in tuning.items()}
    if not isinstance(seed := values.pop("seed"), int) or seed < 0:
        raise sk.SaemkitError(f"The seed must be a whole number from 0, not {seed!r}.")
    return sk.Settings(**values), seed


def items_in(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text):
        depth += (token == "(") - (token == ")")
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items if item.strip()]


def _blocks(letters: Mapping[str, str], varying: list[str]) -> list[list[str]]:
    groups = (
        [name for name, own in letters.items() if own == letter and name in varying]
        for letter in sorted(set(letters.values()) - {""})
    )
    return [group for group in groups if len(group) > 1]
