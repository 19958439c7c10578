"""The state of accelerated HALS, and the same state in the hands of a backend's fused iteration."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunmf._backends.fused import HalsBatch, HalsIterates, SideIterates
from gpunmf._backends.protocol import Backend
from gpunmf._backends.types import Factor, Gram
from gpunmf.solvers._batch import Batch
from gpunmf.solvers._hals_control import Momentum
from gpunmf.solvers._state import OnHost, Pair, PairState, Record


@dataclass(slots=True, kw_only=True)
class HalsState(PairState):
    """`factors` are the extrapolated W and the H that was fitted to it."""

    objective: OnHost
    W_updated: Factor
    H_extrapolated: Factor
    gram_H: Gram
    """Of the extrapolated H."""
    momentum: Momentum
    sweeps_W: OnHost
    sweeps_H: OnHost
    balance: OnHost
    """The start's, for each component."""

    def as_iterates(self) -> HalsIterates:
        return HalsIterates(
            SideIterates(self.W_updated, self.factors.W, self.sweeps_W),
            SideIterates(self.factors.H, self.H_extrapolated, self.sweeps_H),
            self.objective,
            self.momentum.weight,
            self.momentum.ceiling,
            self.balance,
        )

    @staticmethod
    def of_iterates(ops: Backend, found: HalsIterates) -> "HalsState":
        return HalsState(
            factors=Pair(found.W.extrapolated, found.H.updated),
            objective=found.objective,
            W_updated=found.W.updated,
            H_extrapolated=found.H.extrapolated,
            gram_H=ops.gram(found.H.extrapolated),
            momentum=Momentum(found.weight, found.ceiling),
            sweeps_W=found.W.sweeps,
            sweeps_H=found.H.sweeps,
            balance=found.balance,
        )


@dataclass(slots=True, kw_only=True)
class FixedState(PairState):
    """With H fixed. There is one restart."""

    objective: OnHost
    W_extrapolated: Factor
    gram_H: Gram
    cross: Factor
    momentum: Momentum

    def as_iterates(self, sweeps: int) -> HalsIterates:
        """W moves as H does in a whole iteration, so it takes H's place."""
        counts = np.array([sweeps])
        return HalsIterates(
            SideIterates(self.cross, self.cross, counts),
            SideIterates(self.factors.W, self.W_extrapolated, counts),
            self.objective,
            self.momentum.weight,
            self.momentum.ceiling,
            balance=np.ones((1, 1)),
        )


class FusedBatch(Batch):
    def __init__(self, ops: Backend, inner: HalsBatch) -> None:
        self.ops = ops
        self.inner = inner

    def step(self, iteration: int) -> list[float]:
        return self.inner.step(iteration)

    def factors_of(self, places: list[int], earlier: bool = False) -> list[Record]:
        inner = self.inner
        return [Pair(inner.W_of(place, earlier), inner.H_of(place, earlier)) for place in places]

    def keep(self, places: list[int]) -> None:
        self.inner.keep(places)

    def as_dict(self) -> dict[str, Any]:
        return HalsState.of_iterates(self.ops, self.inner.iterates()).as_dict()

    def close(self) -> None:
        self.inner.close()


class FusedFixedBatch(Batch):
    """It is done when a first sweep's change is at most `settled`."""

    def __init__(self, inner: HalsBatch, start: FixedState, settled: float) -> None:
        self.inner = inner
        self.start = start
        self.settled = settled

    def step(self, iteration: int) -> list[float]:
        objectives = self.inner.step(iteration)
        self.done = self.inner.first_changes() <= self.settled if iteration > 2 else None
        return objectives

    def factors_of(self, places: list[int], earlier: bool = False) -> list[Record]:
        return [Pair(self.inner.H_of(place, earlier), self.start.factors.H) for place in places]

    def as_dict(self) -> dict[str, Any]:
        found = self.inner.iterates()
        return replace(
            self.start,
            factors=Pair(found.H.updated, self.start.factors.H),
            objective=found.objective,
            W_extrapolated=found.H.extrapolated,
            momentum=Momentum(found.weight, found.ceiling),
        ).as_dict()

    def close(self) -> None:
        self.inner.close()
