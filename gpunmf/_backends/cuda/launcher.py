"""Compiles kernels at first use, and checks launches against their signatures.

CuPy checks nothing: it ignores strides, and passes a Python int as 64 bits whatever the kernel
expects. Each combination of argument types is checked once. Only what can differ between two
arrays of one type, their order and their device, is checked at every launch.
"""

import functools
import numbers
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.cuda import sources
from gpunmf._backends.cuda.sources import TYPE_CHOICES, Kernel, Module, Parameter

DYNAMIC_SHARED_BYTES = 43 * 1024
"""With the kernels' static arrays this stays within the 48 KB that every GPU grants."""
_DTYPES: dict[str, type[np.number]] = {
    "float": np.float32,
    "double": np.float64,
    "unsigned short": np.uint16,
    "int": np.int32,
    "long long": np.int64,
}


class Checked(NamedTuple):
    """A compiled kernel, the places of its arrays, and the type to give each of its numbers."""

    module: Module
    expression: str
    function: Callable[..., None]
    block: tuple[int]
    arrays: list[int]
    scalars: list[tuple[int, type[np.number]]]


_checked: dict[tuple[object, ...], Checked] = {}


@functools.cache
def _compiled(cupy: ModuleType, module: Module) -> Any:
    code = sources.source(module.file)
    return cupy.RawModule(code=code, options=sources.OPTIONS, name_expressions=module.expressions)


def _scalar_type(
    parameter: Parameter, value: object, bindings: dict[str, str], where: str
) -> type[np.number]:
    dtype = _DTYPES[bindings.get(parameter.kind, parameter.kind)]
    is_real = issubclass(dtype, np.floating)
    if not isinstance(value, numbers.Real if is_real else numbers.Integral):
        wanted = "a number" if is_real else "an integer"
        raise TypeError(f"{where} must be {wanted} on the host, not {type(value).__name__}.")
    return dtype


class Launcher:
    """Launches on the current stream of one device."""

    def __init__(self, cupy: ModuleType, device: int) -> None:
        self.cupy = cupy
        self.device = device

    def _bind_array(
        self, parameter: Parameter, value: Any, bindings: dict[str, str], where: str
    ) -> None:
        kind = parameter.kind
        if not isinstance(value, self.cupy.ndarray):
            raise TypeError(
                f"{where} must be an array on GPU {self.device}, not {type(value).__name__}."
            )
        allowed = [bindings[kind]] if kind in bindings else TYPE_CHOICES.get(kind, [kind])
        fitting = [name for name in allowed if value.dtype == _DTYPES[name]]
        if not fitting:
            raise TypeError(f"{where} must hold {' or '.join(allowed)}, not {value.dtype}.")
        bindings[kind] = fitting[0]

    def _check(self, kernel: Kernel, args: Sequence[object], constants: dict[str, int]) -> Checked:
        if len(args) != len(kernel.parameters):
            raise TypeError(
                f"{kernel.name} takes {len(kernel.parameters)} arguments, not {len(args)}."
            )
        bindings = {name: str(int(value)) for name, value in constants.items()}
        places = [f"{kernel.name}'s {parameter.name}" for parameter in kernel.parameters]
        arrays = [i for i, parameter in enumerate(kernel.parameters) if parameter.is_pointer]
        for i in arrays:
            self._bind_array(kernel.parameters[i], args[i], bindings, places[i])
        scalars = [
            (i, _scalar_type(parameter, args[i], bindings, places[i]))
            for i, parameter in enumerate(kernel.parameters)
            if not parameter.is_pointer
        ]
        module, expression = kernel.module(bindings), kernel.expression(bindings)
        function = _compiled(self.cupy, module).get_function(expression)
        return Checked(
            module, expression, function, (sources.threads(kernel.file),), arrays, scalars
        )

    def __call__(
        self, name: str, grid: tuple[int, int], *args: Any, shared: int = 0, **constants: int
    ) -> None:
        """`constants` are the kernel's template parameters that are not types."""
        array = self.cupy.ndarray
        types = [value.dtype.num if isinstance(value, array) else type(value) for value in args]
        key = (self.device, name, *constants.items(), *types)
        if (checked := _checked.get(key)) is None:
            checked = _checked[key] = self._check(sources.kernels()[name], args, constants)
        blocks, restarts = grid
        if not (0 < blocks < 2**31 and 0 < restarts < 2**16 and shared <= DYNAMIC_SHARED_BYTES):
            raise ValueError(
                f"{name} cannot run on a grid of {grid} with {shared} bytes of shared memory."
            )
        for i in checked.arrays:
            if not args[i].flags.c_contiguous or args[i].data.device_id != self.device:
                where = f"{name}'s {sources.kernels()[name].parameters[i].name}"
                raise TypeError(
                    f"{where} must be an array on GPU {self.device}, contiguous in C order."
                )
        passed = list(args)
        for i, dtype in checked.scalars:
            passed[i] = dtype(args[i])  # which raises if an integer does not fit
        self.run(checked, grid, passed, shared)

    def run(self, checked: Checked, grid: tuple[int, int], args: list[Any], shared: int) -> None:
        checked.function(grid, checked.block, tuple(args), shared_mem=shared)
