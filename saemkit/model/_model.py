"""A mixed-effects model as an immutable value."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

from saemkit._summary import Summarised, Summary
from saemkit.model._display import describe
from saemkit.model._names import (
    COVARIANCES,
)
from saemkit.model._parameters import Parameter
from saemkit.model._priors import Prior
from saemkit.model._residual import checked_error
from saemkit.model._specification import Specification
from saemkit.model.dynamics._solver import Solver


class Model(Summarised):
    """A mixed-effects model. It never changes: each `with_...` method returns a new one.

    Args:
        equations: Text, or a plain function, that assigns `y`: a prediction, or a family such as
            `bernoulli(p)`.
        parameters: A distribution for each name, such as `sk.LogNormal(0.5)`.
        error: The residual error: a name such as "combined", an expression for the SD, or a
            dictionary of those by output. "student(combined)" gives it the tails of Student's t,
            and "ar1(combined)" makes it autocorrelated in time.
        correlated: Blocks of parameters whose random effects are correlated between subjects.
        correlated_iov: The same between occasions.
        initial: Starting values by the names of estimates, such as "omega2(k)" or "sigma_add".
        fixed: Values that are not estimated, by the same names.
        solver: An `sk.Solver`, or the name of its method.
        categories: For an ordinal output, by its name, if they are not just those in the data.
        latent: An unobserved covariate and its number of classes, as in {"GROUP": 2}.
        variance_by: For a parameter whose variance differs between groups, their column and its
            levels, as in {"CL": ("SEX", ["F", "M"])}.
        bounds: The lowest and highest values of some estimates, or None, as in {"ka": (1, None)}.
        priors: Those of `sk.priors`, by the names of estimates. A fit then finds the mode of the
            posterior.

    Examples:
        >>> model = sk.Model("y = A * exp(-k * t)", {"A": sk.LogNormal(10), "k": sk.LogNormal(0.1)})
        >>> model.with_fixed({"sigma_add": 0.5}).fixed
        {'sigma_add': 0.5}
    """

    _specification: Specification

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
        categories: Mapping[str, Sequence[float]] | None = None,
        latent: Mapping[str, int] | None = None,
        variance_by: Mapping[str, tuple[str, Sequence[Any]]] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        priors: Mapping[Any, Prior] | None = None,
    ) -> None:
        vars(self)["_specification"] = Specification(
            equations,
            parameters,
            error,
            correlated,
            correlated_iov,
            initial,
            fixed,
            solver,
            categories,
            latent,
            variance_by,
            bounds,
            priors,
        )

    @property
    def equations(self) -> str:
        """The text of the equations."""
        return self._specification.equations

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Each parameter's distribution."""
        return dict(self._specification.parameters)

    @property
    def error(self) -> str | dict[str, str]:
        """The residual error, by output if they differ."""
        return (
            self._specification.error
            if isinstance(self._specification.error, str)
            else dict(self._specification.error)
        )

    @property
    def solver(self) -> Solver:
        """How its differential equations are solved."""
        return self._specification.solver

    @property
    def states(self) -> tuple[str, ...]:
        """The states, in the order that CMT numbers them, from 1."""
        return self._specification.states

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs, in the order that DVID numbers them, from 1."""
        return self._specification.output_names

    @property
    def events(self) -> tuple[str, ...]:
        """Those of the `outputs` that are times to event."""
        outputs = zip(self.outputs, self._specification.outputs, strict=True)
        return tuple(name for name, output in outputs if output.event)

    @property
    def categories(self) -> dict[str, tuple[float, ...]]:
        """Those that were given for ordinal outputs."""
        return dict(self._specification.categories)

    @property
    def latent(self) -> dict[str, int]:
        """Any latent covariate, with its number of classes."""
        return dict(self._specification.arguments().get("latent", {}))

    @property
    def variance_by(self) -> dict[str, tuple[str, tuple[str, ...]]]:
        """For each parameter whose variance differs between groups, their column and levels."""
        return {name: (x.column, x.levels) for name, x in self._specification.groups.items()}

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Those of the estimates that have any. An open side is infinite."""
        return dict(self._specification.arguments().get("bounds", {}))

    @property
    def priors(self) -> dict[Any, Prior]:
        """Those of the estimates that have any."""
        return dict(self._specification.penalty.priors)

    @property
    def correlated(self) -> tuple[tuple[str, ...], ...]:
        """The blocks of random effects that are correlated between subjects."""
        return self._specification.blocks_of(within=False)

    @property
    def correlated_iov(self) -> tuple[tuple[str, ...], ...]:
        """The blocks that are correlated between occasions."""
        return self._specification.blocks_of(within=True)

    @property
    def initial(self) -> dict[str, float]:
        """Every value that was given, fixed or not."""
        return self._specification.initial

    @property
    def fixed(self) -> dict[str, float]:
        """The values that are held, and so are not estimated."""
        return self._specification.fixed

    def with_initial(self, values: Mapping[str, float]) -> "Model":
        """The model with other initial values. What was fixed stays fixed.

        Args:
            values: By the names of estimates. A fit's `estimates` will do.

        Examples:
            >>> model.with_initial({"V": 30}).initial["V"]
            30.0
        """
        given = {
            self._specification.estimate_name(name): value for name, value in dict(values).items()
        }
        held = {
            name: given.get(name, self._specification.values[name])
            for name in sorted(self._specification.held)
        }
        free = {
            name: x for name, x in (self._specification.values | given).items() if name not in held
        }
        return changed(self, initial=free, fixed=held)

    def with_fixed(self, values: Mapping[str, float]) -> "Model":
        """The model with some estimates held at given values.

        Args:
            values: By the names of estimates.

        Examples:
            >>> model.with_fixed({"omega2(V)": 0}).fixed
            {'omega2(V)': 0.0}
        """
        return changed(self, fixed=self._specification.arguments()["fixed"] | dict(values))

    def with_bounds(self, bounds: Mapping[str, tuple[float | None, float | None]]) -> "Model":
        """The model with other bounds on its estimates.

        Args:
            bounds: As in `Model`. They replace the model's own.

        Examples:
            >>> model.with_bounds({"V": (None, 30)}).bounds
            {'V': (-inf, 30.0)}
        """
        return changed(self, bounds=bounds)

    def with_priors(self, priors: Mapping[Any, Prior]) -> "Model":
        """The model with other priors.

        Args:
            priors: As in `Model`. They replace the model's own.

        Examples:
            >>> model.with_priors({"V": sk.priors.Gaussian(30, 0.1)}).priors
            {'V': Gaussian(median=30, sd=0.1)}
        """
        return changed(self, priors=priors)

    def with_latent(self, name: str, classes: int, parameters: Sequence[str] = ()) -> "Model":
        """The model with latent classes, or with another number of them.

        Args:
            name: That of the latent covariate.
            classes: Their number. The values of any earlier classes go.
            parameters: Those that are to take it as a covariate, besides any that do.

        Examples:
            >>> model.with_latent("GROUP", 2, ["V"]).parameters["V"].covariates
            ('GROUP',)
        """
        own = self.parameters
        for k in [parameters] if isinstance(parameters, str) else parameters:
            covariates = self._specification.require_parameter(k).covariates
            own[k] = replace(own[k], covariates=tuple(dict.fromkeys([*covariates, name])))
        kept = self._specification.values_where(
            lambda x: not re.search(rf"\b{re.escape(str(name))}=\d\)$", x)
        )
        return changed(self, parameters=own, latent={name: classes}, **kept)

    def with_parameter(self, name: str, parameter: Parameter) -> "Model":
        """The model with another distribution for one parameter. Values that no longer apply go.

        Args:
            name: The parameter's name.
            parameter: Its new distribution.

        Examples:
            >>> model.with_parameter("V", sk.LogNormal(30, iiv=False)).parameters["V"].iiv
            False
        """
        self._specification.require_parameter(name)
        parameters = self._specification.parameters | {name: parameter}
        bare = self._specification.values_where(lambda _: False)
        known = changed(self, parameters=parameters, **bare)._specification.spelling
        return changed(self, parameters=parameters, **self._specification.values_where(known))

    def with_covariate(self, name: str, covariate: str) -> "Model":
        """The model with one more covariate on a parameter.

        Args:
            name: The parameter's name.
            covariate: A column, or an expression in columns.

        Examples:
            >>> model.with_covariate("V", "log(Weight / 70)").parameters["V"].covariates
            ('log(Weight / 70)',)
        """
        parameter = self._specification.require_parameter(name)
        covariates = (*parameter.covariates, covariate)
        return self.with_parameter(name, replace(parameter, covariates=covariates))

    def with_error(self, error: str | Mapping[str, str]) -> "Model":
        """The model with another residual error. The values of the old one's terms go.

        Args:
            error: As in `Model`. A dictionary changes only the outputs that it names.

        Examples:
            >>> model.with_error("combined").error
            'combined'
        """
        error = checked_error(error)
        outputs = [
            x for x in self._specification.outputs if isinstance(error, str) or x.name in error
        ]
        dropped = {name for output in outputs for name in output.terms.values()}
        if not isinstance(error, str):
            error = {x.name: x.error for x in self._specification.outputs if x.error} | error
        return changed(
            self, error=error, **self._specification.values_where(lambda name: name not in dropped)
        )

    def with_solver(self, solver: Solver | str) -> "Model":
        """The model with another way to solve its differential equations.

        Args:
            solver: An `sk.Solver`, or the name of its method.

        Examples:
            >>> sk.library.pk().with_solver("stiff").solver.method
            'stiff'
        """
        return changed(self, solver=solver)

    def with_correlated(self, blocks: Iterable[Sequence[str]], *, iov: bool = False) -> "Model":
        """The model with other blocks of correlated random effects.

        Args:
            blocks: Lists of two or more names. They replace the model's own.
            iov: Whether they are those between occasions.

        Examples:
            >>> model.with_correlated([("V", "CL")]).correlated
            (('V', 'CL'),)
        """
        kept = self._specification.values_where(lambda name: not name.startswith(COVARIANCES[iov]))
        return changed(self, **{"correlated_iov" if iov else "correlated": blocks}, **kept)

    def summary(self) -> Summary:
        """The equations and distributions that the model stands for."""
        return describe(self._specification)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Model)
            and self._specification.arguments() == other._specification.arguments()
        )

    def __hash__(self) -> int:
        return hash((self._specification.equations, self._specification.blocks))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A model cannot be changed. Its with_... methods return new ones.")


def specification_of(model: Model) -> Specification:
    """What the model holds, for the rest of saemkit. Nothing of it is copied."""
    return model._specification


def changed(model: Model, **changes: Any) -> Model:
    """The model with other values for some of the arguments that made it."""
    return Model(**specification_of(model).arguments() | changes)
