"""Which unrolled kernel serves a rank: the launcher's side of tiles.cuh."""

from typing import NamedTuple

from gpunmf._backends.cuda.sources import THREADS
from gpunmf._backends.types import Factor

LARGEST_UNROLLED = 64
LARGEST_SWEPT = 128
LARGEST_MASKED = 32
"""Ranks above these go to the general kernels."""
LONGEST_ROW_BYTES = 256
"""Of a row that one thread holds whole; a longer one would spill."""
_OWN_BYTES, _PACK_BYTES = 64, 16


class Tile(NamedTuple):
    """k padded, and the rows that a block takes at a time."""

    width: int
    rows: int


def power_of_two_from(least: int) -> int:
    return 1 << (least - 1).bit_length()


def tile_for(F: Factor) -> Tile:
    k = F.shape[2]
    lanes = power_of_two_from(-(-k * F.itemsize // _OWN_BYTES))
    unit = max(4, lanes * _PACK_BYTES // F.itemsize)
    return Tile(-(-k // unit) * unit, THREADS // lanes)


def row_width(k: int) -> int:
    """For a thread that holds a whole row. A width of 56 spills on sm_90."""
    unit = 8 if k <= 48 else 16
    return -(-k // unit) * unit
