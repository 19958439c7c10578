"""A half-step and the next one's cross product, while each block of a dense X is in the cache."""

import numpy as np

from gpunmf._backends.cpu.blocks import clear, round_up
from gpunmf._backends.cpu.compiling import kernel
from gpunmf._backends.cpu.couplings import table_size, tabulate
from gpunmf._backends.cpu.dense import (
    Coming,
    Lines,
    Woven,
    multiply_lines,
    unweave_rows,
    weave_rows,
)
from gpunmf._backends.cpu.records import Strided, SweepControls, SweepLimits
from gpunmf._backends.cpu.simd import lanes, pointer
from gpunmf._backends.cpu.sweeps import Subproblem, sweep_rows
from gpunmf._backends.records import Swept
from gpunmf._backends.types import Factor, Gram, HostArray

BLOCK_ROWS = 96
"""A whole number of register blocks and of the sweep's tiles."""
LONG_ROW_BYTES, LONGEST_ROW_BYTES = 2048, 8192
"""Long rows go 64 at a time, so that this block and the next fit the second-level cache."""


def through_scratch(restarts: int, k: int, m: int, width: int) -> int:
    """What is needed beyond `sweeps.sweep_scratch`."""
    return (m + 1 + BLOCK_ROWS) * width + restarts * (BLOCK_ROWS * k + (k + 8) ** 2) + 256


@kernel
def sweep_through(
    low: int,
    high: int,
    X: Strided,
    other: Factor,
    F: Factor,
    gram: Gram,
    limits: SweepLimits,
    how: SweepControls,
    out: Swept,
    back: Factor,
    scratch: HostArray,
) -> None:
    """X is row-major."""
    restarts, m, k = other.shape
    one, two = np.intp(1), np.intp(2)
    size, width = table_size(k), round_up(2 * restarts * k, lanes(F))
    B, sums = pointer(scratch, 0), pointer(scratch, (m + 1) // 2 * width)
    C = pointer(sums, (m + 1) // 2 * width)
    spare = pointer(C, BLOCK_ROWS * width)
    cross = pointer(spare, 2 * BLOCK_ROWS)
    tables = pointer(cross, restarts * BLOCK_ROWS * k)
    rest = pointer(tables, restarts * size)
    clear(B, (m + 1) // 2 * 2 * width)
    weave_rows(other, np.intp(0), m, two, B, width)
    for r in range(restarts):
        tabulate(pointer(gram, r * k * k), how.fixed, k, limits.tiny, pointer(tables, r * size))
    step = 64 if m * F.itemsize > LONG_ROW_BYTES else BLOCK_ROWS
    for top in range(low, high, step):
        rows = min(step, high - top)
        block = Lines(pointer(X.first, top * X.row_stride), X.row_stride, rows, m)
        half = rows * m // 2 * (X.row_stride == m)
        clear(C, rows * width)
        multiply_lines(block, np.bool_(False), Woven(B, C, width), spare, Coming(2 * half, half))
        unweave_rows(C, width, rows, one, cross, (restarts, np.intp(BLOCK_ROWS), k))
        for r in range(restarts):
            given = Subproblem(pointer(cross, r * BLOCK_ROWS * k), pointer(tables, r * size), 0.0)
            sweep_rows(F, r, top, rows, given, limits, how, out, rest)
        weave_rows(out.extrapolated, top, rows, one, C, width)
        multiply_lines(block, np.bool_(True), Woven(C, sums, width), spare, Coming(3 * half, half))
    unweave_rows(sums, width, m, two, pointer(back, 0), back.shape)
