"""Times a fit as the occasions of each subject go from 2 to 20, warm, on one thread.

The data are simulated from Panhard and Samson's cross-over, with 24 subjects.
"""

import pandas as pd

import saemkit as sk
from turns import ours, take_turns

TYPICAL = {"V": 0.48, "ka": 1.48, "AUC": 100}
BETWEEN = {"V": 0.01, "ka": 0.04, "AUC": 0.04}
TIMES = [0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]
FORMULA = "k = 4 / (AUC * V)\ny = 4 * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))"
SYSTEM = "ddt[gut] = -ka * gut\nddt[C] = ka * gut / V - 4 / (AUC * V) * C\ny = C"
CASES = {
    "iov on AUC": (FORMULA, ["AUC"]),
    "iov on all three": (FORMULA, list(TYPICAL)),
    "iov on AUC, with carry-over": (SYSTEM, ["AUC"]),
}


def trial(equations: str, varied: list[str], occasions: int) -> tuple[sk.Model, sk.Dataset]:
    parameters = {name: sk.LogNormal(x, iov=name in varied) for name, x in TYPICAL.items()}
    model = sk.Model(equations, parameters, "proportional")
    period = sk.regimen([sk.Dose(4)] if model.states else [], TIMES, subjects=24)
    design = sk.periods([period] * occasions)
    if model.states:  # One day after another.
        table = design.table
        table["TIME"] += 24 * (table["OCCASION"].astype(int) - 1)
        design = sk.read_data(table, dv=False)
    values = {f"omega2({name})": x for name, x in BETWEEN.items()} | {"sigma_prop": 0.1}
    values |= {f"gamma2({name})": BETWEEN[name] / 4 for name in varied}
    return model, sk.simulate(model, design, values)


def seconds(model: sk.Model, data: sk.Dataset) -> dict[str, float]:
    runners = {f"sk.{x.__name__}": ours(model, data, function=x) for x in (sk.saem, sk.fit)}
    times, _ = take_turns(runners, [1, 2, 3])
    samples = sk.fit(model, data, progress=False).likelihood().trace["samples"].iloc[-1]
    return {**times.median(), "1000s of samples": samples / 1000}


def main() -> None:
    for name, case in CASES.items():
        table = pd.DataFrame({count: seconds(*trial(*case, count)) for count in (2, 5, 10, 20)})
        table["20 over 2"] = table[20] / table[2]
        print(f"\n{name}: seconds, by occasions\n{table.round(2).to_string()}", flush=True)


if __name__ == "__main__":
    main()
