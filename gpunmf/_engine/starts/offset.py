"""Restarts on a compression, where each batch of rows has an offset.

Batches add as many directions to X as there are of them, so X is compressed with their means taken
out. At each rank, one pilot fit on that finds the offsets. The restarts run on a compression of X
less those, at the speed of any others, and each fits offsets of its own when it goes on to X.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

from gpunmf._engine.loop import Controls
from gpunmf._engine.restarts import default_solver, run_from
from gpunmf._engine.starts.compressed import Compression, FirstStarts
from gpunmf._operands.shifted import Shifted
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair

PILOT_SLACK = 3
"""Times `tol`."""


class OffsetCompression:
    def __init__(self, problem: Problem, width: int, limits: Controls) -> None:
        assert problem.offsets is not None
        self.offsets = problem.offsets
        self.plain = Compression(replace(problem, offsets=None), width, limits)
        self._for_rank: dict[int, Compression] = {}

    def prepared(self, p: Problem) -> Problem:
        p = self.plain.prepared(p)
        return replace(p, offsets=replace(self.offsets, warm=True), reserved=2 * p.reserved)

    @functools.cached_property
    def _centred(self) -> Problem:
        X = self.plain.X
        centred = Shifted(X, self.offsets.D, -self.offsets.means, X.summary)
        stand_in = replace(self.plain, substitute=centred).stand_in
        return replace(stand_in, offsets=replace(self.offsets, centred=True))

    def _less_offsets(self, first_starts: FirstStarts) -> Compression:
        p = self._centred
        assert p.offsets is not None
        limits = self.plain.limits
        start = first_starts(self.plain.problem)([0])
        rough = Controls(limits.max_iter, PILOT_SLACK * limits.tol)
        pilot = run_from(p, default_solver(p.loss), start, rough)
        shift = p.offsets.best(pilot.result.W, pilot.result.H, pilot.iterations[-1])
        square = p.X.summary.square + 2 * p.X.read(shift.objective).item()
        rest = Shifted(p.X, shift.D, shift.by, p.X.summary._replace(square=square))
        return replace(self.plain, substitute=rest)

    def warmed(self, k: int, first_starts: FirstStarts, chosen: Sequence[int]) -> Pair:
        """See `Compression.warmed`. Only the latest rank's compression is kept."""
        if k not in self._for_rank:
            self._for_rank.clear()
            self._for_rank[k] = self._less_offsets(first_starts)
        return self._for_rank[k].warmed(k, first_starts, chosen)
