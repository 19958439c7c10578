"""The `.cu` files as the compiler sees them, and the kernels' signatures as read from them."""

import functools
import itertools
import re
from importlib import resources
from typing import NamedTuple

from gpunmf._backends import constants

THREADS, WIDTH, TILE = 128, 8, 32
FEWER_THREADS = {"bsum_unrolled.cu": 64}
"""Files whose tile, a whole row to a thread, would not fit shared memory with `THREADS`."""
CHUNK = 1024
"""The most entries of a sparse row that one warp takes."""
ROW_VECTORS = 9
"""In the workspace of an exact solve, beside its two triangles."""
LARGEST_SHARED_GRAM = 64
WORK_IS_SHARED, GRAM_IS_SHARED = 1, 2
KULLBACK_LEIBLER, ITAKURA_SAITO, ONE_HALF, THREE_HALVES, ANY_BETA = range(5)
OPTIONS = ("--std=c++17",)

TYPE_CHOICES = {
    "T": ("float", "double"),
    "U": ("float", "double"),
    "I": ("unsigned short", "int", "long long"),
    "P": ("int", "long long"),
}
"""For values, converted values, column indices and row pointers."""
_CONSTANTS = {name: value for name, value in vars(constants).items() if name.isupper()} | {
    "WIDTH": WIDTH,
    "TILE": TILE,
    "CHUNK": CHUNK,
    "LARGEST_SHARED_GRAM": LARGEST_SHARED_GRAM,
    "ROW_VECTORS": ROW_VECTORS,
    "WORK_IS_SHARED": WORK_IS_SHARED,
    "GRAM_IS_SHARED": GRAM_IS_SHARED,
    "KULLBACK_LEIBLER": KULLBACK_LEIBLER,
    "ITAKURA_SAITO": ITAKURA_SAITO,
    "ONE_HALF": ONE_HALF,
    "THREE_HALVES": THREE_HALVES,
}
_KERNEL = re.compile(r"^(?:template <([^>]*)>\n)?KERNEL (\w+)\(([^)]*)\)", re.MULTILINE)
_PARAMETER = re.compile(r"(?:const )?(T|U|I|P|double|int|long long)(\*?) (\w+)")


class Parameter(NamedTuple):
    kind: str
    is_pointer: bool
    name: str


class Module(NamedTuple):
    """What is compiled at one time."""

    file: str
    expressions: tuple[str, ...]


class Kernel(NamedTuple):
    file: str
    name: str
    templates: list[str]
    parameters: list[Parameter]

    @property
    def on_demand(self) -> bool:
        """Whether it has too many instantiations to compile them all with its file."""
        return not set(self.templates) <= {"T", "U"}

    def expression(self, bindings: dict[str, str]) -> str:
        listed = ", ".join(bindings[name] for name in self.templates)
        return f"{self.name}<{listed}>" if listed else self.name

    def module(self, bindings: dict[str, str]) -> Module:
        if self.on_demand:
            return Module(self.file, (self.expression(bindings),))
        return fixed_module(self.file)


def threads(file: str) -> int:
    return FEWER_THREADS.get(file, THREADS)


def _text(file: str, included: set[str]) -> str:
    if file in included:
        return ""
    included.add(file)
    text = (resources.files(__package__) / "kernels" / file).read_text("utf-8")
    return re.sub(r'#include "(.*)"', lambda match: _text(match[1], included), text)


def source(file: str) -> str:
    """With its headers and constants, and without its comments, which are not ASCII."""
    values = _CONSTANTS | {"THREADS": threads(file)}
    prelude = "".join(f"constexpr auto {name} = {value};\n" for name, value in values.items())
    return prelude + re.sub(r"//.*", "", _text(file, set()))


def files() -> list[str]:
    folder = resources.files(__package__) / "kernels"
    return sorted(path.name for path in folder.iterdir() if path.name.endswith(".cu"))


@functools.cache
def kernels() -> dict[str, Kernel]:
    found = {}
    for file in files():
        for templates, name, listed in _KERNEL.findall(source(file)):
            parameters = []
            for text in listed.split(","):
                if (match := _PARAMETER.fullmatch(text.strip())) is None:
                    raise TypeError(f"The launcher cannot check {text.strip()!r} of kernel {name}.")
                parameters.append(Parameter(match[1], bool(match[2]), match[3]))
            found[name] = Kernel(file, name, re.findall(r"\w+ (\w+)", templates), parameters)
    return found


def fixed_module(file: str) -> Module:
    """Every instantiation of the file's kernels that are not compiled on demand."""
    expressions = [
        kernel.expression(dict(zip(kernel.templates, types, strict=True)))
        for kernel in kernels().values()
        if kernel.file == file and not kernel.on_demand
        for types in itertools.product(*(TYPE_CHOICES[name] for name in kernel.templates))
    ]
    return Module(file, tuple(expressions))
