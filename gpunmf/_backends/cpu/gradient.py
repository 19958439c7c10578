"""NeNMF's inner loop, on transposed tiles as in `sweeps`."""

import math

import numpy as np

from gpunmf._backends.constants import NESTEROV_QUICK_STEPS, POWER_STEPS
from gpunmf._backends.cpu.blocks import clear, multiply, transpose
from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.cpu.records import Lanes, Pointer
from gpunmf._backends.cpu.simd import fma, if_less, lanes, load, pointer, splat, store, total, zeros
from gpunmf._backends.cpu.sweeps import TILE
from gpunmf._backends.types import Factor, Gram, HostArray, Sums


def nesterov_scratch(k: int, register: int) -> int:
    return 4 * k * TILE * register


@helper
def _move(
    G: Pointer, f: Pointer, c: Pointer, l1: float, rate: float, k: int, move: Pointer
) -> Lanes:
    """Store rate × gradient; return the squared norm of its projection."""
    z = zeros(f, TILE)
    n, norm = lanes(z), z
    clear(move, k * n)
    multiply(G, k, np.intp(1), k, k, f, n, move, n, np.bool_(False))
    for j in range(0, k * n, n):
        g = splat(z, rate) * (load(z, move, j) - (load(z, c, j) - splat(z, l1)))
        store(move, j, g)
        g = if_less(z, load(z, f, j), g, if_less(g, z, g, z))
        norm = fma(g, g, norm)
    return norm


@kernel
def nesterov(
    low: int,
    high: int,
    F: Factor,
    gram: Factor,
    cross: Factor,
    l1: float,
    rates: HostArray,
    tol: HostArray,
    steps: int,
    out: HostArray,
    slow: HostArray,
    scratch: HostArray,
) -> None:
    """The gradient is linear, so the extrapolated step mixes two plain ones: one product a step."""
    (restarts, n, k), z = F.shape, zeros(F, TILE)
    tile = lanes(z)
    f, c = pointer(scratch, 0), pointer(scratch, k * tile)
    last, move = pointer(scratch, 2 * k * tile), pointer(scratch, 3 * k * tile)
    for r in range(restarts):
        G, enough = pointer(gram, r * k * k), splat(z, (tol[r] * rates[r]) ** 2)
        for top in range(low, high, tile):
            rows, at = min(tile, high - top), (r * n + top) * k
            clear(f, 3 * k * tile)
            transpose(pointer(F, at), k, f, tile, rows, k)
            transpose(pointer(cross, at), k, c, tile, rows, k)
            moving, alpha, momentum = splat(z, 1), 1.0, 0.0
            for step in range(steps):
                norm = _move(G, f, c, l1, rates[r], k, move)
                if step:
                    moving = if_less(enough, norm, moving, z)
                if step == NESTEROV_QUICK_STEPS:
                    slow[r] += total(moving)
                if total(moving) == 0:
                    break
                for j in range(0, k * tile, tile):
                    stepped = load(z, f, j) - load(z, move, j)
                    x = fma(splat(z, momentum), stepped - load(z, last, j), stepped)
                    store(last, j, stepped)
                    store(f, j, if_less(z, moving, if_less(x, z, z, x), load(z, f, j)))
                following = (1 + math.sqrt(4 * alpha * alpha + 1)) / 2
                alpha, momentum = following, (alpha - 1) / following
            transpose(f, tile, pointer(out, at), k, k, rows)


@kernel
def lipschitz(gram: Gram, vectors: HostArray, bounds: Sums) -> None:
    """`vectors` has room for two."""
    restarts, k, _ = gram.shape
    v, image = pointer(vectors, 0), pointer(vectors, k)
    for r in range(restarts):
        for j in range(k):
            v[j] = 1
        for _ in range(POWER_STEPS + 1):
            top = bounds[r] = 0.0
            for j in range(k):
                image[j] = 0
                for m in range(k):
                    image[j] += gram[r, j, m] * v[m]
                top = max(image[j], top)
                bounds[r] = max(image[j] / v[j], bounds[r])
            for j in range(k):
                v[j] = max(image[j] / (top if top > 0 else 1.0), 1e-30)
