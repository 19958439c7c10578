"""Which start each restart gets."""

import functools
from collections.abc import Callable, Sequence

from gpunmf._engine.loop import Controls, Starts
from gpunmf._engine.starts import compressed
from gpunmf._engine.starts.known import beside_known
from gpunmf._engine.starts.levelled import levelled_starts
from gpunmf._engine.starts.named import named_starts
from gpunmf._engine.starts.random import DRAWN
from gpunmf._engine.starts.weighted import even_units, weighted_starts
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair, joined

Method = Callable[[Problem, int, str | None, list[int]], Starts[Pair]]


def _suited(p: Problem, k: int, init: str | None, seeds: list[int], plain: Method) -> Starts[Pair]:
    """The `plain` method's, unless weights or known components call for their own."""
    if (scales := even_units(p.X)) is not None:
        return weighted_starts(p, scales, lambda even: _suited(even, k, init, seeds, plain))
    if p.known is not None:
        return beside_known(p, k, init, seeds)
    return plain(p, k, init, seeds)


def tool_starts(p: Problem, k: int, seeds: list[int], default_first: bool = False) -> Starts[Pair]:
    """For consensus and rank selection: random, or with `default_first` all but the first."""
    return _suited(p, k, None if default_first else DRAWN, seeds, levelled_starts)


def _first_and_rest(p: Problem, first: Starts[Pair], rest: Starts[Pair]) -> Starts[Pair]:
    def starts(chosen: Sequence[int]) -> Pair:
        if chosen[0] > 0:
            return rest(chosen)
        if len(chosen) == 1:
            return first(chosen)
        return joined(p.ops.xp, [first(chosen[:1]), rest(chosen[1:])])

    return starts


def _for_a_fit(p: Problem, k: int, init: str | None, seeds: list[int]) -> Starts[Pair]:
    usual = named_starts(p.X, k, init, seeds)
    if init is not None or len(seeds) == 1:
        return usual
    return _first_and_rest(p, usual, levelled_starts(p, k, DRAWN, seeds))


def fit_starts(p: Problem, k: int, init: str | None, seeds: list[int]) -> Starts[Pair]:
    """For `NMF`. With no `init`, the first is a single fit's start, and the rest are random."""
    return _suited(p, k, init, seeds, _for_a_fit)


def default_starts(
    p: Problem, k: int, seeds: list[int], limits: Controls
) -> tuple[Problem, Starts[Pair]]:
    """`fit_starts` with no `init`, taken further on compressions of X where that pays.

    The problem comes back with room for those.
    """
    first = compressed.for_default_start(p, k, limits)
    shared = compressed.for_restarts(p, k, len(seeds), limits)
    if first is None and shared is None:
        return p, fit_starts(p, k, None, seeds)
    first = first or fit_starts(p, k, None, seeds[:1])
    if len(seeds) == 1:
        return p, first
    random = functools.partial(tool_starts, k=k, seeds=seeds)
    if shared is None:
        return p, _first_and_rest(p, first, random(p))
    return shared.prepared(p), _first_and_rest(
        p, first, functools.partial(shared.warmed, k, random)
    )
