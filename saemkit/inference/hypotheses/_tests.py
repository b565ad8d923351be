"""Wald and likelihood-ratio tests (saemix guide, 2.7.2)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from saemkit._arguments import checked_seed, is_finite_number, require_count, require_share
from saemkit._errors import SaemkitError, first_few, suggest, warn
from saemkit._summary import Caution, Summarised, Summary, p_value
from saemkit.inference.hypotheses._compare import check_comparable, margin
from saemkit.inference.hypotheses._simulated_ratio import simulated_ratios
from saemkit.inference.replicates._checkpoint import Folder
from saemkit.inference.replicates._workers import Workers
from saemkit.model._model import specification_of
from saemkit.model._names import VARIANCES, RandomEffect, level_in, sorted_name
from saemkit.model._parameters import link_of
from saemkit.model._residual import TAU
from saemkit.model.families._hidden_markov import HiddenMarkov
from saemkit.results._fit import Fit, objective
from saemkit.results._result import estimated_names, problem_of, values_of

_FROM_0 = ("sigma_add", "sigma_prop", TAU)
_FEWEST_REPLICATES = 19  # With fewer, p cannot be as low as 0.05.


@dataclass(frozen=True, repr=False)
class HypothesisTest(Summarised):
    """The result of `wald` or `likelihood_ratio`.

    Attributes:
        name: The kind of test.
        hypothesis: The null hypothesis, in words.
        statistic: The test statistic.
        df: Its degrees of freedom.
        p: The two-sided p-value.
        distribution: The reference distribution that gives `p`.
        warnings: Reasons not to trust it.
        null: The values tested, by name.
    """

    name: str
    hypothesis: str
    statistic: float
    df: int
    p: float
    distribution: str
    warnings: tuple[str, ...] = ()
    null: Mapping[str, float] = field(default_factory=dict, hash=False)

    def summary(self) -> Summary:
        """The result, for reading."""
        result = (
            f"Statistic {self.statistic:z.2f} on {self.distribution}; p-value {p_value(self.p)}."
        )
        return Summary(f"{self.name} of {self.hypothesis}", (result, *map(Caution, self.warnings)))


def wald(fit: Fit, names: str | Sequence[str] | Mapping[str, float]) -> HypothesisTest:
    """Tests estimates against given values, by their standard errors.

    Args:
        fit: The result of `sk.fit`.
        names: One or more estimates to test against 0, or a dictionary of values. A categorical
            covariate's coefficient with no level stands for all its levels.

    Examples:
        >>> round(sk.wald(fit, "beta(CL,Weight)").p, 1)
        0.4
    """
    check_comparable([fit])
    if not isinstance(names, Mapping):
        names = dict.fromkeys([names] if isinstance(names, str) else names, 0.0)
    null = {name: value for given, value in names.items() for name in _expanded(fit, given)}
    if not null or not all(map(is_finite_number, null.values())):
        raise SaemkitError("Name one or more estimates, and give any values as numbers.")
    tested, se = list(null), fit.se
    if absent := [name for name in tested if np.isnan(se[name])]:
        raise SaemkitError(f"{first_few(absent)} has no standard error. Use sk.likelihood_ratio.")
    for name, value in null.items():
        low, high = link_of(specification_of(fit.model).distribution_of(name)).range
        if not low < value < high:
            raise SaemkitError(
                f"{value:g} is not inside the range of {name}, so a Wald test does not hold "
                "there. Use sk.likelihood_ratio."
            )
    z = np.array([(values_of(fit)[name] - value) / se[name] for name, value in null.items()])
    statistic = float(z @ np.linalg.solve(fit.correlation.loc[tested, tested], z))
    hypothesis = ", ".join(f"{name} = {value:g}" for name, value in null.items())
    p, cautions = _tail(statistic, len(z), 0), _unconverged([fit])
    warn(*cautions)
    return HypothesisTest(
        "Wald test", hypothesis, statistic, len(z), p, _law(len(z), 0), cautions, null
    )


def likelihood_ratio(
    smaller: Fit,
    larger: Fit,
    alpha: float = 0.05,
    *,
    replicates: int | None = None,
    seed: int | None = 1,
    workers: Workers = None,
    checkpoint: Folder = None,
    progress: bool = True,
) -> HypothesisTest:
    """Tests a model against one that holds it as a special case. Their order does not matter.

    Args:
        smaller: The fit of the special case.
        larger: The fit of the other model, to the same data.
        alpha: It warns if Monte Carlo error could carry the p-value across this.
        replicates: If given, p comes from so many datasets simulated from the smaller fit, and not
            from a chi-square. A number of latent classes or of hidden states needs this.
        seed: For the replicates. With None, one is drawn.
        workers: A number of processes, a Dask client or a scheduler's address. By default, every
            core.
        checkpoint: A folder. The same call then resumes.
        progress: Whether work that takes over a second shows a bar.

    Examples:
        >>> without = sk.fit(model.with_parameter("CL", sk.LogNormal(0.5)), data)
        >>> round(sk.likelihood_ratio(without, fit).statistic, 1)
        0.7
    """
    require_share("alpha", alpha)
    check_comparable([smaller, larger])
    smaller, larger = sorted([smaller, larger], key=lambda fit: fit.n_estimated)
    added = _added(smaller, larger)
    # A variance, or an SD, that the smaller model lacks is tested at the edge of its range. So is
    # what turns one family into another, such as a share of zeros, and a value at a bound.
    limits = {name for x in specification_of(larger.model).outputs for name in x.edges}
    # Which value of its own parameter turns the larger model into the smaller, we cannot tell.
    known = values_of(smaller) | {
        k: values_of(smaller)[x] for k, x in _pooled(smaller, larger).items()
    }
    null = {
        k: known.get(k, np.nan if k in {*larger.model.parameters, *limits} else 0) for k in added
    }
    at_edge = [
        x for x in added if x.startswith(VARIANCES) or x.partition("(")[0] in _FROM_0 or x in limits
    ]
    at_bound = {name for name in added if null[name] in larger.model.bounds.get(name, ())}
    edges = len({name for name in at_edge if not known.get(name)} | at_bound)
    statistic, error = objective(smaller) - objective(larger), margin(smaller, larger)
    cautions, shifted = _unconverged([smaller, larger]), statistic + np.array([0, error, -error])
    if replicates is not None:
        require_count("replicates", replicates, _FEWEST_REPLICATES)
        run = replicates, checked_seed(seed), workers, checkpoint, progress
        drawn, failures = simulated_ratios(smaller, larger, *run)
        p, low, high = ((1 + (drawn >= shifted[:, None]).sum(axis=1)) / (1 + len(drawn))).tolist()
        law, cautions = f"{len(drawn)} ratios simulated from the smaller fit", cautions + failures
    elif _components(smaller) != _components(larger):
        raise SaemkitError(
            "For a number of latent classes or of hidden states, the ratio is not chi-square. "
            "Pass replicates=199 to simulate it, or use sk.compare for BIC."
        )
    else:
        p, low, high = (_tail(x, len(added), edges) for x in shifted)
        law = _law(len(added), edges)
    if statistic < -error:
        cautions += (
            f"The larger model fits worse, by {-statistic:.2g}: it is not at its maximum, or the "
            "models are not nested. Start it from the smaller model's estimates.",
        )
    elif low <= alpha <= high:
        cautions += (
            f"Monte Carlo error could change the verdict: p may lie from {low:.3g} to {high:.3g}. "
            "Fit both models with a smaller tolerance and more importance_samples.",
        )
    warn(*cautions)
    return HypothesisTest(
        "Likelihood-ratio test", first_few(added, 8), statistic, len(added), p, law, cautions, null
    )


def _expanded(fit: Fit, given: str) -> list[str]:
    name = specification_of(fit.model).estimate_name(given)
    owner, _, covariate = name.removeprefix("beta(")[:-1].partition(",")
    found = [
        other for other in values_of(fit) if other == name or level_in(other, owner, covariate)
    ]
    if not found:
        raise SaemkitError(f"The fit has no estimate {given!r}. {suggest(given, values_of(fit))}")
    return found


def _estimated(fit: Fit) -> list[str]:
    """Names that are the same whatever the order within a block."""
    return list(map(sorted_name, estimated_names(fit)))


def _components(fit: Fit) -> list[int]:
    """The numbers of its latent classes and of its hidden states."""
    families = (x.family for x in specification_of(fit.model).outputs)
    return [
        *fit.model.latent.values(),
        *(x.states for x in families if isinstance(x, HiddenMarkov)),
    ]


def _pooled(smaller: Fit, larger: Fit) -> dict[str, str]:
    """For each group's variance in the larger model, the one for all groups in the smaller."""
    effects = (x for x in specification_of(larger.model).random if x.group)
    names = {x.variance: RandomEffect(x.parameter).variance for x in effects}
    return {own: common for own, common in names.items() if common in values_of(smaller)}


