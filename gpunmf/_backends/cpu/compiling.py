"""How kernels, and the helpers that they call, are compiled.

Numba optimises each function and makes machine code of it, and does both again in every caller.
A helper never runs on its own, so here it is only translated, and LLVM sees it once, in a kernel.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from gpunmf._backends.cpu import cache

OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


class _ForLinking(JITCodeLibrary):
    """Keeps its code for callers to link, and hands the execution engine none.

    Should Numba rename these methods, helpers would just be compiled in full again.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._shared_module = self._get_module_for_linking().clone()
        stub = llvmlite.binding.parse_assembly("")
        stub.name = self._final_module.name
        stub.triple = self._final_module.triple
        stub.data_layout = self._final_module.data_layout
        names = [each.name for each in self._final_module.global_variables]
        environments = [
            f'@"{name}" = common global ptr null' for name in names if "NumbaEnv" in name
        ]
        stub.link_in(llvmlite.binding.parse_assembly("\n".join(environments)))
        self._final_module = stub


class _HelperCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _: object, *rest: Any) -> None:
        super().__init__(typing, target, _ForLinking(target.codegen(), "helper"), *rest)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point that releases the GIL, cached on disk where that is possible."""
    dispatcher = numba.njit(function, nogil=True, **OPTIONS)
    cache.attach(dispatcher)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, pipeline_class=_HelperCompiler, **OPTIONS)
