"""Compiles the `.cu` files at first use, and checks every launch against the kernel's signature.

CuPy checks nothing: it ignores strides, and passes a Python int as 64 bits whatever the kernel
expects. The signatures are read from the source, so the two cannot drift apart.
"""

import functools
import itertools
import numbers
import re
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends import protocol
from gpunmf._backends.reference_symmetric import BISECTIONS

THREADS, WIDTH, TILE = 128, 8, 16
WORK_IS_SHARED, GRAM_IS_SHARED = 1, 2
DYNAMIC_SHARED_BYTES = 43 * 1024
"""With the kernels' static arrays this stays within the 48 KB that every GPU grants."""
OPTIONS = ("--std=c++17",)

_CONSTANTS = {
    "THREADS": THREADS,
    "WIDTH": WIDTH,
    "TILE": TILE,
    "WORK_IS_SHARED": WORK_IS_SHARED,
    "GRAM_IS_SHARED": GRAM_IS_SHARED,
    "BISECTIONS": BISECTIONS,
    "MAX_SWEEPS": protocol.MAX_SWEEPS,
    "NESTEROV_QUICK_STEPS": protocol.NESTEROV_QUICK_STEPS,
    "POWER_STEPS": protocol.POWER_STEPS,
}
_DTYPES: dict[str, Any] = {
    "float": np.float32,
    "double": np.float64,
    "int": np.int32,
    "long long": np.int64,
}
_CHOICES = {"T": ("float", "double"), "I": ("int", "long long")}
_KERNEL = re.compile(
    r"(?:template <([^>]*)>\s*)?__global__ void __launch_bounds__\(THREADS, 4\)\s*(\w+)\(([^)]*)\)"
)
_PARAMETER = re.compile(r"(?:const )?(T|I|double|int|long long)(\*?) (\w+)")


class Parameter(NamedTuple):
    kind: str
    is_pointer: bool
    name: str


class Kernel(NamedTuple):
    file: str
    name: str
    templates: list[str]
    parameters: list[Parameter]

    def expression(self, types: tuple[str, ...]) -> str:
        return f"{self.name}<{', '.join(types)}>" if types else self.name

    def instantiations(self) -> list[str]:
        return [
            self.expression(types)
            for types in itertools.product(*(_CHOICES[t] for t in self.templates))
        ]


def _folder() -> Any:
    return resources.files(__package__) / "kernels"


def source(file: str) -> str:
    """A file as the compiler sees it, without its comments, which are not ASCII."""
    constants = "".join(f"constexpr int {name} = {value};\n" for name, value in _CONSTANTS.items())
    text = "".join((_folder() / name).read_text("utf-8") for name in ("common.cuh", file))
    return constants + re.sub(r"//.*", "", text)


@functools.cache
def kernels() -> dict[str, Kernel]:
    found = {}
    for file in sorted(path.name for path in _folder().iterdir() if path.name.endswith(".cu")):
        for templates, name, listed in _KERNEL.findall(source(file)):
            parameters = []
            for text in listed.split(","):
                if (match := _PARAMETER.fullmatch(text.strip())) is None:
                    raise TypeError(f"The launcher cannot check {text.strip()!r} of kernel {name}.")
                parameters.append(Parameter(match[1], bool(match[2]), match[3]))
            found[name] = Kernel(file, name, re.findall(r"typename (\w+)", templates), parameters)
    return found


def instantiations(file: str) -> list[str]:
    """Everything that the launcher can ask of a file."""
    return [
        name
        for kernel in kernels().values()
        if kernel.file == file
        for name in kernel.instantiations()
    ]


@functools.cache
def _module(cupy: Any, file: str) -> Any:
    return cupy.RawModule(code=source(file), options=OPTIONS, name_expressions=instantiations(file))


@functools.cache
def _function(cupy: Any, device: int, file: str, expression: str) -> Any:
    return _module(cupy, file).get_function(expression)


class Launcher:
    """Launches on the current stream of one device, always `THREADS` threads a block."""

    def __init__(self, cupy: Any, device: int) -> None:
        self.cupy, self.device = cupy, device

    def _check_array(self, value: Any, kind: str, types: dict[str, str], where: str) -> None:
        if not isinstance(value, self.cupy.ndarray) or value.device.id != self.device:
            raise TypeError(
                f"{where} must be an array on GPU {self.device}, not {type(value).__name__}."
            )
        allowed = [types[kind]] if kind in types else _CHOICES.get(kind, [kind])
        fitting = [name for name in allowed if value.dtype == _DTYPES[name]]
        if not fitting:
            raise TypeError(f"{where} must hold {' or '.join(allowed)}, not {value.dtype}.")
        if not value.flags.c_contiguous:
            raise TypeError(f"{where} must be contiguous in C order.")
        types[kind] = fitting[0]

    def _scalar(self, value: Any, kind: str, where: str) -> Any:
        dtype = _DTYPES[kind]
        if np.issubdtype(dtype, np.floating):
            if not isinstance(value, numbers.Real):
                raise TypeError(
                    f"{where} must be a number on the host, not {type(value).__name__}."
                )
            with np.errstate(over="ignore"):
                return dtype(value)
        if not isinstance(value, numbers.Integral) or abs(int(value)) > np.iinfo(dtype).max:
            raise TypeError(f"{where} must be an integer that fits {kind}, not {value!r}.")
        return dtype(value)

    def __call__(self, name: str, grid: tuple[int, int], *args: Any, shared: int = 0) -> None:
        kernel = kernels()[name]
        if len(args) != len(kernel.parameters):
            raise TypeError(f"{name} takes {len(kernel.parameters)} arguments, not {len(args)}.")
        if not (0 < grid[0] < 2**31 and 0 < grid[1] < 2**16 and shared <= DYNAMIC_SHARED_BYTES):
            raise ValueError(
                f"{name} cannot run on a grid of {grid} with {shared} bytes of shared memory."
            )
        types: dict[str, str] = {}
        pairs = list(zip(kernel.parameters, args, strict=True))
        for parameter, value in pairs:
            if parameter.is_pointer:
                self._check_array(value, parameter.kind, types, f"{name}'s {parameter.name}")
        passed = tuple(
            value
            if p.is_pointer
            else self._scalar(value, types.get(p.kind, p.kind), f"{name}'s {p.name}")
            for p, value in pairs
        )
        expression = kernel.expression(tuple(types[t] for t in kernel.templates))
        _function(self.cupy, self.device, kernel.file, expression)(
            grid, (THREADS,), passed, shared_mem=shared
        )
