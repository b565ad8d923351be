"""Times simulated studies with many subjects and many covariates, and gives peak memory."""

import resource

import numpy as np

import saemkit as sk
from problems import ORAL
from turns import ours, take_turns

MODEL = sk.Model(ORAL, {"ka": sk.LogNormal(1), "V": sk.LogNormal(30), "CL": sk.LogNormal(1)})
TRUTH = {"ka": 1.5, "V": 20, "CL": 2, "sigma_add": 0.3}
TRUTH |= {"omega2(ka)": 0.25, "omega2(V)": 0.04, "omega2(CL)": 0.09}


def trial(subjects: int) -> sk.Dataset:
    design = sk.regimen([], [0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24], subjects=subjects)
    return sk.simulate(MODEL, design, TRUTH)


def with_covariates(data: sk.Dataset, count: int) -> tuple[sk.Model, sk.Dataset]:
    """They have no effect, and go to the parameters in turn."""
    table, model, names = data.table, MODEL, list(MODEL.parameters)
    values = np.random.default_rng(0).normal(size=(count, len(data.subjects)))
    for k in range(count):
        table[f"x{k}"] = values[k, table[data.roles["id"]].factorize()[0]]
        model = model.with_covariate(names[k % len(names)], f"x{k}")
    return model, sk.read_data(table)


def main() -> None:
    runners = {str(k): ours(*with_covariates(trial(200), k), function=sk.fit) for k in (0, 20)}
    plain, full = take_turns(runners, range(1, 12))[0].median()
    print(f"sk.fit, 200 subjects: 20 more coefficients take {full / plain:.2f} times as long")
    few, many = trial(1000), trial(10_000)
    for function in sk.saem, sk.fit:
        runners = {str(len(x.subjects)): ours(MODEL, x, function=function) for x in (few, many)}
        small, large = take_turns(runners, [1, 2, 3])[0].median()
        times = f"{small:.2f} s and {large:.2f} s, which is {large / small:.1f} times"
        print(f"sk.{function.__name__}, 1,000 and 10,000 subjects: {times}")
    fit = sk.fit(MODEL, many, progress=False)
    sk.residuals(fit, progress=False)
    sk.vpc(fit, progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    print(f"Peak memory with sk.fit, npde and the VPC: {peak:.0f} MB")


if __name__ == "__main__":
    main()
