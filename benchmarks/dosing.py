"""Times the exact solver beside formulae, and local linearisation beside the default solver."""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import pandas as pd

import saemkit as sk
from rivals import FOLDER, HYDROXYUREA
from turns import ours, take_turns

VALUES = {"ka": 1.5, "V": 10, "CL": 2, "Q2": 4, "V2": 20, "Q3": 0.5, "V3": 40}
TIMES = [0.25, 0.5, 1, 2, 4, 8, 12, 24, 48, 96, 168, 336]
FORMULAE = {
    1: "k = CL / V\ny = 100 * ka / (V * (ka - k)) * (exp(-k * t) - exp(-ka * t))",
    2: """
        k21 = Q2 / V2; s = (CL + Q2) / V + k21; p = CL / V * k21
        a = (s + sqrt(s * s - 4 * p)) / 2; b = p / a
        A = (k21 - a) / ((ka - a) * (b - a)); B = (k21 - b) / ((ka - b) * (a - b))
        y = 100 * ka / V * (A * exp(-a * t) + B * exp(-b * t) - (A + B) * exp(-ka * t))
    """,
    3: """
        k = CL / V; k12 = Q2 / V; k21 = Q2 / V2; k13 = Q3 / V; k31 = Q3 / V3
        s = k + k12 + k13 + k21 + k31
        q = k * (k21 + k31) + k21 * k31 + k12 * k31 + k13 * k21
        r = sqrt(s * s / 9 - q / 3)
        angle = acos((s**3 / 27 - s * q / 6 + k * k21 * k31 / 2) / r**3) / 3
        a = s / 3 + 2 * r * cos(angle); b = s / 3 + 2 * r * cos(angle + 2 * pi / 3); c = s - a - b
        A = (k21 - a) * (k31 - a) / ((ka - a) * (b - a) * (c - a))
        B = (k21 - b) * (k31 - b) / ((ka - b) * (a - b) * (c - b))
        C = (k21 - c) * (k31 - c) / ((ka - c) * (a - c) * (b - c))
        decays = A * exp(-a * t) + B * exp(-b * t) + C * exp(-c * t)
        y = 100 * ka / V * (decays - (A + B + C) * exp(-ka * t))
    """,
}


def beside_formula(compartments: int) -> dict[str, str]:
    system = sk.library.pk(compartments).with_error("proportional")
    values = {name: VALUES[name] for name in system.parameters}
    system = system.with_initial(values | {f"omega2({name})": 0.09 for name in values})
    design = sk.regimen(sk.Dose(100), TIMES[: 6 + 2 * compartments], subjects=50)
    dosed = sk.simulate(system, design, {"sigma_prop": 0.1})
    formula = sk.Model(
        FORMULAE[compartments], system.parameters, system.error, initial=system.initial
    )
    plain = sk.read_data(dosed.observations)
    gap = sk.predict(formula, plain)["pred"].to_numpy() / sk.predict(system, dosed)["pred"] - 1
    seconds, _ = take_turns(
        {"formula": ours(formula, plain), "ddt": ours(system, dosed)}, range(1, 12)
    )
    return {
        "Formula, ms": f"{1000 * seconds['formula'].median():.0f}",
        "Equations, ms": f"{1000 * seconds['ddt'].median():.0f}",
        "Ratio": f"{(seconds['ddt'] / seconds['formula']).median():.2f}",
        "Largest difference in a prediction": f"{gap.abs().max():.0e}",
    }


def linearisation(data: sk.Dataset) -> pd.DataFrame:
    solvers = {"default": sk.Solver()}
    solvers |= {method: sk.Solver(method, step=0.1) for method in ("ll", "ll2", "ll2-delayed")}
    fit = sk.fit(HYDROXYUREA.model, data, progress=False)
    few = sk.read_data(data.table[data.table[data.roles["id"]].isin(data.subjects[:4])])
    # Most of this run is random walks, which are all that LL2 changes.
    walks = {"kernels": (0, 20, 20), "schedule": [(15, 0)], "chains": 8, "tolerance": 100}
    model = fit.model.with_initial(fit.estimates)
    runners = {name: ours(model.with_solver(x), few, **walks) for name, x in solvers.items()}
    seconds, _ = take_turns(runners, range(1, 4))
    ratios = seconds.div(seconds["default"], axis=0).median().round(1)
    errors = sk.solver_errors(fit, solvers)["-2LL"].map("{:.0e}".format)
    return pd.DataFrame({"Time over the default's": ratios, "Error of -2LL": errors})


def main() -> None:
    print(
        pd.DataFrame({f"{k} and a depot": beside_formula(k) for k in FORMULAE}).to_string(),
        flush=True,
    )
    data = HYDROXYUREA.data(FOLDER)
    print(f"\nLocal linearisation, with a step of 0.1\n{linearisation(data).to_string()}")


if __name__ == "__main__":
    main()
