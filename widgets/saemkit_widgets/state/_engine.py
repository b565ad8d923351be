"""Compiling the engine before it is needed. Run as a program, this does it."""

import subprocess
import sys
import warnings
from functools import cache

import saemkit as sk
from saemkit.kernels.compiler._jit import cache_folder
from saemkit_widgets.state._analysis import Analysis
from saemkit_widgets.state._examples import MODELS
from saemkit_widgets.state._worker import Worker

_DONE = "workbench-compiled"


@cache
def compiler() -> "subprocess.Popen[bytes] | None":
    """In a process of its own, since compiling would hold Python's lock and freeze the forms."""
    if (cache_folder() / _DONE).exists():
        return None
    return subprocess.Popen([sys.executable, "-m", __name__], stderr=subprocess.DEVNULL)


def compile_for(analysis: Analysis) -> None:
    """If it fails, the first fit compiles what it needs, and reports any fault."""
    if process := compiler():
        analysis.change(is_compiling=True)
        Worker().start(process.wait, lambda _: analysis.change(is_compiling=False))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in "theophylline", "phenobarbital", "hydroxyurea":  # No solver, and each usual one.
        sk.residuals(sk.fit(MODELS[name], getattr(sk.datasets, name)(), progress=False))
    (cache_folder() / _DONE).touch()
