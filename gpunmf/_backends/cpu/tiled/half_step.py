"""One thread's share of a half-step. Each tile gets its cross product, its sweeps and its momentum,
and gives the other side what that will need, all while it is in the cache."""

from typing import NamedTuple

import numpy as np

from gpunmf._backends.cpu.blocks import clear, copy, round_up, transpose
from gpunmf._backends.cpu.compiling import helper
from gpunmf._backends.cpu.records import Pointer
from gpunmf._backends.cpu.simd import lanes, load, pointer, store, total, zeros
from gpunmf._backends.cpu.tiled.dense import COMPONENTS, add_dots, add_lines
from gpunmf._backends.cpu.tiled.records import (
    BY_COLUMNS,
    BY_ROWS,
    GAIN,
    GRAM,
    LOAD,
    MOST_GROUP,
    STORED,
    SUMMED,
    TILE,
    UPDATE,
    Record,
    at,
    doubles,
    integers,
    is_sparse,
)
from gpunmf._backends.cpu.tiled.sparse import multiply_rows, turn
from gpunmf._backends.cpu.tiled.sweep import add_mass, descend, extrapolate

DOT_TILES = 16
"""Of the other factor at a time, so that a few components of it stay in the first-level cache."""


class Scratch(NamedTuple):
    """A thread's own. `indices` is there for its type, which is that of the column indices."""

    cross: Pointer
    rows: Pointer
    group: Pointer
    gram: Pointer
    sums: Pointer
    edge: Pointer
    indices: Pointer


