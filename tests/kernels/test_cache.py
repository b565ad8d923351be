import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import saemkit as sk

pytestmark = pytest.mark.long

FIT = """
import sys
from numba.core import event
import saemkit as sk, saemkit.cli

model = sk.Model("y = a + b * t", {"a": sk.Normal(140), "b": sk.Normal(1)})
with event.install_recorder("numba:compile") as compilations:
    estimates = sk.fit(model, sk.datasets.oxboys(), progress=False).estimates
heavy = {"bokeh", "IPython", "papermill", "nbformat", "dask", "loky", "scipy.stats"}
heavy &= set(sys.modules)
print(len(compilations.buffer), len(heavy), estimates.tolist())
"""


def test_a_later_process_compiles_nothing_and_loads_no_front_end():
    names = {}
    exec(FIT, names)
    done = subprocess.run([sys.executable, "-c", FIT], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == (f"0 0 {names['estimates'].tolist()}\n", "")


PREDICT = """
from numba.core import event
import saemkit as sk

model = sk.Model("y = log10(a)", {"a": sk.Normal(1000)})
with event.install_recorder("numba:compile") as compilations:
    value = sk.predict(model, sk.datasets.oxboys())["pred"][0]
print(round(value, 9), bool(compilations.buffer))
"""


def started(cache, folder=None, **environment):
    return subprocess.Popen(
        [sys.executable, "-B", "-c", PREDICT], cwd=folder, text=True,
        stdout=subprocess.PIPE, stderr=subprocess.PIPE,
        env=os.environ | {"SAEMKIT_CACHE_DIR": str(cache)} | environment,
    )  # fmt: skip


def answer(*arguments, **environment):
    return started(*arguments, **environment).communicate()[0].strip()


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    """Filled by two processes at once."""
    folder = tmp_path_factory.mktemp("cache")
    both = [started(folder), started(folder)]
    printed, announced = zip(*(x.communicate() for x in both), strict=True)
    assert [x.split()[0] for x in printed] == ["3.0", "3.0"]
    assert "compiling the engine" in "".join(announced)
    return folder


def test_a_damaged_cache_is_compiled_again(cache, tmp_path):
    shutil.copytree(cache, copy := tmp_path / "copy")
    assert answer(copy) == "3.0 False"
    for k, path in enumerate(filter(Path.is_file, sorted(copy.rglob("*")))):
        content = path.read_bytes()
        middle = len(content) // 2
        path.write_bytes(content[:middle] + (b"\xff" * 8 + content[middle + 8 :]) * (k % 2))
    assert [answer(copy), answer(copy)] == ["3.0 True", "3.0 False"]


def test_another_processor_never_takes_this_ones_code(cache):
    assert answer(cache, NUMBA_CPU_NAME="generic") == "3.0 True"
    assert answer(cache) == "3.0 False"


def test_changed_kernels_are_compiled_again_and_the_installation_is_never_written_in(
    cache, tmp_path
):
    package = tmp_path / "saemkit"
    shutil.copytree(Path(sk.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    maths = package / "kernels" / "numerics" / "_maths.py"
    maths.write_text(maths.read_text().replace("(1 / math.log(10))", "(2 / math.log(10))"))
    files = set(package.rglob("*"))
    assert answer(cache, tmp_path) == "6.0 True"
    assert answer(maths / "no folder can be here", tmp_path, TMPDIR=str(tmp_path)) == "6.0 True"
    assert set(package.rglob("*")) == files


LATER_NUMBA = """
import inspect
from numba.core import caching, codegen

def rename(module, old):
    '''Throughout the module's classes, as a release would.'''
    for kind in filter(inspect.isclass, list(vars(module).values())):
        for method in filter(inspect.isfunction, list(vars(kind).values())):
            names = tuple(x + "2" * (x == old) for x in method.__code__.co_names)
            method.__code__ = method.__code__.replace(co_names=names)
        if old in vars(kind):
            setattr(kind, old + "2", vars(kind)[old])
            delattr(kind, old)
%s
import saemkit as sk
from saemkit.kernels.compiler._linking import can_link_whole

model = sk.Model("ddt[c] = -k * c\\ny = c", {"k": sk.LogNormal(0.5)})
print(round(sk.predict(model, sk.regimen(sk.Dose(1), [2]))["pred"].item(), 9), can_link_whole())
"""


@pytest.mark.parametrize(
    ("change", "is_whole"),
    [("rename(codegen, '_pass_builder')", False), ("rename(caching, '_impl')", True)],
)
def test_a_numba_whose_private_parts_have_changed_still_works(tmp_path, change, is_whole):
    done = subprocess.run(
        [sys.executable, "-c", LATER_NUMBA % change], capture_output=True, text=True,
        env=os.environ | {"SAEMKIT_CACHE_DIR": str(tmp_path)},
    )  # fmt: skip
    assert done.stdout.split() == ["0.367879441", str(is_whole)], done.stderr
