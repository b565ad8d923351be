"""Timing that is fair on a noisy machine: warm, on one thread, and taking turns."""

import gc
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

import saemkit as sk

Runner = Callable[[int], Any]  # From a seed to the estimates.


def ours(
    model: sk.Model, data: sk.Dataset, threads: int = 1, function: Any = sk.saem, **settings: Any
) -> Runner:
    options = {"threads": threads, "progress": False, "settings": sk.Settings(**settings)}
    function(model, data, **options)  # It warms up.
    return lambda seed: function(model, data, seed=seed, **options).estimates


def take_turns(
    runners: Mapping[str, Runner], seeds: Iterable[int]
) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
    """The seconds and the results, by runner and seed."""
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    results: dict[str, list[Any]] = {name: [] for name in runners}
    gc.collect()  # Or the 0.1 s of a full collection falls on whichever run is under way.
    for seed in seeds:
        for name, run in runners.items():
            started = time.perf_counter()
            results[name].append(run(seed))
            seconds[name].append(time.perf_counter() - started)
    return pd.DataFrame(seconds), results
