"""Forward selection and backward elimination, in which scores rank and real fits decide."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from saemkit._errors import SaemkitError
from saemkit._summary import counted
from saemkit._unattended import keeping_warnings
from saemkit.inference.building._fitting import Fitter, carried_on, usable
from saemkit.inference.building._relations import Relation, likeness
from saemkit.inference.building._scores import Score, covariate_scores, with_relations
from saemkit.inference.hypotheses._compare import margin
from saemkit.inference.hypotheses._tests import wald
from saemkit.model._model import Model
from saemkit.model._names import coefficient_name
from saemkit.results._fit import Fit
from saemkit.results._result import problem_of

# The factors by which a score may fall short of a real fall, and Wald's statistic exceed a real
# rise, beyond what they would in a linear model.
_SCORE_SLACK, _WALD_SLACK = 1.1, 1.5
_AT_ONCE = 4  # Fits in a round. It cannot follow the workers, or the result would.
_ALIKE = 0.7  # A correlation.
_AS_GOOD = 3.84  # In -2LL.


class Step(NamedTuple):
    step: int
    action: str
    parameter: str
    covariate: str
    df: int
    expected: float  # The change in -2LL that the score, or Wald's test, gave.
    change: float
    p: float
    taken: bool
    reason: str


class Rule(NamedTuple):
    """A test at a level, or with None, the BIC."""

    level: float | None
    subjects: int

    def needed(self, df: int) -> float:
        return float(special.chdtri(df, self.level) if self.level else df * np.log(self.subjects))

    def merit(self, statistic: float, df: int) -> float:
        """It puts relations with different numbers of coefficients in one order."""
        if not self.level:
            return statistic - self.needed(df)
        # The fall that one coefficient would need for the same p-value, unless that is 0.
        p = special.chdtrc(df, np.maximum(statistic, 0))
        return float(statistic if p == 0 else special.chdtri(1, p))

    def excess(self, action: str, statistic: float, df: int) -> float:
        """Above 0, the action is to be taken. The higher, the sooner."""
        gap = self.merit(statistic, df) - self.merit(self.needed(1), 1)
        return gap if action == "add" else -gap

    def hope(self, action: str, score: Score) -> float:
        """The most that a fit's excess could be. In a linear model the three tests are in step."""
        share = score.statistic / self.subjects
        if np.isnan(share) or (action == "add" and share >= 1):
            return np.inf
        if action == "add":
            return self.excess(action, -_SCORE_SLACK * self.subjects * np.log1p(-share), score.df)
        return self.excess(action, self.subjects * np.log1p(share) / _WALD_SLACK, score.df)


class Attempt(NamedTuple):
    relation: Relation
    score: Score
    fit: Fit | str
    gap: float  # The -2LL without the relation, less that with it. NaN if the fit failed.


