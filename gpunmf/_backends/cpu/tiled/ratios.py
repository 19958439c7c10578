"""X ⊘ W Hᵀ on one square tile, and that tile's part of the KL loss."""

from typing import NamedTuple

from llvmlite import ir

from gpunmf._backends.cpu.compiling import helper
from gpunmf._backends.cpu.divergences import LOG_2
from gpunmf._backends.cpu.elementary import log2
from gpunmf._backends.cpu.records import Pointer
from gpunmf._backends.cpu.simd import fma, if_less, lanes, load, pointer, splat, total, zeros
from gpunmf._backends.cpu.tiled.dense import ACROSS, COMPONENTS, add_multiples
from gpunmf._backends.cpu.tiled.emitting import Emitter, generated
from gpunmf._backends.cpu.tiled.records import TILE


class Entries(NamedTuple):
    """Rows of X, `lead` apart, each with a whole line of a tile."""

    first: Pointer
    lead: int
    rows: int


@generated
def _ratio_block(
    e: Emitter,
    H: ir.Value,
    k: ir.Value,
    w: ir.Value,
    X: ir.Value,
    lead: ir.Value,
    floor: ir.Value,
    out: ir.Value,
    rows: ir.Value,
) -> None:
    """The products stay in registers, and their divisions overlap with the next block's sums."""
    builder = e.builder

    def ratio(x: ir.Value, product: ir.Value, least: ir.Value) -> ir.Value:
        under = builder.select(builder.fcmp_ordered("<", product, least), least, product)
        reached = builder.fcmp_ordered(">", product, e.zero)
        return builder.select(reached, builder.fdiv(x, under), e.zero)

    def of_size(count: int) -> None:
        with e.loop(0, e.line, ACROSS * e.lanes) as left:
            sums = [[e.register() for _ in range(ACROSS)] for _ in range(count)]
            with e.loop(0, k) as j:
                line = e.moved(e.moved(H, left), j, e.line)
                spread = (e.spread(e.moved(w, j, e.line), i) for i in range(count))
                add_multiples(e, line, spread, sums)
            least = e.spread(floor)
            for i, registers in enumerate(sums):
                row = e.moved(e.moved(X, left), i, lead)
                for v, register in enumerate(registers):
                    value = ratio(e.load(row, v * e.lanes), builder.load(register), least)
                    e.store(e.moved(out, left), i * e.line + v * e.lanes, value)

    e.for_each_size(rows, COMPONENTS, of_size)


@helper
def form_ratios(X: Entries, w: Pointer, H: Pointer, k: int, floor: Pointer, out: Pointer) -> None:
    """For a tile of each factor. A ratio is 0 where the product is, as `Guard` says."""
    for i in range(0, X.rows, COMPONENTS):
        rows = pointer(X.first, i * X.lead)
        target = pointer(out, i * TILE * lanes(H))
        count = min(COMPONENTS, X.rows - i)
        _ratio_block((H, k, pointer(w, i), rows, X.lead, floor, target, count))


@helper
def divergence(X: Entries, ratios: Pointer, unreached: float) -> float:
    """Σ x log(ratio), with `unreached` in place of the logarithm of 0."""
    z = zeros(ratios, TILE)
    instead = splat(z, unreached / LOG_2)
    sums = z
    for i in range(X.rows):
        ratio = load(z, ratios, i * lanes(z))
        sums = fma(load(z, X.first, i * X.lead), if_less(z, ratio, log2(ratio), instead), sums)
    return LOG_2 * total(sums)
