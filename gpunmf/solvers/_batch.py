"""Restarts that run together, as the fit loop sees them. A place counts those still running."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpunmf._backends.protocol import Backend
from gpunmf._backends.types import HostArray
from gpunmf.solvers._state import Record, State


class Batch:
    done: HostArray | None = None
    """Where a paper's own stopping rule is in use, whether each has met it."""

    def step(self, iteration: int) -> list[float] | None:
        """Returns the objectives, if it measured them."""
        raise NotImplementedError

    def factors_of(self, places: list[int], earlier: bool = False) -> list[Record]:
        """Each one's own; with `earlier`, those of the measurement before the last."""
        raise NotImplementedError

    def keep(self, places: list[int]) -> None:
        """Drop the others."""
        raise NotImplementedError

    def as_dict(self) -> dict[str, Any]:
        """The solver's state, for a checkpoint."""
        raise NotImplementedError

    def close(self) -> None:
        """Let go of any threads."""


class SteppedBatch(Batch):
    """A solver's state, and the function that makes the next. It runs on any backend."""

    def __init__(
        self, ops: Backend, state: State, advance: Callable[[State, int], State], remembers: bool
    ) -> None:
        self.ops = ops
        self.state = state
        self.advance = advance
        self.remembers = remembers
        self.earlier: Record | None = None

    def step(self, iteration: int) -> list[float] | None:
        if self.remembers and iteration > 1 and self.state.objective is not None:
            self.earlier = self.state.factors
        self.state = self.advance(self.state, iteration)
        self.done = self.state.done
        return None if self.state.objective is None else self.state.objective.tolist()

    def factors_of(self, places: list[int], earlier: bool = False) -> list[Record]:
        factors = self.earlier if earlier else self.state.factors
        assert factors is not None
        if 0 < len(places) < factors.restarts:  # a copy, so that the rest can be freed
            factors = factors.take(self.ops, np.array(places))
        return [factors] if len(places) == 1 else [factors.only(i) for i in range(len(places))]

    def keep(self, places: list[int]) -> None:
        self.earlier = None
        self.state = self.state.take(self.ops, np.array(places))

    def as_dict(self) -> dict[str, Any]:
        return self.state.as_dict()
