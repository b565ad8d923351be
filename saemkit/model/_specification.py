"""A model's checked parts, and what follows from them."""

import keyword
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

from saemkit._arguments import is_finite_number
from saemkit._errors import ModelError, suggest
from saemkit._limits import PARAMETERS, STATES
from saemkit.model._constraints import Bounds, check_fixed_blocks, checked_bounds
from saemkit.model._groups import Groups, checked_groups
from saemkit.model._latent import ClassNumber, Latent, check_shares, checked_latent
from saemkit.model._names import (
    COEFFICIENTS,
    COVARIANCES,
    SHARES,
    VARIANCES,
    RandomEffect,
    coefficient_name,
    level_in,
)
from saemkit.model._outputs import (
    Output,
    checked_categories,
    hazards_in,
    inputs_of,
    read_calls,
    read_outputs,
)
from saemkit.model._parameters import LogitNormal, LogNormal, Normal, Parameter, link_of
from saemkit.model._penalty import Penalty, priors_where
from saemkit.model._priors import Prior
from saemkit.model._residual import checked_error
from saemkit.model.dynamics._solver import LINEARISING, Solver, checked_solver
from saemkit.model.dynamics._system import System, read_system, refuse_last_dose, unused_names
from saemkit.model.families._calls import CALLS
from saemkit.model.language._parser import Parser, parse_expression
from saemkit.model.language._program import Input
from saemkit.model.language._source import equation_text
from saemkit.model.language._spelling import normal


