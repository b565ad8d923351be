"""The cases of the main benchmark, each written for saemkit and for pynlme."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pynlme

import saemkit as sk
from turns import Runner

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"


def oral(psi: np.ndarray, x: np.ndarray, _: object = None) -> np.ndarray:
    ka, volume, k = psi[..., 0], psi[..., 1], psi[..., 2] / psi[..., 1]
    return x[:, 1] * ka / (volume * (ka - k)) * (np.exp(-k * x[:, 0]) - np.exp(-ka * x[:, 0]))


def emax(psi: np.ndarray, x: np.ndarray, _: object = None) -> np.ndarray:
    return psi[..., 0] + psi[..., 1] * x[:, 0] / (psi[..., 2] + x[:, 0])


def growth(psi: np.ndarray, x: np.ndarray, _: object = None) -> np.ndarray:
    return psi[..., 0] * (1 - psi[..., 1] * np.exp(-psi[..., 2] * x[:, 0]))


def saturable_slopes(t: float, c: np.ndarray, psi: np.ndarray, _: object) -> np.ndarray:
    volume, ka, km, vm = psi.T[:, :, None]
    return ka * 13.8 / volume * np.exp(-ka * t) - vm * c / (km + c)


saturable = pynlme.ode_model(
    saturable_slopes, lambda psi, _: np.zeros((len(psi), 1)), lambda c, *_: c[:, 0],
    rtol=1e-6, atol=1e-8,
)  # fmt: skip


class Case(NamedTuple):
    name: str
    columns: list[str]  # The subject, the observation, the time, then other regressors.
    equations: str
    function: Callable[..., np.ndarray]
    start: dict[str, float]
    covariate: str | None = None  # On the last parameter.
    seeds: int = 11

    @property
    def model(self) -> sk.Model:
        model = sk.Model(self.equations, {k: sk.LogNormal(x) for k, x in self.start.items()})
        last = list(self.start)[-1]
        return model.with_covariate(last, self.covariate) if self.covariate else model

    def data(self, folder: Path) -> sk.Dataset | None:
        """From the folder, or else saemkit's own example, if it has one."""
        subject, dv, clock = self.columns[:3]
        if (path := folder / f"{self.name}.csv").exists():
            return sk.read_data(path, id=subject, time=clock, dv=dv)
        return getattr(sk.datasets, self.name, lambda: None)()

    def rival(self, data: sk.Dataset, names: list[str]) -> Runner:
        subject, dv, *regressors = self.columns
        frame = data.table.loc[data.observations.index]
        x, y, group = frame[regressors].to_numpy(float), frame[dv].to_numpy(), frame[subject]
        start, size, options = np.log(list(self.start.values())), len(self.start), {}
        if self.covariate:
            values = frame.groupby(subject)[self.covariate].first().to_numpy()
            design = np.repeat(np.eye(size, size + 1)[:, :, None], len(values), axis=2)
            design[-1, -1] = values
            start, options = np.append(start, 0), {"FEGroupDesign": design}

        def run(seed: int) -> dict[str, float]:
            beta, omega, stats, _ = pynlme.nlmefitsa(
                x, y, group.to_numpy(), None, self.function, start,
                ParamTransform=[1] * size, Vectorization="Full", random_state=seed, **options,
            )  # fmt: skip
            found = *np.exp(beta[:size]), *beta[size:], *np.diag(omega), *np.ravel(stats.errorparam)
            return dict(zip(names, found, strict=True))

        return run


HYDROXYUREA = Case(
    "hydroxyurea", ["ID", "DV", "TIME"],
    "ddt[depot] = -ka * depot\nddt[C] = ka * depot / V - Vm * C / (km + C)\ny = C",
    saturable, {"V": 5, "ka": 5, "km": 0.5, "Vm": 0.1}, seeds=5,
)  # fmt: skip
CASES = [
    Case(
        "theophylline", ["Id", "Concentration", "Time", "Dose"],
        "k = CL / V\ny = Dose * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))",
        oral, {"ka": 1, "V": 20, "CL": 0.5}, "Weight",
    ),
    Case(
        "pd1", ["subject", "response", "dose"], "y = E0 + Emax * t / (EC50 + t)",
        emax, {"E0": 20, "Emax": 300, "EC50": 20}, "gender",
    ),
    Case(
        "cow", ["cow", "weight", "time"], "y = A * (1 - B * exp(-k * t))",
        growth, {"A": 700, "B": 0.9, "k": 0.02},
    ),
    HYDROXYUREA,
]  # fmt: skip
