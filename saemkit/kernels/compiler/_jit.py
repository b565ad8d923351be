"""How kernels are compiled, and where the machine code is kept."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching
from platformdirs import user_cache_path

from saemkit._progress import announce
from saemkit.kernels.compiler._linking import KERNEL, ROUTINE
from saemkit.kernels.compiler._store import Store

# Kernels never allocate, so reference counting is off. No fast-math: NaN must stay visible.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
# What numba's private parts would raise if they had changed. Code is then compiled in each process.
_CHANGED = (AttributeError, ImportError, TypeError)
_NumbasCache: Any = getattr(caching, "FunctionCache", object)
_NOT_FROM_PYTHON = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": ROUTINE}
_INLINE = {"forceinline": True, **OPTIONS, **_NOT_FROM_PYTHON}

# For what only kernels call. `inline` is copied into each caller, and LLVM decides for `routine`.
inline: Callable[..., Any] = numba.njit(**_INLINE)
routine: Callable[..., Any] = numba.njit(**OPTIONS, **_NOT_FROM_PYTHON)


@cache
def cache_folder() -> Path:
    """A folder named by all the kernels' source, since numba does not notice a changed import."""
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    root = Path(os.environ.get("SAEMKIT_CACHE_DIR") or user_cache_path("saemkit"))
    folder = root / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        print(f"saemkit: cannot write to {root}; set SAEMKIT_CACHE_DIR.", file=sys.stderr)
        return Path(tempfile.mkdtemp(prefix="saemkit-"))
    return folder


@contextmanager
def _caching_in_our_folder() -> Iterator[None]:
    """numba reads its cache folder when a function is decorated, so other users keep theirs."""
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder())
    try:
        yield
    finally:
        config.CACHE_DIR = previous


@cache
def _announce_compilation(part: str) -> None:
    announce(f"compiling the {part}. This happens once, after installing.")


class _AnnouncingCache(_NumbasCache):
    def __init__(self, function: Callable[..., Any], part: str) -> None:
        with _caching_in_our_folder():
            super().__init__(function)
        self._part, self._cache_file = part, Store(cache_folder(), self._impl.filename_base)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = super().load_overload(sig, target_context)
        if found is None and self._part:
            _announce_compilation(self._part)
        return found


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """An entry point from Python: cached on disk, and run without the GIL."""
    dispatcher: Any = numba.njit(
        function, nogil=True, no_cfunc_wrapper=True, pipeline_class=KERNEL, **OPTIONS
    )
    with suppress(*_CHANGED):
        dispatcher._cache = _AnnouncingCache(function, "engine")
    return dispatcher


def entry_point(kernel: Any, *arguments: Any) -> Callable[..., Any]:
    """The kernel for arguments of just these types. It saves typing them on every call."""
    return kernel.compile(tuple(map(numba.typeof, arguments)))


def callback(function: Callable[..., Any], signature: Any, part: str = "") -> Any:
    """An entry point from other kernels, which call its `address`. Cached on disk.

    Compiling it is announced if it is a `part` of the engine, and not a model.
    """
    try:
        from numba.core.ccallback import CFunc

        types = signature.args, signature.return_type
        compiled = CFunc(function, types, {}, dict(OPTIONS), KERNEL)
        compiled._cache = _AnnouncingCache(function, part)
    except _CHANGED:
        return numba.cfunc(signature, pipeline_class=KERNEL, **OPTIONS)(function)
    compiled.compile()
    return compiled
