"""Times 1,000 and 10,000 simulated subjects with 10 observations each, and gives peak memory."""

import resource

import saemkit as sk
from problems import ORAL
from turns import ours, take_turns

MODEL = sk.Model(ORAL, {"ka": sk.LogNormal(1), "V": sk.LogNormal(30), "CL": sk.LogNormal(1)})
TRUTH = {"ka": 1.5, "V": 20, "CL": 2, "sigma_add": 0.3}
TRUTH |= {"omega2(ka)": 0.25, "omega2(V)": 0.04, "omega2(CL)": 0.09}


def trial(subjects: int) -> sk.Dataset:
    design = sk.regimen([], [0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24], subjects=subjects)
    return sk.simulate(MODEL, design, TRUTH)


def main() -> None:
    few, many = trial(1000), trial(10_000)
    times, _ = take_turns({"few": ours(MODEL, few), "many": ours(MODEL, many)}, [1, 1, 1])
    small, large = times.min()
    print(f"sk.saem: {small:.2f} s and {large:.2f} s, which is {large / small:.1f} times")
    fit = sk.fit(MODEL, many, progress=False)
    sk.residuals(fit)
    sk.vpc(fit)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    print(f"Peak memory with sk.fit, npde and the VPC: {peak:.0f} MB")


if __name__ == "__main__":
    main()
