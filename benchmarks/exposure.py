"""Times the exposure of 10,000 subjects on four regimens of 30 doses, beside the bare solves.

    python benchmarks/exposure.py

The bare solves are the engine's own, with no table built: each subject once through its doses, with
48 samples in the window. `sk.simulate` at those samples is timed once, and the rest are each the
least of three.
"""

import resource
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import saemkit as sk
from saemkit.problem._outputs import batches, outputs_at
from saemkit.problem._problem import build_problem
from saemkit.simulation._exposure import subjects_phi

SUBJECTS, WINDOW = 10_000, (348, 360)
TYPICAL = {"Tlag": 0.5, "ka": 1.0, "V": 30, "CL": 3, "Q2": 8, "V2": 60, "Vm": 40, "Km": 5}
MODELS = {
    "One compartment": sk.library.pk(),
    "Two, with a lag": sk.library.pk(2, lag=True),
    "Saturable": sk.library.pk(1, "first-order", "michaelis-menten"),
}
AMOUNTS = {"flat": [50, 100, 150, 200], "by weight": [f"{x} * WT" for x in (0.7, 1.4, 2, 2.8)]}
PEOPLE = {"WT": np.random.default_rng(0).uniform(45, 110, SUBJECTS)}


def seconds(work: Callable[[], Any]) -> float:
    times = []
    for _ in range(3):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def bare(model: sk.Model, dose: sk.Dose) -> float:
    design = sk.regimen(dose, np.linspace(*WINDOW, 48), covariates=PEOPLE)
    problem = build_problem(model, design)
    phi = subjects_phi(model, problem, "random", np.random.default_rng(1))[None]
    parts = list(batches(problem.records, 8))
    return seconds(lambda: [outputs_at(x.records, phi[:, x.subjects]) for x in parts])


def simulated(model: sk.Model, dose: sk.Dose) -> sk.Dataset:
    return sk.simulate(model, sk.regimen(dose, np.linspace(*WINDOW, 48), covariates=PEOPLE))


def cases() -> dict[str, tuple[sk.Model, dict[str, sk.Dose]]]:
    found = {}
    for name, model in MODELS.items():
        values = {x: TYPICAL[x] for x in model.parameters} | {"sigma_add": 0.1, "sigma_prop": 0.1}
        values |= {f"omega2({k})": 0.09 for k, x in model.parameters.items() if x.iiv}
        for kind, amounts in AMOUNTS.items():
            doses = {str(x): sk.Dose(x, every=12, count=30) for x in amounts}
            found[f"{name}, {kind}"] = model.with_initial(values), doses
    return found


def whole(model: sk.Model, doses: dict[str, sk.Dose]) -> float:
    options: Any = {
        "between": WINDOW,
        "population": PEOPLE,
        "target": "cmin > 1",
        "progress": False,
    }
    return seconds(lambda: sk.compare_doses(model, doses, **options).attainment())


if __name__ == "__main__":
    times = {name: whole(*case) for name, case in cases().items()}
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
    for name, (model, doses) in cases().items():
        solves = sum(bare(model, dose) for dose in doses.values())
        started = time.perf_counter()
        for dose in doses.values():
            simulated(model, dose)
        share = times[name] / (time.perf_counter() - started)
        print(
            f"{name}: {times[name]:.2f} s, {times[name] / solves:.1f} times the bare "
            f"{solves:.2f} s, and {share:.2f} times sk.simulate"
        )
