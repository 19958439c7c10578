"""A Gram matrix in the order in which a sweep reads it, four coordinates at a time.

First comes, for each block of four, −G_jl / G_jj for every l. Couplings to earlier coordinates of
the same block are 0 there, because those must wait for their new values. They follow in a second
part, after the block's pivots and their inverses.
"""

from gpunmf._backends.cpu.blocks import clear, round_up
from gpunmf._backends.cpu.compiling import helper
from gpunmf._backends.cpu.records import Pointer
from gpunmf._backends.cpu.simd import pointer

BLOCK = 4
INVERSES = 4
COUPLINGS = 8
BLOCK_ENTRIES = 16


def table_entries(k: int) -> int:
    padded = (k + BLOCK - 1) // BLOCK * BLOCK
    return padded * padded + padded // BLOCK * BLOCK_ENTRIES


table_size = helper(table_entries)


@helper
def tabulate(G: Pointer, fixed: int, k: int, tiny: float, table: Pointer) -> None:
    """A coordinate that is fixed, or has no pivot, is coupled to itself alone."""
    padded = round_up(k, BLOCK)
    clear(table, table_size(k))
    for j in range(k):
        i = j % BLOCK
        first = j - i
        outer = pointer(table, first * padded + i)
        inner = pointer(table, padded * padded + first // BLOCK * BLOCK_ENTRIES)
        alive = j >= fixed and not G[j * k + j] <= tiny
        inverse = 1 / G[j * k + j] if alive else 0.0
        inner[i] = G[j * k + j]
        inner[INVERSES + i] = inverse
        for other in range(k):
            if first <= other < j:
                inner[COUPLINGS + i * (i - 1) // 2 + other - first] = -G[j * k + other] * inverse
            elif other != j:
                outer[BLOCK * other] = -G[j * k + other] * inverse
        outer[BLOCK * j] = 0 if alive else 1
