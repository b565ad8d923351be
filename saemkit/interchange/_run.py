"""Another program's run, as a model and data, with the proof that it was read rightly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd

from saemkit._errors import DataError, ModelError, SaemkitError, warn
from saemkit._summary import Caution, Summarised, Summary, counted, number
from saemkit.data._dataset import Dataset, table_of
from saemkit.data._roles import NAMES
from saemkit.data.reading._read import read_data
from saemkit.inference.replicates._fingerprint import fingerprint
from saemkit.interchange._comparison import Reported, RunComparison
from saemkit.interchange._proof import COLUMNS, Tabulated, proof_table
from saemkit.interchange._translation import Translation
from saemkit.model._model import Model
from saemkit.results._evaluate import evaluate
from saemkit.results._fit import Fit, objective
from saemkit.results._result import estimated_names, problem_at

_UNPROVED = "The run has no predictions, so nothing shows that it was read rightly."


@dataclass(frozen=True, eq=False, repr=False)
class ImportedRun(Summarised):
    """A run of NONMEM or Monolix, from `read_nonmem`, `read_monolix` or `read_run`.

    Attributes:
        model: An ordinary model, with the run's initial values.
        data: The records that the run used.
        program: "NONMEM" or "Monolix".
        source: The name of the control stream or the project.
        warnings: Reasons not to trust the translation.
        notes: What was left out, and where saemkit differs.
    """

    model: Model
    data: Dataset
    program: str
    source: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _reported: Reported | None
    _proof: pd.DataFrame

    @property
    def estimates(self) -> "pd.Series[float] | None":
        """The run's final estimates under our names, or None if it has none."""
        return self._reported and pd.Series(self._reported.estimates, name="estimate")

    @property
    def se(self) -> "pd.Series[float] | None":
        """Their standard errors, by the delta method. NaN where the run gives none."""
        return self._reported and pd.Series(self._reported.errors, name="se")

    @property
    def proof(self) -> pd.DataFrame:
        """The largest relative difference from the run's own predictions, and where it is.

        It has a row for the population's and one for the individual ones, if the run has them.
        """
        return self._proof.copy()

    @property
    def verdicts(self) -> tuple[str, ...]:
        """Its warnings, or else what the proof shows, in a sentence."""
        largest = self._proof["difference"].max()
        proved = (
            f"At the values of {self.source}, our predictions are within {largest:.1e} of "
            f"{self.program}'s."
        )
        return self.warnings or (_UNPROVED if self._proof.empty else proved,)

    def compare(self, fit: Fit, *, seed: int | None = 1, progress: bool = True) -> RunComparison:
        """Sets the run's estimates, errors and -2LL beside those of a refit.

        Args:
            fit: A fit of the run's model to its data, from any initial values.
            seed: For the exact -2LL at the run's estimates.
            progress: Whether work that takes over a second shows a bar.

        Examples:
            >>> run.compare(sk.fit(run.model, run.data))  # doctest: +SKIP
        """
        if not self._reported:
            raise ModelError(f"{self.source} has no final estimates. Keep its results beside it.")
        if not (isinstance(fit, Fit) and is_refit(fit, self.model, self.data)):
            raise ModelError(
                "Give a fit of the run's own model to its own data, as in sk.fit(run.model, "
                "run.data). For other models, use sk.compare."
            )
        return comparison(self._reported, fit, seed, progress)

    def summary(self) -> Summary:
        """What was read, how well it agrees with the run's tables, and any warnings and notes."""
        subjects = counted(len(self.data.subjects), "subject")
        counts = f"{subjects}, {counted(len(self.data.observations), 'observation')}"
        verdicts = map(Caution, self.warnings) if self.warnings else self.verdicts
        proof = [] if self._proof.empty else [_shown(self._proof, self.program)]
        title = f"{self.program} run {self.source}: {counts}"
        return Summary(title, (*verdicts, *proof, *self.notes))


