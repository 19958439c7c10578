"""The two products of a dense matrix with a tiled factor. Both read the matrix in place, with the
lanes along its contiguous lines, so k is never padded."""

from collections.abc import Iterable

from llvmlite import ir

from gpunmf._backends.cpu.compiling import helper
from gpunmf._backends.cpu.records import Pointer
from gpunmf._backends.cpu.simd import (
    REGISTERS,
    VECTOR_BYTES,
    ir_first_lanes,
    ir_masked_load,
    ir_prefetch,
    ir_shuffle,
    ir_swap_blocks,
    lanes,
    pointer,
)
from gpunmf._backends.cpu.tiled.emitting import I64, Emitter, generated
from gpunmf._backends.cpu.tiled.records import TILE

ACROSS = TILE if REGISTERS == 32 else TILE // 2
"""Vectors of a line that are in registers at a time."""
COMPONENTS = 6
"""In a register block of `add_lines`."""
DOT_LINES = 4
DOT_COMPONENTS = 6 if REGISTERS == 32 else 3
CACHE_LINE = 64


def add_multiples(
    e: Emitter, line: ir.Value, weights: Iterable[ir.Value], sums: list[list[ir.Value]]
) -> None:
    values = [e.load(line, v * e.lanes) for v in range(ACROSS)]
    for weight, registers in zip(weights, sums, strict=True):
        for register, value in zip(registers, values, strict=True):
            e.accumulate(register, weight, value)


@generated
def _lines_block(
    e: Emitter,
    lines: ir.Value,
    lead: ir.Value,
    depth: ir.Value,
    weights: ir.Value,
    out: ir.Value,
    components: ir.Value,
    coming: ir.Value,
    pace: ir.Value,
) -> None:
    def of_size(count: int) -> None:
        fetches = max(1, ACROSS * VECTOR_BYTES // CACHE_LINE // (1 if count <= 4 else 2))
        with e.loop(0, e.line, ACROSS * e.lanes) as left:
            sums = [[e.register() for _ in range(ACROSS)] for _ in range(count)]
            with e.loop(0, depth) as i:
                line = e.moved(e.moved(lines, left), i, lead)
                fetched = e.moved(e.moved(coming, left), i, pace)
                for fetch in range(fetches):
                    ir_prefetch(
                        e.builder, fetched, I64(fetch * CACHE_LINE * e.lanes // VECTOR_BYTES)
                    )
                spread = (e.spread(e.moved(weights, i), j * e.line) for j in range(count))
                add_multiples(e, line, spread, sums)
            for j, registers in enumerate(sums):
                for v, register in enumerate(registers):
                    e.add_to(e.moved(out, left), j * e.line + v * e.lanes, e.builder.load(register))

    e.for_each_size(components, COMPONENTS, of_size)


@helper
def add_lines(
    lines: Pointer,
    lead: int,
    depth: int,
    weights: Pointer,
    k: int,
    out: Pointer,
    coming: Pointer,
    pace: int,
    advance: int,
) -> None:
    """out[j] += Σ weights[j, i] lines[i] for tiles `out` and `weights`, to at most a tile's depth.

    Meanwhile it asks the cache for `coming`, which moves by `pace` for each line and by `advance`
    for each block of components.
    """
    size = TILE * lanes(lines)
    j = 0
    for blocks in range((k - 1) // COMPONENTS + 1, 0, -1):
        count = (k - j) // blocks
        block = pointer(weights, j * size)
        _lines_block((lines, lead, depth, block, pointer(out, j * size), count, coming, pace))
        coming = pointer(coming, advance)
        j += count


def _four_totals(e: Emitter, vectors: list[ir.Value]) -> ir.Value:
    """The sum of each one's lanes, at far less than the cost of four sums."""
    builder = e.builder
    size = 1
    while len(vectors) > 1 and size < e.lanes:
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [builder.fadd(*ir_swap_blocks(builder, a, b, size)) for a, b in pairs]
        size *= 2
    if len(vectors) > 1:  # of two lanes each
        return ir_shuffle(builder, vectors[0], vectors[1], range(DOT_LINES))
    (total,) = vectors
    while (half := total.type.count // 2) >= DOT_LINES:
        halves = (ir_shuffle(builder, total, total, range(i, i + half)) for i in (0, half))
        total = builder.fadd(*halves)
    return total


@generated
def _dots_block(
    e: Emitter,
    lines: ir.Value,
    lead: ir.Value,
    line_step: ir.Value,
    present: ir.Value,
    length: ir.Value,
    tiles: ir.Value,
    tile_step: ir.Value,
    out: ir.Value,
    components: ir.Value,
) -> None:
    builder = e.builder
    last = builder.sub(present, I64(1))
    offsets = [builder.mul(e.least(i, last), lead) for i in range(DOT_LINES)]
    whole = builder.and_(length, I64(-e.lanes))

    def of_size(count: int) -> None:
        sums = [[e.register() for _ in offsets] for _ in range(count)]

        def step(position: ir.Value, mask: ir.Value | None) -> None:
            tile = builder.udiv(position, I64(e.line))
            within = builder.urem(position, I64(e.line))
            line = e.moved(e.moved(lines, tile, line_step), within)
            factor = e.moved(e.moved(tiles, tile, tile_step), within)
            add(line, factor, mask)

        def add(line: ir.Value, factor: ir.Value, mask: ir.Value | None) -> None:
            held = [e.load(factor, j * e.line) for j in range(count)]
            for i, offset in enumerate(offsets):
                if mask is None:
                    value = e.load(line, offset)
                else:
                    value = ir_masked_load(builder, line, offset, e.vector, mask)
                for registers, component in zip(sums, held, strict=True):
                    e.accumulate(registers[i], value, component)

        with e.loop(0, builder.udiv(builder.add(whole, I64(e.line - 1)), I64(e.line))) as tile:
            line = e.moved(lines, tile, line_step)
            factor = e.moved(tiles, tile, tile_step)
            left = builder.sub(whole, builder.mul(tile, I64(e.line)))
            with e.loop(0, e.least(left, e.line), e.lanes) as within:
                add(e.moved(line, within), e.moved(factor, within), None)
        with builder.if_then(builder.icmp_signed("<", whole, length)):
            step(whole, ir_first_lanes(builder, builder.sub(length, whole), e.lanes))
        for j, registers in enumerate(sums):
            e.add_to(out, j * e.line, _four_totals(e, [builder.load(each) for each in registers]))

    e.for_each_size(components, DOT_COMPONENTS, of_size)


@helper
def add_dots(
    lines: Pointer,
    lead: int,
    line_step: int,
    count: int,
    length: int,
    tiles: Pointer,
    k: int,
    out: Pointer,
    lower: bool,
) -> None:
    """Row i of the tiled `out` += line i times the first `length` rows of the tiled factor.

    A line moves on by `line_step` for each tile. Up to three rows after the last get junk. With
    `lower`, what lies above the diagonal may be left out.
    """
    size = TILE * lanes(lines)
    j = 0
    for blocks in range((k - 1) // DOT_COMPONENTS + 1, 0, -1):
        components = (k - j) // blocks
        block = pointer(tiles, j * size)
        for i in range(j // DOT_LINES * DOT_LINES if lower else 0, count, DOT_LINES):
            first = pointer(lines, i * lead)
            target = pointer(out, (i // size * k + j) * size + i % size)
            _dots_block(
                (first, lead, line_step, count - i, length, block, k * size, target, components)
            )
        j += components
