"""Kernels are optimised whole, and once.

numba would optimise and assemble every routine with all that it calls, and then again inside each
caller. Here a routine stays as LLVM's code until a kernel takes it in. It is private there, so LLVM
can also drop the fields of a tuple that it does not read.

This overrides private methods of numba's. If a trial shows that they have changed, numba's own
pipeline is used, which gives the same results and takes longer to compile.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen
from numba.core.compiler import Compiler

_NumbasLibrary: Any = getattr(codegen, "JITCodeLibrary", object)


def _hide(functions: Any) -> None:
    for function in functions:
        if not function.is_declaration:
            function.linkage = binding.Linkage.internal


class _Library(_NumbasLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Only enough to shrink what is copied into each caller."""
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._codegen._pass_builder())


class _Routine(_Library):
    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # This keeps a copy, so nothing need be left to assemble.
        _hide(self._final_module.functions)
        passes = binding.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self._codegen._pass_builder())


class _Kernel(_Library):
    def _optimize_final_module(self) -> None:
        module = self._final_module
        _hide(x for x in module.functions if x.linkage == binding.Linkage.linkonce_odr)
        # Our loops are short, and on vectors already.
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(module, builder)


def _pipeline(kind: type[_Library]) -> Callable[..., Any]:
    def compiler(typing: Any, target: Any, _: Any, *rest: Any) -> Any:
        library = kind(target.codegen(), "saemkit")
        library.enable_object_caching()
        return Compiler(typing, target, library, *rest)

    return compiler


@cache
def can_link_whole() -> bool:
    """Whether a small kernel compiles our way, with this numba."""
    try:
        inner = numba.njit(
            lambda x: 2 * x,
            no_cpython_wrapper=True,
            no_cfunc_wrapper=True,
            pipeline_class=_pipeline(_Routine),
        )
        outer = numba.njit(lambda x: inner(x) + 1, pipeline_class=_pipeline(_Kernel))
        return bool(outer(3) == 7)
    except Exception:  # There is no telling how a later numba differs.
        return False


def _with_fallback(kind: type[_Library]) -> Callable[..., Any]:
    def compiler(*arguments: Any, **options: Any) -> Any:
        return (_pipeline(kind) if can_link_whole() else Compiler)(*arguments, **options)

    return compiler


ROUTINE, KERNEL = _with_fallback(_Routine), _with_fallback(_Kernel)