def _added(smaller: Fit, larger: Fit) -> list[str]:
    """The estimates that only the larger model has. It refuses models that are not nested."""
    small, large = smaller.model, larger.model
    heirs = {common: own for own, common in reversed(_pooled(smaller, larger).items())}
    shared = [heirs.get(name, name) for name in _estimated(smaller)]
    added = [name for name in _estimated(larger) if name not in shared]
    own = [name for name in shared if name not in _estimated(larger)]
    own += ["their priors"] * (small.priors != large.priors)
    own += [
        f"the bounds of {name}"
        for name, (low, high) in specification_of(large).bounds.items()
        if not low <= values_of(smaller).get(name, low if name in large.parameters else 0) <= high
    ]
    # A coefficient or a variance that a model lacks is 0 in it. Of a parameter we cannot tell.
    implied = {k: v if k in large.parameters else 0 for k, v in large.fixed.items()} | values_of(
        smaller
    )
    own += [name for name, value in large.fixed.items() if implied[name] != value]
    own += [
        name
        for name in dict.fromkeys(effect.parameter for effect in specification_of(small).random)
        if name in large.parameters
        and type(small.parameters[name]) is not type(large.parameters[name])
    ]
    if (
        problem_of(smaller).family.on_log_scale.sum()
        != problem_of(larger).family.on_log_scale.sum()
    ):
        own.append("the error model")
    if own or not added:
        reason = f"they differ in {first_few(own)}" if own else "neither has an extra parameter"
        raise SaemkitError(f"The models are not nested: {reason}. Use sk.compare for AIC and BIC.")
    return added


def _tail(statistic: float, df: int, edges: int) -> float:
    """Self and Liang (1987). With several edges it assumes that their estimates are independent."""
    if statistic <= 0:
        return 1.0
    free = [k for k in range(edges + 1) if df > k]
    return (
        sum(math.comb(edges, k) * float(special.chdtrc(df - k, statistic)) for k in free) / 2**edges
    )


def _law(df: int, edges: int) -> str:
    return f"a mixture of chi-squares, {df - edges} to {df} df" if edges else f"chi-square, {df} df"


def _unconverged(fits: list[Fit]) -> tuple[str, ...]:
    unsure = not all(fit.converged for fit in fits)
    return ("A fit did not converge, so the test may be wrong.",) if unsure else ()
