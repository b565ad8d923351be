"""Writes the exact maxima of the test cases whose data are bundled or simulated.

The likelihood is the tests' NumPy quadrature, and Newton's method maximises it. saemkit only
supplies the point to start from. Run it as `PYTHONPATH=tests python scripts/exact_maxima.py`.
"""

import json
from functools import partial

import saemkit as sk
from support.calculus import minimum
from support.cases import CASES, DOSED, MAXIMA, NODES, SHARED_DATA

if __name__ == "__main__":
    maxima = {}
    for key, case in (CASES | DOSED).items():
        if key not in SHARED_DATA:
            deviance = partial(case.score, frame=case.frame(), nodes=NODES[key])
            values, errors = minimum(deviance, sk.saem(case.model, case.data).estimates)
            maxima[key] = {
                "m2ll": round(deviance(values), 4),
                "estimates": {name: float(f"{x:.6g}") for name, x in values.items()},
                "se_observed_information": {name: float(f"{x:.4g}") for name, x in errors.items()},
            }
            print(key, maxima[key]["m2ll"], flush=True)
    MAXIMA.write_text(json.dumps(maxima, indent=1) + "\n")
