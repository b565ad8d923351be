"""How a fit is run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from saemkit._arguments import is_count, is_finite_number
from saemkit._errors import SaemkitError

# A field's value where a stored file or a checkpoint's digest leaves it out, if not its default.
UNSTATED = "unstated"


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a fit is run. The defaults need no tuning.

    Args:
        chains: Markov chains for each subject: by default 8, or more below 12 subjects. Up to 8
            cost the same as 1.
        kernels: The draws from the prior, random walks and sweeps of single coordinates in an
            iteration.
        acceptance: The rate of acceptance to which the walks adapt.
        burn_in: Iterations before the estimates move.
        annealing: Iterations in which variances may only fall slowly.
        cooling: The share of its value that a variance then keeps in each iteration.
        error_cooling: The same for a residual variance.
        schedule: The phases, each as its iterations and the exponent of its gain. With None for the
            iterations, it runs until the estimates stop drifting.
        max_iterations: The limit on such a phase.
        expansion: Whether to use parameter expansion.
        averaging: Whether to average the second half of the last phase, or its last 10 iterations
            if that is more.
        mini_batches: Whether subjects take turns to move while annealing, and to be differentiated
            if they carry over through many occasions.
        fitted_proposals: Whether to propose from each subject's Laplace approximation too. Where
            that fits, it replaces the sweeps.
        newton_steps: The most Newton steps. With 0, convergence is still checked.
        tolerance: In -2LL: when to stop, and the Monte Carlo error to aim for.
        importance_samples: The fewest for each subject in the final likelihood. It also scales the
            limit on the work spent against Monte Carlo error.
        censoring: Whether SAEM should "integrate" censored values out, or "impute" them.

    Examples:
        >>> sk.Settings(chains=16, schedule=[(200, 0), (100, 1)]).schedule
        ((200, 0), (100, 1))
    """

    chains: int | None = None
    kernels: Sequence[int] = (1, 1, 1)
    acceptance: float = 0.4
    burn_in: int = 5
    annealing: int = 50
    cooling: float = 0.9
    error_cooling: float = 0.9
    schedule: Sequence[tuple[int | None, float]] = field(
        default=((None, 0), (10, 0.3)), metadata={UNSTATED: ((None, 0), (20, 0.3))}
    )
    max_iterations: int = 1000
    expansion: bool = True
    averaging: bool = True
    mini_batches: bool = field(default=True, metadata={UNSTATED: False})
    fitted_proposals: bool = field(default=True, metadata={UNSTATED: False})
    newton_steps: int = 30
    tolerance: float = 0.02
    importance_samples: int = field(default=1024, metadata={UNSTATED: 4096})
    censoring: Literal["integrate", "impute"] = "integrate"

    def __post_init__(self) -> None:
        try:
            object.__setattr__(self, "kernels", tuple(self.kernels))
            object.__setattr__(self, "schedule", tuple((n, power) for n, power in self.schedule))
        except (TypeError, ValueError):
            raise SaemkitError(
                "kernels must be three counts, and schedule a list of (iterations, exponent)."
            ) from None
        for name, (holds, wanted) in _RULES.items():
            if not holds(value := getattr(self, name)):
                raise SaemkitError(f"The setting {name} must be {wanted}, not {value!r}.")

    @classmethod
    def textbook(cls, **changes: Any) -> "Settings":
        """Plain SAEM with the schedule of the saemix guide, and nothing to speed it up.

        Args:
            **changes: Any fields to set otherwise.

        Examples:
            >>> sk.Settings.textbook(chains=5).schedule
            ((300, 0), (100, 1))
        """
        guide: dict[str, Any] = {"schedule": ((300, 0), (100, 1)), "annealing": 150}
        guide |= {"cooling": 0.97, "error_cooling": 0.97, "kernels": (2, 2, 2), "tolerance": 0.5}
        guide |= {"expansion": False, "averaging": False, "newton_steps": 0}
        guide |= {"mini_batches": False, "fitted_proposals": False}
        return cls(**guide | changes)


def checked_settings(settings: Settings | None) -> Settings:
    if not isinstance(settings, Settings | None):
        raise SaemkitError("settings must be an sk.Settings, as in sk.Settings(chains=16).")
    return settings or Settings()


def patience(settings: Settings) -> float:
    """The factor on the work that may be spent against Monte Carlo error."""
    return settings.importance_samples / Settings.importance_samples


def stored_settings(stated: Mapping[str, Any]) -> Settings:
    unstated = {x.name: x.metadata[UNSTATED] for x in fields(Settings) if UNSTATED in x.metadata}
    return Settings(**unstated | dict(stated))


def _within(value: Any, low: float, high: float) -> bool:
    return is_finite_number(value) and bool(low <= value <= high)


def _is_schedule(phases: Any) -> bool:
    return bool(phases) and all(
        (n is None or is_count(n, 1)) and _within(power, 0, 1) for n, power in phases
    )


_COUNT = is_count, "a whole number from 0"
_FLAG = lambda x: isinstance(x, bool), "True or False"
_RULES = {
    "chains": (lambda x: x is None or is_count(x, 1), "a whole number from 1, or None"),
    "kernels": (
        lambda x: len(x) == 3 and all(map(is_count, x)) and sum(x) > 0,
        "three counts (prior, random walk, one at a time), not all 0",
    ),
    "acceptance": (lambda x: _within(x, 0.01, 0.99), "between 0.01 and 0.99"),
    "burn_in": _COUNT,
    "annealing": _COUNT,
    "cooling": (lambda x: _within(x, 0, 1), "between 0 and 1"),
    "error_cooling": (lambda x: _within(x, 0, 1.5), "between 0 and 1.5"),
    "schedule": (_is_schedule, "pairs of iterations (or None) and an exponent from 0 to 1"),
    "max_iterations": (lambda x: is_count(x, 1), "a whole number from 1"),
    "expansion": _FLAG,
    "averaging": _FLAG,
    "mini_batches": _FLAG,
    "fitted_proposals": _FLAG,
    "newton_steps": _COUNT,
    "tolerance": (lambda x: _within(x, 1e-6, 100), "between 1e-6 and 100"),
    "importance_samples": (lambda x: is_count(x, 64), "a whole number from 64"),
    "censoring": (lambda x: x in ("integrate", "impute"), "'integrate' or 'impute'"),
}