class Specification:
    """What a Model holds. The rest of saemkit reads it, and nothing changes it once it is made."""

    equations: str
    parameters: dict[str, Parameter]
    error: str | dict[str, str]
    solver: Solver
    blocks: tuple[tuple[RandomEffect, ...], ...]
    values: dict[str, float]  # Of whatever is not a declared parameter's typical value.
    held: frozenset[str]  # Those of `_values` that are fixed.
    system: System
    outputs: list[Output]
    read: list[Input]  # By the outputs.
    categories: dict[str, tuple[float, ...]]  # Of those ordinal outputs for which they were given.
    assigned: tuple[str, ...]
    unused: dict[str, frozenset[Input]]  # Assignments and states, with the names that they read.
    latent: Latent | None
    groups: dict[str, Groups]  # By parameter.
    penalty: Penalty

    def __init__(
        self,
        equations: str | Callable[..., Any],
        parameters: Mapping[str, Parameter],
        error: str | Mapping[str, str],
        correlated: Iterable[Sequence[str]],
        correlated_iov: Iterable[Sequence[str]],
        initial: Mapping[str, float] | None,
        fixed: Mapping[str, float] | None,
        solver: Solver | str,
        categories: Mapping[str, Sequence[float]] | None,
        latent: Mapping[str, int] | None,
        variance_by: Mapping[str, Any] | None,
        bounds: Mapping[str, Any] | None,
        priors: Mapping[Any, Prior] | None,
    ) -> None:
        self.equations = equation_text(equations)
        self.parameters = _checked_parameters(parameters)
        self.error, self.solver = checked_error(error), checked_solver(solver)
        self.latent = checked_latent(latent, self.parameters)
        self.groups = checked_groups(variance_by, self.parameters, self.latent)
        parser = Parser(reserved={"t", *self.parameters, *(latent or ())}, families=CALLS)
        parser.read_statements(self.equations)
        states = sum(kind == "ddt" for kind, _ in parser.subscripts)
        if states > STATES or len(self.parameters) > PARAMETERS:
            raise ModelError(
                f"A model may have up to {STATES} states and {PARAMETERS} parameters. Simplify it."
            )
        calls = read_calls(parser)
        self.system = read_system(parser, hazards_in(calls))
        self.outputs = read_outputs(parser, calls, self.error)
        self.read = inputs_of(self.outputs)
        refuse_last_dose(self.read, self.states, "The outputs")
        if self.system.entries and self.solver.method in ("exact", *LINEARISING):
            raise ModelError(
                f"The solver {self.solver.method!r} cannot integrate a hazard. Use solver='auto'."
            )
        self.categories = checked_categories(categories, self.outputs)
        self.assigned = tuple(name for name in parser.scope if name.isidentifier())
        self.unused = unused_names(parser, self.system, self.read)
        self._check_that_parameters_are_used()
        self.blocks = self._checked_blocks(correlated, False)
        self.blocks += self._checked_blocks(correlated_iov, True)
        self.values, self.held = {}, frozenset()
        for values, hold in (initial, False), (fixed, True):
            for name, value in ({} if values is None else dict(values)).items():
                self._set(self.estimate_name(name), value, hold)
        for name, parameter in self.parameters.items():
            if parameter.initial is not None:
                link_of(parameter).check(name, parameter.initial)
        check_fixed_blocks(self.blocks, self.fixed)
        # Beside a variance that is fixed at 0, a covariance is no estimate.
        self.held -= {a.covariance(b) for a, b in self.pairs if not {a, b} <= set(self.random)}
        if self.latent:
            self._check_classes(self.latent)
        self._bounds = checked_bounds(bounds, self)
        self.penalty = Penalty(self, priors)

    @property
    def bounds(self) -> Bounds:
        """Of the estimates that are not fixed."""
        return {name: ends for name, ends in self._bounds.items() if name not in self.fixed}

    @property
    def shares(self) -> list[str]:
        return self.latent.shares if self.latent else []

    @property
    def reads_class(self) -> bool:
        """Whether the equations read the latent class, as well as any covariates."""
        return self.latent is not None and Input(self.latent.name) in self.inputs

    @property
    def extras(self) -> list[str]:
        """In words: what it has beyond one population whose estimates are all free or fixed."""
        found = {
            "latent classes": self.latent,
            "priors": self.penalty,
            "bounds": self.bounds,
            "variances by group": self.groups,
            "fixed covariances": any(name.startswith(COVARIANCES) for name in self.held),
        }
        return [name for name, has in found.items() if has]

    @property
    def states(self) -> tuple[str, ...]:
        return self.system.declared

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(output.name for output in self.outputs)

    @property
    def initial(self) -> dict[str, float]:
        """Every value that was given, fixed or not."""
        typical = {name: parameter.initial for name, parameter in self.parameters.items()}
        return {k: float(v) for k, v in typical.items() if v is not None} | self.values

    @property
    def fixed(self) -> dict[str, float]:
        held = self.held | {name for name, item in self.parameters.items() if item.fixed}
        return {name: value for name, value in self.initial.items() if name in held}

    @property
    def looks_back(self) -> bool:
        """Whether some output depends on a subject's row before, as an event does."""
        return any(output.distribution.previous for output in self.outputs)

    @property
    def is_plain(self) -> bool:
        """Whether its likelihood is a density of every observation, by a residual error."""
        return all(x.error and not x.distribution.conditioned for x in self.outputs)

    @property
    def is_markov(self) -> bool:
        return any(output.is_markov for output in self.outputs)

    @property
    def error_terms(self) -> list[str]:
        return [name for output in self.outputs for name in output.terms.values()]

    @property
    def inputs(self) -> list[Input]:
        """All that the equations read, but the states."""
        states = set(self.system.variables)
        inputs = dict.fromkeys([*self.read, *self.system.inputs()])
        return [item for item in inputs if item not in states]

    @cached_property
    def declared_effects(self) -> list[RandomEffect]:
        """Those between subjects, then those between occasions."""
        effects = (RandomEffect(name, x) for x in (False, True) for name in self.parameters)
        present = (x for x in effects if getattr(self.parameters[x.parameter], x.flag))
        return [part for x in present for part in self._by_group(x)]

    @cached_property
    def random(self) -> list[RandomEffect]:
        """Those whose variance is not fixed at 0, in the order of L's rows."""
        fixed = self.fixed
        return [effect for effect in self.declared_effects if fixed.get(effect.variance) != 0]

    @property
    def pairs(self) -> list[tuple[RandomEffect, RandomEffect]]:
        return [pair for block in self.blocks for pair in combinations(block, 2)]

    @property
    def by_phi(self) -> dict[str, Parameter]:
        """Parameters and error terms in the order of phi: those that have an eta first."""
        terms: dict[str, Parameter] = dict.fromkeys(self.error_terms, LogNormal(iiv=False))
        if self.latent:  # A share's entry is its odds against class 1.
            terms |= dict.fromkeys(self.shares, LogNormal(iiv=False))
            terms[self.latent.name] = ClassNumber(iiv=False)
        declared = self.parameters | terms | {x.entry: Normal() for x in self.random if x.group}
        first = [effect.entry for effect in self.random if not effect.within]
        return {name: declared[name] for name in [*first, *declared]}

    @property
    def effects(self) -> list[tuple[str, str]]:
        return [(name, text) for name, item in self.parameters.items() for text in item.covariates]

    @property
    def spellings(self) -> dict[str, str]:
        """The estimates' names, by their forms without spaces and in either order within cov()."""
        names, latent = [*self.parameters, *self.error_terms], self.latent
        for name, text in self.effects:
            levels = latent.levels if latent and text == latent.name else [None]
            names += [coefficient_name(name, text, level) for level in levels]
        names += self.shares
        names += [effect.variance for effect in self.declared_effects]
        spellings = {name.replace(" ", ""): name for name in names}
        for a, b in self.pairs:
            spellings[a.covariance(b)] = spellings[b.covariance(a)] = a.covariance(b)
        return spellings

    def estimates(self, coefficients: Sequence[str]) -> list[str]:
        """Their names, in the order of every table. The data decide which coefficients exist."""
        random = self.random
        spreads = [effect.variance for effect in self.declared_effects]
        spreads += [a.covariance(b) for a, b in self.pairs if a in random and b in random]
        spreads.sort(key=lambda name: name.startswith((VARIANCES[1], COVARIANCES[1])))
        return [*self.parameters, *coefficients, *self.shares, *spreads, *self.error_terms]

    def distribution_of(self, estimate: str) -> Parameter:
        """One that has the estimate's range."""
        if estimate in self.parameters:
            return self.parameters[estimate]
        if estimate.startswith(SHARES):
            return LogitNormal()
        return Normal() if estimate.startswith(COEFFICIENTS + COVARIANCES) else LogNormal()

    def arguments(self) -> dict[str, Any]:
        return {
            "equations": self.equations,
            "parameters": self.parameters,
            "error": self.error,
            "correlated": self.blocks_of(within=False),
            # Left out when empty, so that the digests in checkpoints do not depend on it.
            **({"correlated_iov": within} if (within := self.blocks_of(within=True)) else {}),
            **({"categories": self.categories} if self.categories else {}),
            **({"latent": dict([self.latent])} if self.latent else {}),
            **({"variance_by": self.groups} if self.groups else {}),
            "solver": self.solver,
            **self.values_where(bool),
        }

    def values_where(self, keep: Callable[[str], object]) -> dict[str, dict[Any, Any]]:
        """The arguments that name estimates, with these estimates alone."""
        values = {name: value for name, value in self.values.items() if keep(name)}
        fixed = {name: values.pop(name) for name in list(values) if name in self.held}
        bounds = {name: ends for name, ends in self._bounds.items() if keep(name)}
        return {
            "initial": values,
            "fixed": fixed,
            **({"bounds": bounds} if self._bounds else {}),
            **({"priors": priors_where(self.penalty.priors, keep)} if self.penalty else {}),
        }

    def blocks_of(self, within: bool) -> tuple[tuple[str, ...], ...]:
        return tuple(tuple(x.parameter for x in b) for b in self.blocks if b[0].within == within)

    def require_parameter(self, name: str) -> Parameter:
        if name not in self.parameters:
            raise ModelError(f"There is no parameter {name!r}. {suggest(name, self.parameters)}")
        return self.parameters[name]

    def spelling(self, given: str) -> str | None:
        observed = (x for x in self.effects if not self.latent or x[1] != self.latent.name)
        if any(level_in(given, *effect) for effect in observed):
            return given  # Only the data can say which levels there are.
        return self.spellings.get(given.replace(" ", ""))

    def estimate_name(self, given: str) -> str:
        if name := self.spelling(str(given)):
            return name
        hint = suggest(given, dict.fromkeys(self.spellings.values()))
        raise ModelError(f"The model has no estimate named {given!r}. {hint}")

    def _by_group(self, effect: RandomEffect) -> list[RandomEffect]:
        if effect.within or effect.parameter not in self.groups:
            return [effect]
        column, levels = self.groups[effect.parameter]
        return [effect._replace(group=f"{column}={level}") for level in levels]

    def _check_classes(self, latent: Latent) -> None:
        check_shares(latent, self.values, self.held)
        texts = (text for _, text in self.effects if latent.name in text)
        read = (x.name for text in texts for x in parse_expression(text, f"`{text}`").inputs)
        if not self.reads_class and latent.name not in read:
            raise ModelError(
                f"Nothing depends on {latent.name}, so its classes cannot be told apart. Make it "
                "a covariate of some parameter, or use it in the equations."
            )

    def _check_that_parameters_are_used(self) -> None:
        inputs = {item.name: item for item in self.inputs if item.name.isidentifier()}
        for name in self.parameters:
            if name in inputs:
                continue
            others = [other for other in inputs if other not in self.parameters]
            for other in others:
                if (hint := suggest(other, [name])).startswith("Did"):
                    raise ModelError(
                        f"{inputs[other].place}: {other!r} is not a parameter, and the parameter "
                        f"{name} is not used. {hint}"
                    )
            raise ModelError(
                f"The prediction does not depend on the parameter {name}. Use it, or remove it. "
                f"The other names in use are: {', '.join(others) or 'none'}."
            )

    def _checked_blocks(
        self, correlated: Iterable[Sequence[str]], within: bool
    ) -> tuple[tuple[RandomEffect, ...], ...]:
        option = "correlated_iov" if within else "correlated"
        blocks = list(correlated) if isinstance(correlated, Iterable) else [""]
        if any(isinstance(block, str) or len(block) < 2 for block in blocks):
            raise ModelError(f'{option} lists blocks of two or more names, as in [("V", "CL")].')
        members = [name for block in blocks for name in block]
        for name in members:
            if not getattr(self.require_parameter(name), RandomEffect(name, within).flag):
                level = " between occasions" * within
                raise ModelError(f"{name} has no random effect{level}, so take it out of {option}.")
            if name in self.groups and not within:
                raise ModelError(f"{name} has a variance by group, so take it out of {option}.")
            if members.count(name) > 1:
                raise ModelError(f"{name} is in {option} twice. Join its blocks into one.")
        return tuple(tuple(RandomEffect(name, within) for name in block) for block in blocks)

    def _set(self, name: str, value: float, hold: bool) -> None:
        if not is_finite_number(value):
            raise ModelError(f"The value of {name} must be a finite number, not {value!r}.")
        if name in self.parameters:
            old = self.parameters[name]
            self.parameters[name] = replace(old, initial=float(value), fixed=hold or old.fixed)
            return
        if name in self.error_terms and not (hold and value == 0):
            link_of(LogNormal()).check(name, value)
        if name.startswith(VARIANCES) and value < 0:
            raise ModelError(f"{name} is a variance, so it cannot be {value}.")
        self.values[name] = float(value)
        self.held |= {name} if hold else set()


def _checked_parameters(parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
    if not isinstance(parameters, Mapping) or not parameters:
        raise ModelError('parameters must be a dictionary, such as {"CL": sk.LogNormal(0.5)}.')
    for name, parameter in parameters.items():
        if not str(name).isidentifier() or keyword.iskeyword(name) or name in ("t", "y"):
            raise ModelError(f"{name!r} cannot name a parameter. Use a Python name, not t or y.")
        if not isinstance(parameter, Parameter):
            raise ModelError(f"{name} needs a distribution, such as sk.LogNormal({parameter!r}).")
        if len(set(parameter.covariates)) < len(parameter.covariates):
            raise ModelError(f"{name} has the same covariate twice. Remove one.")
    if len({normal(name) for name in parameters}) < len(parameters):
        raise ModelError("Two parameters' names are forms of the same letters. Rename one.")
    return dict(parameters)