@dataclass
class Stepwise:
    fitter: Fitter
    is_classical: bool
    fits: list[Fit]  # The first, and each that was taken since.
    steps: list[Step] = field(default_factory=list)
    added: dict[Relation, int] = field(default_factory=dict)  # With their degrees of freedom.
    rivals: dict[Relation, list[Relation]] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)

    def force(self, forms: Sequence[Relation]) -> None:
        """The best of these forms is added, whatever it gains."""
        scores = covariate_scores(self.fits[-1], forms, self.fitter.seed)
        attempts = self._fitted("add", scores)
        if not (fitted := [x for x in attempts if not isinstance(x.fit, str)]):
            raise SaemkitError(f"{forms[0]} is forced, and cannot be fitted. {attempts[0].fit}")
        best = max(fitted, key=lambda x: x.gap)
        self._record("add", attempts, best, lambda x: "Forced." if x is best else "A worse form.")

    def forward(self, relations: Sequence[Relation], rule: Rule) -> bool:
        """Adds the best of the relations, if it is good enough."""
        scores = covariate_scores(self.fits[-1], relations, self.fitter.seed)
        best = self._step("add", scores, rule)
        if best:
            self.added[best.relation] = best.score.df
            self.rivals[best.relation] = _rivals(best, scores)
        return best is not None

    def backward(self, rule: Rule) -> bool:
        """Removes the weakest of the relations that were added, if it is weak enough."""
        walds = {x: Score(_wald(self.fits[-1], x), df) for x, df in self.added.items()}
        if worst := self._step("remove", walds, rule):
            del self.added[worst.relation]
        return worst is not None

    def too_alike(self) -> list[str]:
        table, notes = problem_of(self.fits[-1]).table, []
        kept = {x[:2] for x in self.added}
        for relation in self.added:
            for column in dict.fromkeys(
                x.column for x in self.rivals[relation] if x[:2] not in kept
            ):
                if (r := likeness(table, relation.column, column)) > _ALIKE:
                    notes.append(
                        f"{column} would do about as well on {relation.parameter} as "
                        f"{relation.column}. Their correlation is {r:.2f}, so these data cannot "
                        "tell them apart. Choose by what is known of the drug."
                    )
        return notes

    def _step(self, action: str, scores: Mapping[Relation, Score], rule: Rule) -> Attempt | None:
        """Fits candidates, the most hopeful first, until no other could pass or do better."""
        hopes = {x: rule.hope(action, own) for x, own in scores.items()}
        likely = {
            x: np.nan_to_num(rule.excess(action, *own), nan=-np.inf) for x, own in scores.items()
        }
        order = sorted(scores, key=lambda x: -likely[x])
        attempts, excesses = dict[Relation, Attempt](), dict[Relation, float]()
        best, bar = None, 0.0
        while waiting := [
            x for x in order if x not in attempts and (self.is_classical or hopes[x] > bar)
        ]:
            near = [x for x in waiting[:_AT_ONCE] if hopes[x] >= likely[waiting[0]]] or waiting[:1]
            batch = waiting if self.is_classical else near
            for attempt in self._fitted(action, {x: scores[x] for x in batch}):
                attempts[attempt.relation] = attempt
                own = rule.excess(action, attempt.gap, attempt.score.df)
                excesses[attempt.relation] = own
                best, bar = (attempt, own) if own > bar else (best, bar)

        def reason(attempt: Attempt) -> str:
            if excesses[attempt.relation] > 0 and attempt is not best:
                return "Another gains more." if action == "add" else "Another is weaker."
            needed = rule.needed(attempt.score.df)
            side = "more" if attempt.gap > needed else "less"
            return f"It is worth {side} than the {needed:.2f} needed."

        for x in ([best] if best else attempts.values()) if action == "remove" else ():
            if isinstance(x.fit, str):
                self.cautions.append(f"{x.relation} stays untested, as the fit without it failed.")
            elif abs(x.gap - rule.needed(x.score.df)) < margin(self.fits[-1], x.fit):
                self.cautions.append(f"Monte Carlo error could change whether {x.relation} stays.")
        unfitted = {x: scores[x] for x in order if x not in attempts}
        self._record(action, list(attempts.values()), best, reason, unfitted)
        return best

    def _fitted(self, action: str, scores: Mapping[Relation, Score]) -> list[Attempt]:
        current, start, attempts = self.fits[-1], carried_on(self.fits[-1]), []
        models = [
            with_relations(start, [x]) if action == "add" else _without(start, x) for x in scores
        ]
        label = f"Step {self._number}, fits that {action} a covariate"
        fits = (usable(x, self.fits[0]) for x in self.fitter(models, label))
        for (relation, score), found in zip(scores.items(), fits, strict=True):
            if isinstance(found, str):
                attempts.append(Attempt(relation, score, found, np.nan))
                continue
            gap = 2 * (found.loglik - current.loglik) * (1 if action == "add" else -1)
            if action == "add" and gap < -margin(found, current) - 1:
                lower = "It fits worse than the model without it, so it reached a lower peak."
                attempts.append(Attempt(relation, score, lower, np.nan))
            else:
                attempts.append(Attempt(relation, score, found, gap))
        return attempts

    @property
    def _number(self) -> int:
        return self.steps[-1].step + 1 if self.steps else 1

    def _record(
        self,
        action: str,
        attempts: Sequence[Attempt],
        taken: Attempt | None,
        reason: Callable[[Attempt], str],
        unfitted: Mapping[Relation, Score] = {},
    ) -> None:
        """Of those that were not fitted, only the first is listed."""
        number, sign = self._number, -1 if action == "add" else 1
        rows = [(x, f"Failed. {x.fit}" if isinstance(x.fit, str) else reason(x)) for x in attempts]
        for relation, score in list(unfitted.items())[:1]:
            rest = f", like {counted(len(unfitted) - 1, 'other')}" * (len(unfitted) > 1)
            why = "its score is too low" if action == "add" else "Wald's test leaves no doubt"
            rows.append((Attempt(relation, score, "", np.nan), f"Not fitted{rest}: {why}."))
        for attempt, words in rows:
            (name, _, text), (expected, df) = attempt.relation, attempt.score
            p = float(special.chdtrc(df, np.maximum(attempt.gap, 0)))
            changes = sign * expected, sign * attempt.gap
            self.steps.append(
                Step(number, action, name, text, df, *changes, p, attempt is taken, words)
            )
        if taken and not isinstance(taken.fit, str):
            self.fits.append(taken.fit)


def _rivals(best: Attempt, scores: Mapping[Relation, Score]) -> list[Relation]:
    """The other columns whose scores on the same parameter were about as high."""
    name, column, _ = best.relation
    return [
        x
        for x, own in scores.items()
        if x.parameter == name
        and x.column != column
        and own.statistic > best.score.statistic - _AS_GOOD
    ]


def _wald(fit: Fit, relation: Relation) -> float:
    try:
        with keeping_warnings():
            return wald(fit, coefficient_name(relation.parameter, relation.text)).statistic
    except SaemkitError:
        return np.nan


def _without(model: Model, relation: Relation) -> Model:
    parameter = model.parameters[relation.parameter]
    rest = tuple(x for x in parameter.covariates if x != relation.text)
    return model.with_parameter(relation.parameter, replace(parameter, covariates=rest))