def scratch_size(k: int, width: int, register: int) -> int:
    size = TILE * register
    return (3 * width + MOST_GROUP * k + -(-k // size) * k + GRAM + size) * size


@helper
def scratch_of(plan: Record, like: Pointer, indices: Pointer, share: int) -> Scratch:
    size = TILE * lanes(like)
    cross = pointer(at(like, plan.scratch), share * plan.scratch_size)
    rows = pointer(cross, plan.width * size)
    group = pointer(rows, plan.width * size)
    gram = pointer(group, (MOST_GROUP * plan.k + plan.width) * size)
    sums = pointer(gram, round_up(plan.k, size) * plan.k)
    return Scratch(cross, rows, group, gram, sums, pointer(sums, GRAM * size), indices)


@helper
def tile_of(like: Pointer, side: Record, own: Record, k: int, age: int, tile: int) -> Pointer:
    """In the latest iterate at `age` 0, in the one before at 1, and in the coming one at −1."""
    size = TILE * lanes(like)
    slot = (own.turn - age) % side.slots
    return pointer(at(like, own.iterates), (slot * round_up(side.rows, size) + tile * size) * k)


@helper
def add_up(sums: Pointer, apart: int, parts: int, count: int, out: Pointer) -> None:
    """The parts' sums, which are cleared for their next use."""
    z = zeros(sums, TILE)
    for i in range(0, count, lanes(z)):
        whole = z
        for part in range(parts):
            whole = whole + load(z, sums, part * apart + i)
            store(sums, part * apart + i, z)
        store(out, i, whole)


@helper
def _readable(
    side: Record, first: int, count: int, present: int, edge: Pointer
) -> tuple[Pointer, int]:
    """So many lines from that offset, and their lead. A whole line of a tile can be read from each,
    which past the matrix's end takes a copy of the `present` entries."""
    size = TILE * lanes(edge)
    lines = pointer(at(edge, side.matrix), first)
    if first + (count - 1) * side.lead + size <= side.extent:
        return lines, side.lead
    for i in range(count):
        copy(pointer(lines, i * side.lead), pointer(edge, i * size), present)
    return edge, size


@helper
def _dense_cross(side: Record, other: Pointer, k: int, tile: int, rows: int, work: Scratch) -> None:
    size = TILE * lanes(other)
    first = tile * side.tile_step
    matrix = pointer(at(other, side.matrix), first)
    clear(work.cross, k * size)
    if side.kind == BY_ROWS:
        for left in range(0, side.depth, DOT_TILES * size):
            length = min(DOT_TILES * size, side.depth - left)
            tiles = pointer(other, left * k)
            lines = pointer(matrix, left)
            add_dots(lines, side.lead, size, rows, length, tiles, k, work.cross, np.bool_(False))
        return
    for top in range(0, side.depth, size):
        count = min(size, side.depth - top)
        lines, lead = _readable(side, first + top * side.lead, count, rows, work.edge)
        coming = pointer(lines, side.tile_step)
        advance = size // 2 if k <= 2 * COMPONENTS else size // 4
        add_lines(lines, lead, count, pointer(other, top * k), k, work.cross, coming, lead, advance)


@helper
def _cross(plan: Record, side: Record, other: Record, apart: int, tile: int, work: Scratch) -> None:
    """The tile's cross product, which is zero past the last row."""
    like = work.cross
    size = TILE * lanes(like)
    rows = min(size, side.rows - tile * size)
    if side.kind == STORED:
        copy(pointer(at(like, other.iterates), tile * size * plan.k), work.cross, size * plan.k)
    elif is_sparse(work.indices):
        if side.kind == SUMMED:
            sums = pointer(at(like, other.sums), tile * size * plan.width)
            add_up(sums, apart, plan.parts, size * plan.width, work.rows)
        else:
            values = at(like, side.matrix)
            columns = at(work.indices, side.columns)
            ends = pointer(integers(side.ends), tile * size)
            ahead = at(like, other.ahead)
            multiply_rows(
                values, columns, ends, rows, ahead, work.rows, plan.width, np.bool_(False)
            )
        turn(work.cross, work.rows, plan.width, np.bool_(False))
    elif side.kind == SUMMED:
        sums = pointer(at(like, other.sums), tile * size * plan.k)
        add_up(sums, apart, plan.parts, size * plan.k, work.cross)
    else:
        _dense_cross(side, at(like, other.ahead), plan.k, tile, rows, work)
    if rows < size:
        for j in range(plan.k):
            clear(pointer(work.cross, j * size + rows), size - rows)


@helper
def _hand_over(
    plan: Record, side: Record, own: Record, tile: int, ahead: Pointer, sums: Pointer, work: Scratch
) -> None:
    """An extrapolated tile, as the other side takes it: itself, or its products with X."""
    k = plan.k
    size = TILE * lanes(ahead)
    rows = min(size, side.rows - tile * size)
    if is_sparse(work.indices):
        kept = pointer(at(ahead, own.ahead), tile * size * plan.width)
        turn(ahead, work.rows if side.feeds else kept, plan.width, np.bool_(True))
        if side.feeds:
            values = at(ahead, side.matrix)
            columns = at(work.indices, side.columns)
            ends = pointer(integers(side.ends), tile * size)
            multiply_rows(values, columns, ends, rows, sums, work.rows, plan.width, np.bool_(True))
    elif not side.feeds:
        copy(ahead, pointer(at(ahead, own.ahead), tile * size * k), size * k)
    elif side.kind == BY_ROWS:
        first = tile * side.tile_step
        pace = size // ((k - 1) // COMPONENTS + 1) + 1
        for left in range(0, side.depth, size):
            present = min(size, side.depth - left)
            lines, lead = _readable(side, first + left, rows, present, work.edge)
            coming = pointer(at(ahead, side.matrix), first + side.tile_step + left * size)
            target = pointer(sums, left * k)
            add_lines(lines, lead, rows, ahead, k, target, coming, pace, pace * rows)


@helper
def _add_to_tally(work: Scratch, k: int, tiles: int, sweeps: int, tally: Pointer) -> None:
    """A group's sums, and the lower half of its Gram matrix, join float64 ones."""
    z = zeros(work.sums, 1)
    size = TILE * lanes(z)
    for place in range(GRAM):
        if place < sweeps or place >= GAIN:
            tally[place] += total(load(z, work.sums, place * lanes(z)))
            store(work.sums, place * lanes(z), z)
    clear(work.gram, round_up(k, size) * k)
    group = work.group
    add_dots(group, size, k * size, k, tiles * size, group, k, work.gram, np.bool_(True))
    for top in range(0, k, size):
        for j in range(min(k, top + size)):
            found = pointer(work.gram, top * k + j * size - top)
            line = pointer(tally, GRAM + j * k)
            for i in range(max(j, top), min(k, top + size)):
                line[i] += found[i]


@helper
def update_group(
    plan: Record,
    side: Record,
    apart: int,
    restart: Record,
    own: Record,
    other: Record,
    part: int,
    low: int,
    high: int,
    work: Scratch,
) -> None:
    """Tiles `low` to `high` of one restart. The other side's parts of its sums are `apart`."""
    k = plan.k
    like = work.cross
    size = TILE * lanes(like)
    sums = pointer(at(like, own.sums), part * side.sums_size)
    momentum = restart.weight if plan.extrapolates else 0.0
    for tile in range(low, high):
        now = tile_of(like, side, own, k, np.intp(0), tile)
        before = tile_of(like, side, own, k, np.intp(1), tile)
        ahead = pointer(work.group, (tile - low) * k * size)
        if plan.task == UPDATE:
            coming = tile_of(like, side, own, k, np.intp(-1), tile)
            _cross(plan, side, other, apart, tile, work)
            extrapolate(now, before, own.momentum, coming, k * size)
            descend(coming, work.cross, k, at(like, restart.table), side.l1, own.sweeps, work.sums)
            extrapolate(coming, now, momentum, ahead, k * size)
        else:
            extrapolate(now, before, own.momentum, ahead, k * size)
        if plan.feeds:
            _hand_over(plan, side, own, tile, ahead, sums, work)
    if not is_sparse(work.indices) and plan.feeds and side.kind == BY_COLUMNS:
        lines = pointer(at(like, side.matrix), low * side.tile_step)
        length = min(high * size, side.rows) - low * size
        lower = np.bool_(False)
        add_dots(lines, side.lead, side.tile_step, side.depth, length, work.group, k, sums, lower)
    if side.l1:
        add_mass(work.group, (high - low) * k * size, work.sums)
    tally = pointer(doubles(restart.tallies), part * (GRAM + k * k))
    _add_to_tally(work, k, high - low, own.sweeps, tally)


@helper
def move_tile(
    plan: Record, side: Record, own: Record, restart: int, tile: int, work: Scratch
) -> None:
    """Between the caller's rows and a tile. An unloaded one is extrapolated by `plan.momentum`."""
    k = plan.k
    like = work.cross
    size = TILE * lanes(like)
    count = min(size, side.rows - tile * size)
    loads = plan.task == LOAD
    first = tile * size + (restart * side.rows if loads else 0)
    rows = pointer(at(like, plan.rows), first * k)
    held = tile_of(like, side, own, k, plan.age, tile)
    if loads and count < size:
        clear(held, k * size)
    elif not loads:
        before = tile_of(like, side, own, k, plan.age + 1, tile)
        extrapolate(held, before, plan.momentum, work.cross, k * size)
    source, lead, target, step = (rows, k, held, size) if loads else (work.cross, size, rows, k)
    transpose(source, lead, target, step, count if loads else k, k if loads else count)
