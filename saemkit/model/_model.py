"""A mixed-effects model as an immutable value."""

import keyword
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NoReturn

from saemkit._arguments import is_finite_number
from saemkit._errors import ModelError, suggest
from saemkit._limits import PARAMETERS, STATES
from saemkit._summary import Summarised, Summary
from saemkit.model._display import describe
from saemkit.model._names import (
    COEFFICIENTS,
    COVARIANCES,
    VARIANCES,
    RandomEffect,
    coefficient_name,
    level_in,
)
from saemkit.model._parameters import LogNormal, Normal, Parameter
from saemkit.model._parser import Parser
from saemkit.model._program import Input, Program
from saemkit.model._residual import DATA_SIZE, OUTPUT, Output, checked_error, read_outputs
from saemkit.model._solver import Solver, checked_solver
from saemkit.model._source import equation_text
from saemkit.model._spelling import normal
from saemkit.model._system import System, read_system, refuse_last_dose, unused_names


class Model(Summarised):
    """Equations for the prediction `y`, the parameters' distributions, and the residual error.

    `correlated` and `correlated_iov` list the blocks of the random effects' covariances, between
    subjects and between occasions. `initial` and `fixed` map the names of estimates, such as
    "omega2(k)" or "sigma_add", to values. `solver` is a `Solver`, or its method.

    >>> model = sk.Model("y = A * exp(-k * t)", {"A": sk.LogNormal(10), "k": sk.LogNormal(0.1)})
    >>> model.with_fixed({"sigma_add": 0.5}).fixed
    {'sigma_add': 0.5}
    """

    _equations: str
    _parameters: dict[str, Parameter]
    _error: str | dict[str, str]
    _solver: Solver
    _blocks: tuple[tuple[RandomEffect, ...], ...]
    _values: dict[str, float]  # Of whatever is not a declared parameter's typical value.
    _held: frozenset[str]  # Those of `_values` that are fixed.
    _system: System
    _outputs: list[Output]
    _program: Program  # Its results: the prediction, the mean on the error's scale, and the SD.
    _assigned: tuple[str, ...]
    _unused: dict[str, frozenset[Input]]  # Assignments and states, with the names that they read.

    def __init__(
        self,
        equations: str | Callable[..., Any],
        parameters: Mapping[str, Parameter],
        error: str | Mapping[str, str] = "constant",
        correlated: Iterable[Sequence[str]] = (),
        *,
        correlated_iov: Iterable[Sequence[str]] = (),
        initial: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
        solver: Solver | str = "auto",
    ) -> None:
        state = vars(self)
        state["_equations"] = equation_text(equations)
        state["_parameters"] = _checked_parameters(parameters)
        state["_error"], state["_solver"] = checked_error(error), checked_solver(solver)
        parser = Parser(reserved={"t", *self._parameters})
        parser.read_statements(self._equations)
        states = sum(kind == "ddt" for kind, _ in parser.subscripts)
        if states > STATES or len(self._parameters) > PARAMETERS:
            raise ModelError(
                f"A model may have up to {STATES} states and {PARAMETERS} parameters. Simplify it."
            )
        state["_system"] = read_system(parser)
        state["_outputs"], state["_program"] = read_outputs(parser, self._error)
        refuse_last_dose(self._program.inputs, self.states, "The outputs")
        state["_assigned"] = tuple(name for name in parser.scope if name.isidentifier())
        state["_unused"] = unused_names(parser, self._system, self._program)
        self._check_that_parameters_are_used()
        state["_blocks"] = self._checked_blocks(correlated, False)
        state["_blocks"] += self._checked_blocks(correlated_iov, True)
        state["_values"], state["_held"] = {}, frozenset()
        for values, hold in (initial, False), (fixed, True):
            for name, value in ({} if values is None else dict(values)).items():
                self._set(self._estimate_name(name), value, hold)
        for name, parameter in self._parameters.items():
            if parameter.initial is not None:
                parameter._check(name, parameter.initial)

    @property
    def equations(self) -> str:
        return self._equations

    @property
    def parameters(self) -> dict[str, Parameter]:
        return dict(self._parameters)

    @property
    def error(self) -> str | dict[str, str]:
        return self._error if isinstance(self._error, str) else dict(self._error)

    @property
    def solver(self) -> Solver:
        return self._solver

    @property
    def states(self) -> tuple[str, ...]:
        """In the order that CMT numbers them, from 1."""
        return self._system.states

    @property
    def outputs(self) -> tuple[str, ...]:
        """In the order that DVID numbers them, from 1."""
        return tuple(output.name for output in self._outputs)

    @property
    def correlated(self) -> tuple[tuple[str, ...], ...]:
        return self._blocks_of(within=False)

    @property
    def correlated_iov(self) -> tuple[tuple[str, ...], ...]:
        return self._blocks_of(within=True)

    @property
    def initial(self) -> dict[str, float]:
        """Every value that was given, fixed or not."""
        typical = {name: parameter.initial for name, parameter in self._parameters.items()}
        return {k: float(v) for k, v in typical.items() if v is not None} | self._values

    @property
    def fixed(self) -> dict[str, float]:
        held = self._held | {name for name, item in self._parameters.items() if item.fixed}
        return {name: value for name, value in self.initial.items() if name in held}

    def with_initial(self, values: Mapping[str, float]) -> "Model":
        """The model with other values, such as a fit's estimates. What was fixed stays fixed."""
        given = {self._estimate_name(name): value for name, value in dict(values).items()}
        held = {name: given.get(name, self._values[name]) for name in sorted(self._held)}
        free = {name: x for name, x in (self._values | given).items() if name not in held}
        return self._changed(initial=free, fixed=held)

    def with_fixed(self, values: Mapping[str, float]) -> "Model":
        """The model with these estimates held at these values."""
        return self._changed(fixed=self._arguments()["fixed"] | dict(values))

    def with_parameter(self, name: str, parameter: Parameter) -> "Model":
        """The model with another distribution for one parameter. Values that lose their use go."""
        self._require_parameter(name)
        parameters = self._parameters | {name: parameter}
        known = self._changed(parameters=parameters, initial={}, fixed={})._spelling
        return self._changed(parameters=parameters, **self._values_where(known))

    def with_covariate(self, name: str, covariate: str) -> "Model":
        """The model with one more covariate on a parameter."""
        parameter = self._require_parameter(name)
        covariates = (*parameter.covariates, covariate)
        return self.with_parameter(name, replace(parameter, covariates=covariates))

    def with_error(self, error: str | Mapping[str, str]) -> "Model":
        """The model with another error, for all outputs or those named. Their terms' values go."""
        error = checked_error(error)
        changed = [x for x in self._outputs if isinstance(error, str) or x.name in error]
        dropped = {name for output in changed for name in output.terms.values()}
        if not isinstance(error, str):
            error = {output.name: output.error for output in self._outputs} | error
        return self._changed(error=error, **self._values_where(lambda name: name not in dropped))

    def with_solver(self, solver: Solver | str) -> "Model":
        """The model with another way to solve its differential equations."""
        return self._changed(solver=solver)

    def with_correlated(self, blocks: Iterable[Sequence[str]], *, iov: bool = False) -> "Model":
        """The model with these blocks in place of its own, between subjects or else occasions."""
        kept = self._values_where(lambda name: not name.startswith(COVARIANCES[iov]))
        return self._changed(**{"correlated_iov" if iov else "correlated": blocks}, **kept)

    def summary(self) -> Summary:
        return describe(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._arguments() == other._arguments()

    def __hash__(self) -> int:
        return hash((self._equations, self._blocks))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A model cannot be changed. Its with_... methods return new ones.")

    @property
    def _error_terms(self) -> list[str]:
        return [name for output in self._outputs for name in output.terms.values()]

    @property
    def _inputs(self) -> list[Input]:
        """All that the equations read, but the states."""
        states = set(self._system.variables)
        inputs = dict.fromkeys([*self._program.inputs, *self._system.inputs()])
        return [item for item in inputs if item not in states]

    @property
    def _declared_effects(self) -> list[RandomEffect]:
        """Those between subjects, then those between occasions."""
        effects = (RandomEffect(name, x) for x in (False, True) for name in self._parameters)
        return [x for x in effects if getattr(self._parameters[x.parameter], x.flag)]

    @property
    def _random(self) -> list[RandomEffect]:
        """Those whose variance is not fixed at 0, in the order of L's rows."""
        fixed = self.fixed
        return [effect for effect in self._declared_effects if fixed.get(effect.variance) != 0]

    @property
    def _pairs(self) -> list[tuple[RandomEffect, RandomEffect]]:
        return [pair for block in self._blocks for pair in combinations(block, 2)]

    @property
    def _by_phi(self) -> dict[str, Parameter]:
        """Parameters and error terms in the order of phi: those that have an eta first."""
        terms: dict[str, Parameter] = dict.fromkeys(self._error_terms, LogNormal(iiv=False))
        declared = self._parameters | terms
        first = [effect.parameter for effect in self._random if not effect.within]
        return {name: declared[name] for name in [*first, *declared]}

    def _estimates(self, coefficients: Sequence[str]) -> list[str]:
        """Their names, in the order of every table. The data decide which coefficients exist."""
        random = self._random
        spreads = [effect.variance for effect in self._declared_effects]
        spreads += [a.covariance(b) for a, b in self._pairs if a in random and b in random]
        spreads.sort(key=lambda name: name.startswith((VARIANCES[1], COVARIANCES[1])))
        return [*self._parameters, *coefficients, *spreads, *self._error_terms]

    def _distribution_of(self, estimate: str) -> Parameter:
        """One that has the estimate's range."""
        if estimate in self._parameters:
            return self._parameters[estimate]
        return Normal() if estimate.startswith(COEFFICIENTS + COVARIANCES) else LogNormal()

    def _arguments(self) -> dict[str, Any]:
        return {
            "equations": self._equations,
            "parameters": self._parameters,
            "error": self._error,
            "correlated": self.correlated,
            # Left out when empty, so that the digests in checkpoints do not depend on it.
            **({"correlated_iov": self.correlated_iov} if self.correlated_iov else {}),
            "solver": self._solver,
            **self._values_where(bool),
        }

    def _values_where(self, keep: Callable[[str], object]) -> dict[str, dict[str, float]]:
        values = {name: value for name, value in self._values.items() if keep(name)}
        fixed = {name: values.pop(name) for name in list(values) if name in self._held}
        return {"initial": values, "fixed": fixed}

    def _changed(self, **changes: Any) -> "Model":
        return Model(**self._arguments() | changes)

    def _require_parameter(self, name: str) -> Parameter:
        if name not in self._parameters:
            raise ModelError(f"There is no parameter {name!r}. {suggest(name, self._parameters)}")
        return self._parameters[name]

    def _check_that_parameters_are_used(self) -> None:
        inputs = {item.name: item for item in self._inputs if item not in (DATA_SIZE, OUTPUT)}
        for name in self._parameters:
            if name in inputs:
                continue
            others = [other for other in inputs if other not in self._parameters]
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
            if not getattr(self._require_parameter(name), RandomEffect(name, within).flag):
                level = " between occasions" * within
                raise ModelError(f"{name} has no random effect{level}, so take it out of {option}.")
            if members.count(name) > 1:
                raise ModelError(f"{name} is in {option} twice. Join its blocks into one.")
        return tuple(tuple(RandomEffect(name, within) for name in block) for block in blocks)

    def _blocks_of(self, within: bool) -> tuple[tuple[str, ...], ...]:
        return tuple(tuple(x.parameter for x in b) for b in self._blocks if b[0].within == within)

    @property
    def _effects(self) -> list[tuple[str, str]]:
        return [(name, text) for name, item in self._parameters.items() for text in item.covariates]

    @property
    def _spellings(self) -> dict[str, str]:
        """The estimates' names, by their forms without spaces and in either order within cov()."""
        names = [*self._parameters, *self._error_terms]
        names += [coefficient_name(*effect) for effect in self._effects]
        names += [effect.variance for effect in self._declared_effects]
        spellings = {name.replace(" ", ""): name for name in names}
        for a, b in self._pairs:
            spellings[a.covariance(b)] = spellings[b.covariance(a)] = a.covariance(b)
        return spellings

    def _spelling(self, given: str) -> str | None:
        if any(level_in(given, *effect) for effect in self._effects):
            return given  # Only the data can say which levels there are.
        return self._spellings.get(given.replace(" ", ""))

    def _estimate_name(self, given: str) -> str:
        if name := self._spelling(str(given)):
            return name
        hint = suggest(given, dict.fromkeys(self._spellings.values()))
        raise ModelError(f"The model has no estimate named {given!r}. {hint}")

    def _set(self, name: str, value: float, hold: bool) -> None:
        if not is_finite_number(value):
            raise ModelError(f"The value of {name} must be a finite number, not {value!r}.")
        if name in self._parameters:
            old = self._parameters[name]
            self._parameters[name] = replace(old, initial=float(value), fixed=hold or old.fixed)
            return
        if name in self._error_terms and not (hold and value == 0):
            LogNormal()._check(name, value)
        if name.startswith(VARIANCES) and value < 0:
            raise ModelError(f"{name} is a variance, so it cannot be {value}.")
        if hold and name.startswith(COVARIANCES):
            raise ModelError(f"{name} cannot be fixed. Parameters in no common block have 0.")
        self._values[name] = float(value)
        vars(self)["_held"] |= {name} if hold else set()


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