def _shown(proof: pd.DataFrame, program: str) -> pd.DataFrame:
    shown = {
        "Rows": proof["rows"].map("{:,}".format),
        "Largest difference": proof["difference"].map("{:.1e}".format),
        "Allowed": proof["tolerance"].map("{:.0e}".format),
        "Subject": proof["id"].astype(str),
        "Time": proof["time"].map("{:g}".format),
        program: [number(x, 5) for x in proof["theirs"]],
        "saemkit": [number(x, 5) for x in proof["ours"]],
    }
    return pd.DataFrame(shown).rename(index=str.capitalize).rename_axis("Predictions")


def is_refit(fit: Fit, model: Model, data: Dataset) -> bool:
    """Whether they differ at most in initial values, units and labels."""
    if fit.model.equations != model.equations or not {*fit.model.initial} <= {*model.initial}:
        return False
    is_same_model = fit.model == model.with_initial(fit.model.initial)
    return is_same_model and fingerprint(fit.data) == fingerprint(data)


def comparison(reported: Reported, fit: Fit, seed: int | None, progress: bool) -> RunComparison:
    try:
        found = evaluate(fit.model, fit.data, reported.estimates, seed=seed, progress=progress)
        at_theirs = objective(found)
    except SaemkitError as error:
        at_theirs = np.nan
        warn(f"At the estimates of {reported.program}: {error}")
    ours = fit.table().loc[estimated_names(fit), ["estimate", "se"]]
    return RunComparison(reported, ours, at_theirs, objective(fit))


def reported_of(run: ImportedRun) -> Reported | None:
    return run._reported


def as_dataset(
    frame: pd.DataFrame, roles: dict[str, str], file: tuple[str, bytes], **options: Any
) -> Dataset:
    """Of a table that is indexed by the file's lines. No role is recognised but those given."""
    choices: dict[str, Any] = dict.fromkeys([*NAMES, "status", "date"], False) | roles
    try:
        table = table_of(read_data(frame, **choices, **options))
    except DataError as error:
        raise DataError(f"{file[0]}: {error}".replace("(row", "(line")) from None
    # A note that suggests an option of `read_data` doubts a role, and here those are certain.
    notes = tuple(x.replace(": row", ": line") for x in table.reading_notes if "=" not in x)
    origin: dict[str, Any] = {"source": file[0], "file_checksum": sha256(file[1]).hexdigest()}
    return Dataset(replace(table, place_noun="line", reading_notes=notes, **origin))


def imported(
    translation: Translation,
    data: Dataset,
    reported: Reported | None,
    tabulated: Tabulated | None,
    tolerance: float,
    program: str,
    cautions: Sequence[str] = (),
) -> ImportedRun:
    """It joins the model to the data, so that any fault between them shows now."""
    model, name = translation.model(), translation.source.name
    try:
        problem = problem_at(model, data, None)
    except SaemkitError as error:
        raise type(error)(f"{name}: {error}") from None
    values = problem.parameters.require_values([]) | (reported.estimates if reported else {})
    proof = pd.DataFrame(columns=COLUMNS)
    if tabulated:
        proof = proof_table(problem, values, tabulated, tolerance)
    warnings = [*cautions] + [
        f"{name} MAY HAVE BEEN MISREAD: the {kind} predictions differ from {program}'s by up to "
        f"{100 * x['difference']:.3g} %. For subject {x['id']} at time {x['time']:g} ours is "
        f"{x['ours']:.5g}, and the run's {x['theirs']:.5g}. Check that its results are those of "
        "this very model and data, and do not use the translation until you know the cause."
        for kind, x in proof.to_dict("index").items()
        if not x["difference"] <= x["tolerance"]
    ]
    warn(*warnings)
    notes, table = tuple(dict.fromkeys(translation.notes)), table_of(data)
    # As notes on the data, the warnings reach every fit, saved file and report.
    data = Dataset(replace(table, reading_notes=(*warnings, *table.reading_notes)))
    return ImportedRun(model, data, program, name, tuple(warnings), notes, reported, proof)
