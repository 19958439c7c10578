"""Which start each restart gets."""

from collections.abc import Callable, Sequence

from gpunmf._engine.loop import Starts
from gpunmf._engine.starts.compressed import compressed_start
from gpunmf._engine.starts.known import beside_known
from gpunmf._engine.starts.levelled import levelled_starts
from gpunmf._engine.starts.named import named_starts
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
    return _suited(p, k, None if default_first else "random", seeds, levelled_starts)


def fit_starts(
    p: Problem, k: int, init: str | None, seeds: list[int], compress: bool = False
) -> Starts[Pair]:
    """For `NMF`. With no `init`, the first is a single fit's start, and the rest are random."""

    def plain(p: Problem, k: int, init: str | None, seeds: list[int]) -> Starts[Pair]:
        def usual(chosen: Sequence[int]) -> Pair:
            if compress:
                return compressed_start(p, k, seeds[0])
            return named_starts(p.X, k, init, seeds)(chosen)

        if init is not None or len(seeds) == 1:
            return usual
        random = levelled_starts(p, k, "random", seeds)

        def starts(chosen: Sequence[int]) -> Pair:
            if chosen[0] > 0:
                return random(chosen)
            if len(chosen) == 1:
                return usual(chosen)
            return joined(p.ops.xp, [usual(chosen[:1]), random(chosen[1:])])

        return starts

    return _suited(p, k, init, seeds, plain)
