"""What a second thread gains sk.saem, beside what it gains the bare model, which shares nothing."""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from concurrent.futures import ThreadPoolExecutor

import pandas as pd

import saemkit as sk
from predictions import bare_model, predictions_made
from rivals import CASES, FOLDER
from turns import ours, take_turns


def gains(model: sk.Model, data: sk.Dataset) -> dict[str, float]:
    fit, half = sk.fit(model, data, progress=False), predictions_made(model, data, 1) // 2
    halves = [bare_model(fit, half)[0] for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        runners = {
            "one": ours(model, data),
            "two": ours(model, data, threads=2),
            "in turn": lambda seed: [run(seed) for run in halves],
            "at once": lambda seed: list(pool.map(lambda run: run(seed), halves)),
        }
        times, _ = take_turns(runners, range(1, 12))
    return {
        "sk.saem": (times["one"] / times["two"]).median(),
        "The bare model": (times["in turn"] / times["at once"]).median(),
    }


def main() -> None:
    found = {case.name: (case.model, case.data(FOLDER)) for case in CASES}
    table = {name: gains(model, data) for name, (model, data) in found.items() if data is not None}
    print(f"Gain from two threads\n{pd.DataFrame(table).round(2).to_string()}")


if __name__ == "__main__":
    main()
