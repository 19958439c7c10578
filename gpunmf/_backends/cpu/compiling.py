"""How kernels, and the helpers that they call, are compiled.

Numba optimises each function and makes machine code of it, and does both again in every caller.
A helper never runs on its own, so here it is only translated, and LLVM sees it once, in a kernel.
"""

import gc
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from gpunmf._backends.cpu import cache

OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
NEEDLESS_PASSES = {"with_lifting", "inline_closure_likes", "nopython_rewrites", "inline_inlinables"}
"""For `with` blocks, closures, array expressions and forced inlining, which no kernel has."""


class _OptimisedOnce(JITCodeLibrary):
    """One pass of LLVM over the finished kernel, whose loops are already unrolled.

    Should Numba rename the methods that this overrides, it would just compile in its usual way.
    """

    def add_linking_library(self, library: Any) -> None:
        for each in (library, *getattr(library, "callees", ())):
            super().add_linking_library(each)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = llvmlite.binding.create_pipeline_tuning_options(min(2, int(numba.config.OPT)))
        tuning.loop_vectorization = True
        tuning.loop_interleaving = tuning.loop_unrolling = tuning.slp_vectorization = False
        builder = llvmlite.binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _ForLinking(_OptimisedOnce):
    """Keeps its own code for a kernel to link, and hands the execution engine none."""

    _final_module: Any
    callees: tuple[Any, ...] = ()
    """Each after one that calls it, since the linker takes only what is already wanted."""

    def add_linking_library(self, library: Any) -> None:
        called = (*self.callees, library, *getattr(library, "callees", ()))
        self.callees = tuple(dict.fromkeys(called))

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._shared_module = self._get_module_for_linking()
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


class _KernelCompiler(Compiler):
    library: type[JITCodeLibrary] = _OptimisedOnce

    def __init__(self, typing: Any, target: Any, _: object, *rest: Any) -> None:
        library = self.library(target.codegen(), "gpunmf")
        library.enable_object_caching()
        super().__init__(typing, target, library, *rest)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            each for each in pipeline.passes if each[0].name() not in NEEDLESS_PASSES
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Collecting garbage among the compiler's many small objects would only slow it."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _HelperCompiler(_KernelCompiler):
    library = _ForLinking


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point that releases the GIL, cached on disk where that is possible."""
    dispatcher = numba.njit(function, nogil=True, pipeline_class=_KernelCompiler, **OPTIONS)
    cache.attach(dispatcher)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, pipeline_class=_HelperCompiler, **OPTIONS)


class Direct:
    """A kernel whose argument types follow from the type of its last argument, an array, so that
    Numba need not work them out at each call. That takes longer than a small kernel does."""

    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel
        self.entry_points: dict[int, Callable[..., None]] = {}

    def __call__(self, *args: Any) -> None:
        itemsize = args[-1].itemsize
        if itemsize not in self.entry_points:
            kinds = tuple(map(self.kernel.typeof_pyval, args))
            self.entry_points[itemsize] = self.kernel.compile(kinds)
        self.entry_points[itemsize](*args)
