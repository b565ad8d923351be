"""What latent classes cost: a fit with two, against the same model with one.

python benchmarks/classes.py [--folder FOLDER]

FOLDER may add schoolgirls.csv and metabolisers_simulated.csv to the simulated studies.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import saemkit as sk
from turns import ours, take_turns

SEEDS = range(1, 11)
_TRUTH = {"omega2(V)": 0.04, "omega2(CL)": 0.09, "sigma_prop": 0.15, "omega2(ka)": 0.16}
_TRUTH |= {"beta(CL,GROUP=2)": -1.1, "share(GROUP=2)": 0.25}
_ORAL = "k = CL / V\ny = dose * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))"

Case = tuple[str, sk.Model, list[str], sk.Dataset]  # With the parameters that differ by class.


def cases(folder: Path | None) -> Iterator[Case]:
    model = sk.library.pk().with_error("proportional").with_initial({"ka": 1, "V": 30, "CL": 4})
    for subjects, times in (60, [0.5, 1, 2, 4, 8, 12, 24]), (1000, [1, 6, 24]):
        design = sk.regimen(sk.Dose(100), times, subjects=subjects)
        data = sk.simulate(model.with_latent("GROUP", 2, ["CL"]), design, _TRUTH)
        yield f"simulated, {subjects} subjects with {len(times)} samples", model, ["CL"], data
    if folder:
        line = {"base": sk.Normal(82), "slope": sk.Normal(5)}
        model = sk.Model("y = base + slope * t", line, correlated=[list(line)])
        yield "schoolgirls", model, list(line), sk.read_data(folder / "schoolgirls.csv")
        oral = {"ka": sk.LogNormal(1), "V": sk.LogNormal(20), "CL": sk.LogNormal(3)}
        data = sk.read_data(folder / "metabolisers_simulated.csv", amt=False)
        yield "metabolisers", sk.Model(_ORAL, oral, "proportional"), ["CL"], data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path)
    rows = {}
    for name, model, shifted, data in cases(parser.parse_args().folder):
        models = {"one class": model, "two": model.with_latent("GROUP", 2, shifted)}
        runners = {label: ours(x, data, function=sk.fit) for label, x in models.items()}
        seconds = take_turns(runners, SEEDS)[0].median()
        rows[name] = {**seconds, "ratio": seconds["two"] / seconds["one class"]}
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
