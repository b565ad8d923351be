"""What the Simulation step asks of a fit, as plain values that background work can take."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import saemkit as sk
from saemkit.data._population import by_subject
from saemkit.doses._comparison import side_by_side
from saemkit.doses._people import fitted_people
from saemkit.doses._regimens import read_regimens
from saemkit_widgets.state._exports import unused

_IN_A_TRIAL = 500

Answers = dict[tuple[Any, ...], sk.DoseComparison]


@dataclass(frozen=True, eq=False)
class Question:
    fit: sk.Fit
    regimens: dict[str, list[Any]]
    effects: Any
    subjects: int
    condition: str  # That the subjects must meet.
    patient: tuple[sk.Dataset, Any] | None  # With its label.
    uncertainty: Any
    shared: dict[str, Any]  # Arguments that every verb takes: between, output and seed.
    aim: dict[str, Any]  # The target, and the level for time_above.

    def compare(self, known: Answers) -> tuple[sk.DoseComparison, Answers]:
        """Each regimen is simulated alone, so that those which have not changed are known."""
        rest = self.fit, self.effects, self.subjects, self.condition, self.patient, self.uncertainty
        answers = {}
        for name, parts in self.regimens.items():
            key = *rest, repr((self.shared, self.aim, name, parts))
            answers[key] = known.get(key) or self._answer({name: parts})
        return side_by_side(list(answers.values())), answers

    def find_dose(self, columns: dict[str, Any], **options: Any) -> sk.DoseChoice:
        """Over its own window, since the regimens' is not of a steady state."""
        if self.patient:
            raise sk.SaemkitError("For one patient, compare the regimens side by side.")
        if not self.aim["target"]:
            raise sk.SaemkitError("Give a target first.")
        options |= {k: x for k, x in self.shared.items() if k != "between"} | self._of_population()
        (regimen,) = read_regimens({"": columns}).values()
        options["population"] = regimen.applied(options["population"])
        return sk.find_dose(self.fit, **options)

    def exposure_effects(self) -> pd.DataFrame:
        """Under the first regimen."""
        doses, uncertainty = next(iter(self.regimens.values())), self.uncertainty or True
        return sk.exposure_effects(self.fit, doses, uncertainty=uncertainty, **self.shared)

    def trial(self) -> sk.Dataset:
        """New subjects' measurements, on each regimen, at the times of its curve."""
        people, outputs, designs = self._people(_IN_A_TRIAL), self.fit.model.outputs, {}
        curves = sk.compare_doses(
            self.fit, self.regimens, population=people[:1], **self.shared
        ).curves()
        for name, regimen in read_regimens(self.regimens).items():
            times = np.union1d(curves["time"][curves["regimen"] == name], self.shared["between"])
            samples: Any = dict.fromkeys(outputs, times) if len(outputs) > 1 else times
            covariates = regimen.covariates(self.fit.model, people)
            designs[name] = sk.regimen(
                regimen.doses, samples, subjects=len(people), covariates=covariates
            )
        return sk.simulate(self.fit, sk.arms(designs, "REGIMEN"), seed=self.fit.seed)

    def _answer(self, regimens: dict[str, list[Any]]) -> sk.DoseComparison:
        if not self.patient:
            return sk.compare_doses(self.fit, regimens, **self.shared, **self._of_population())
        (data, subject), options = self.patient, self.shared | self.aim
        return sk.forecast(
            self.fit, data, regimens, subject=subject, samples=self.subjects, **options
        )

    def _of_population(self) -> dict[str, Any]:
        people = self._people(None if self.effects == "individual" else self.subjects)
        is_unsure = self.aim["target"] and self.effects != "individual"
        uncertainty = self.uncertainty if is_unsure else False
        return self.aim | {
            "population": people,
            "effects": self.effects,
            "uncertainty": uncertainty,
        }

    def _people(self, count: int | None) -> pd.DataFrame:
        people = fitted_people(self.fit, None, 0)
        if self.condition:
            people = people[by_subject(self.condition, people, "“Only where”") != 0]
            if not len(people):
                raise sk.SaemkitError(f"No subject of the data has {self.condition}.")
        if count is None:
            return people
        return people.sample(count, replace=True, random_state=self.fit.seed).reset_index(drop=True)


def write_results(results: dict[str, Any], folder: Path) -> Path:
    tables = {
        f"{kind} {name}".strip(): table
        for kind, result in results.items()
        for name, table in result.tables().items()
    }
    sk.write_tables(tables, path := unused(folder / "doses.xlsx"))
    return path


def write_trial(trial: sk.Dataset, folder: Path) -> Path:
    sk.write_tables({"simulated": trial.table}, place := unused(folder / "trial"))
    return place / "simulated.csv"
