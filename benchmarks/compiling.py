"""Times whole scripts that import saemkit and fit a model, from an empty cache onwards."""

import os
import subprocess
import sys
import tempfile
import time

import pandas as pd

SCRIPTS = {
    "A formula": """
model = sk.Model("y = a + {} * b * t", dict(a=sk.Normal(140), b=sk.Normal(1)))
sk.fit(model, sk.datasets.oxboys(), progress=False)
""",
    "Differential equations": """
equations = "ddt[A] = -CL / V * A; y = {} * A / V"
model = sk.Model(equations, dict(CL=sk.LogNormal(0.005), V=sk.LogNormal(1)))
sk.fit(model, sk.datasets.phenobarbital(), progress=False)
""",
}
RUNS = {"The first time after installing": 1.1, "With a new model": 1.2, "With it again": 1.2}


def seconds(script: str, cache: str) -> float:
    started, command = time.perf_counter(), [sys.executable, "-c", f"import saemkit as sk{script}"]
    subprocess.run(command, env=os.environ | {"SAEMKIT_CACHE_DIR": cache}, check=True)
    return time.perf_counter() - started


def main() -> None:
    table = {}
    for name, script in SCRIPTS.items():
        with tempfile.TemporaryDirectory() as cache:
            table[name] = {run: seconds(script.format(x), cache) for run, x in RUNS.items()}
    print(f"Seconds\n{pd.DataFrame(table).round(1).to_string()}")


if __name__ == "__main__":
    main()
