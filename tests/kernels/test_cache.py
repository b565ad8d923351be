import os
import subprocess
import sys

FIT = """
import sys
from numba.core import event
import saemkit as sk

model = sk.Model("y = a + b * t", {"a": sk.Normal(140), "b": sk.Normal(1)})
with event.install_recorder("numba:compile") as compilations:
    estimates = sk.fit(model, sk.datasets.oxboys(), progress=False).estimates
heavy = {"bokeh", "IPython", "papermill", "dask", "loky"} & set(sys.modules)
print(len(compilations.buffer), len(heavy), estimates.tolist())
"""


def test_a_later_process_compiles_nothing_and_loads_no_front_end(tmp_path):
    def run():
        environment = os.environ | {"SAEMKIT_CACHE_DIR": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", FIT], env=environment, capture_output=True, text=True, check=True
        )
        return *done.stdout.split(maxsplit=2), done.stderr

    first, second = run(), run()
    assert int(first[0]) > 0
    assert "compiling" in first[3]
    assert second == ("0", "0", first[2], "")
