"""Compiles kernels with NVRTC, which needs no GPU.

``python -m tests.cuda.compile`` takes every rank up to 128 on every architecture, and fails if a
float32 kernel spills or needs over 128 registers.
"""

import itertools
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from cuda.pathfinder import load_nvidia_dynamic_lib
from cupy.cuda import nvrtc

from gpunmf._backends.cuda import shapes, sources
from gpunmf._backends.cuda.product_ops import gather_width, round_up

ARCHITECTURES = (75, 80, 90, 100, 120)
RANKS = range(1, 129)
ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")
_REPORT = re.compile(
    r"Function properties for (\w+)\n.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*\n"
    r".*Used (\d+) registers(?:.*?(\d+) bytes smem)?"
)


class Usage(NamedTuple):
    """Registers, static shared bytes, and bytes spilled or on the stack."""

    registers: int
    shared: int
    spilled: int


def padded_rank(name, k, dtype):
    """The K with which the backend launches a kernel, or None if it uses another for that k."""
    if name == "gather":
        return gather_width(k)
    if name == "masked_unrolled":
        return round_up(k, 4) if k <= shapes.LARGEST_MASKED else None
    if name == "bsum_unrolled":
        return (
            shapes.row_width(k)
            if k * np.dtype(dtype).itemsize <= shapes.LONGEST_ROW_BYTES
            else None
        )
    largest = shapes.LARGEST_SWEPT if name == "sweep_unrolled" else shapes.LARGEST_UNROLLED
    return shapes.tile_for(np.empty((0, 0, k), dtype)).width if k <= largest else None


def modules(kernel, ranks, dtype=np.float32):
    """Those that these ranks can ask of a kernel, with 32-bit indices."""
    choices = {
        "T": ["float" if dtype == np.float32 else "double"],
        "K": sorted({padded_rank(kernel.name, k, dtype) for k in ranks} - {None}),
        "FORM": range(sources.ANY_BETA + 1),
        "RATIOS": [0, 1],
        "MEASURE": [0, 1],
    }
    for values in itertools.product(*(choices.get(name, ["int"]) for name in kernel.templates)):
        bindings = dict(zip(kernel.templates, map(str, values), strict=True))
        if (bindings.get("RATIOS"), bindings.get("MEASURE")) != ("0", "1"):
            yield kernel.module(bindings)


def usage(module, architecture):
    """Of each of the module's kernels."""
    program = nvrtc.createProgram(sources.source(module.file), module.file, [], [])
    for name in module.expressions:
        nvrtc.addNameExpression(program, name)
    options = [*sources.OPTIONS, *ADDED_BY_CUPY, f"-arch=sm_{architecture}"]
    try:
        nvrtc.compileProgram(program, [*options, "--ptxas-options=-v", "--no-cache"])
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    assert nvrtc.getCUBIN(program)
    found = {
        symbol: Usage(int(registers), int(shared or 0), int(stack) + int(spilled))
        for symbol, stack, spilled, registers, shared in _REPORT.findall(
            nvrtc.getProgramLog(program)
        )
    }
    return {name: found[nvrtc.getLoweredName(program, name)] for name in module.expressions}


if __name__ == "__main__":
    chosen = [k for k in sources.kernels().values() if k.name in sys.argv[1:] or not sys.argv[1:]]
    load_nvidia_dynamic_lib("nvrtc")  # by its path, so that it finds its own builtins
    failures = 0
    print("registers / static shared bytes / spilled bytes on", *(f"sm_{a}" for a in ARCHITECTURES))
    with ThreadPoolExecutor() as pool:
        for module in dict.fromkeys(m for kernel in chosen for m in modules(kernel, RANKS)):
            reports = list(pool.map(usage, itertools.repeat(module), ARCHITECTURES))
            for name in module.expressions:
                found = [report[name] for report in reports]
                print(f"{name:44}", *("{:4}/{:5}/{}".format(*each) for each in found), flush=True)
                failures += any(each.spilled or each.registers > 128 for each in found)
    sys.exit(f"{failures} kernels spill or need too many registers." if failures else 0)
