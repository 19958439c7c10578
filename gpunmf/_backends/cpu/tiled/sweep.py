"""Coordinate sweeps over one tile, and its extrapolation."""

from llvmlite import ir

from gpunmf._backends.cpu.compiling import helper
from gpunmf._backends.cpu.couplings import BLOCK, BLOCK_ENTRIES, COUPLINGS, INVERSES
from gpunmf._backends.cpu.records import Pointer
from gpunmf._backends.cpu.simd import at_least, fma, lanes, load, pointer, splat, store, zeros
from gpunmf._backends.cpu.tiled.dense import ACROSS
from gpunmf._backends.cpu.tiled.emitting import I64, Emitter, generated
from gpunmf._backends.cpu.tiled.records import GAIN, MASS, TILE


@generated
def _sweep(
    e: Emitter,
    tile: ir.Value,
    cross: ir.Value,
    k: ir.Value,
    table: ir.Value,
    changes: ir.Value,
    gains: ir.Value,
) -> None:
    """A coordinate that moves by δ to x, where u is its unclamped minimiser, adds G δ² to the
    change and G δ (x − u) to the gain. The objective moves by the gain less half the change."""
    builder = e.builder
    padded = builder.and_(builder.add(k, I64(BLOCK - 1)), I64(-BLOCK))
    change = e.register()
    gain = e.register()

    def block(f: ir.Value, c: ir.Value, j: ir.Value, count: int) -> None:
        outer = e.moved(table, j, padded)
        inner = e.moved(e.moved(table, padded, padded), j, BLOCK_ENTRIES // BLOCK)
        own = e.moved(f, j, e.line)
        places = [[i * e.line + v * e.lanes for v in range(ACROSS)] for i in range(count)]
        sums = []
        for i in range(count):
            inverse = e.spread(inner, INVERSES + i)
            targets = (e.load(e.moved(c, j, e.line), place) for place in places[i])
            sums.append([e.register(builder.fmul(inverse, target)) for target in targets])
        with e.loop(0, k) as other:
            values = [e.load(e.moved(f, other, e.line), place) for place in places[0]]
            for i in range(count):
                coupling = e.spread(e.moved(outer, other, BLOCK), i)
                for register, value in zip(sums[i], values, strict=True):
                    e.accumulate(register, coupling, value)

        for i in range(count):
            squares = gains = e.zero
            for v, place in enumerate(places[i]):
                free = builder.load(sums[i][v])
                x = builder.select(builder.fcmp_ordered("<", free, e.zero), e.zero, free)
                step = builder.fsub(x, e.load(own, place))
                e.store(own, place, x)
                squares = e.fma(step, step, squares)
                gains = e.fma(step, builder.fsub(x, free), gains)
                for later in range(i + 1, count):
                    coupling = e.spread(inner, COUPLINGS + later * (later - 1) // 2 + i)
                    e.accumulate(sums[later][v], coupling, x)
            e.accumulate(change, e.spread(inner, i), squares)
            e.accumulate(gain, e.spread(inner, i), gains)

    with e.loop(0, e.line, ACROSS * e.lanes) as left, e.loop(0, k, BLOCK) as j:
        f = e.moved(tile, left)
        c = e.moved(cross, left)
        e.for_each_size(e.least(builder.sub(k, j), BLOCK), BLOCK, lambda n: block(f, c, j, n))
    e.add_to(changes, 0, builder.load(change))
    e.add_to(gains, 0, builder.load(gain))


@helper
def extrapolate(now: Pointer, before: Pointer, momentum: float, ahead: Pointer, count: int) -> None:
    """max(0, now + momentum (now − before)). At 0 `before` is not read; below 0 it is copied."""
    z = zeros(now, TILE)
    if momentum <= 0:
        now = before if momentum < 0 else now
        before = now
    for i in range(0, count, lanes(z)):
        x = load(z, now, i)
        store(ahead, i, at_least(fma(splat(z, momentum), x - load(z, before, i), x), z))


@helper
def descend(
    tile: Pointer, cross: Pointer, k: int, table: Pointer, l1: float, sweeps: int, sums: Pointer
) -> None:
    """`sums` has a vector for each place in a tally. The gain includes −⟨cross − l1, start⟩."""
    z = zeros(tile, 1)
    step = lanes(z)
    first = second = z
    for i in range(0, k * TILE * step, 2 * step):
        near = load(z, cross, i) - splat(z, l1)
        far = load(z, cross, i + step) - splat(z, l1)
        store(cross, i, near)
        store(cross, i + step, far)
        first = fma(near, load(z, tile, i), first)
        second = fma(far, load(z, tile, i + step), second)
    store(sums, GAIN * step, load(z, sums, GAIN * step) - (first + second))
    for sweep in range(sweeps):
        _sweep((tile, cross, k, table, pointer(sums, sweep * step), pointer(sums, GAIN * step)))


@helper
def add_mass(tiles: Pointer, count: int, sums: Pointer) -> None:
    z = zeros(tiles, 1)
    mass = z
    for i in range(0, count, lanes(z)):
        mass = mass + load(z, tiles, i)
    store(sums, MASS * lanes(z), mass)
