"""What the fit loop asks of a solver."""

import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from gpunmf._backends.protocol import Array, Backend, HostArray

State: TypeAlias = dict[str, Array]
"""Arrays whose first axis is the restart: vectors on the host, the rest on the backend.

A step leaves the old state's factors untouched. It sets "objective" unless it skipped
measuring it, and may set "done" where a paper's own stopping rule is met.
"""


@dataclass(frozen=True)
class Solver:
    """A solver's options. Its state is a separate value, so that one solver serves many fits."""

    _name: ClassVar[str]
    _factors: ClassVar[tuple[str, ...]] = ("W", "H")
    _supports: ClassVar[frozenset[str]] = frozenset()
    _copies: ClassVar[int] = 8
    """How many arrays of the factors' size can exist at once."""

    @property
    def _monotone(self) -> bool:
        """If not, the loop keeps the best iterate."""
        return True

    @property
    def _reaches_zero(self) -> bool:
        """Whether an empty row of X gets exact zeros by the solver's own steps."""
        return False

    def _start(self, problem: Any, factors: State) -> State:
        return dict(factors)

    def _step(self, problem: Any, state: State, iteration: int) -> State:
        raise NotImplementedError

    def _require(self, name: str, holds: bool, expected: str) -> None:
        if not holds:
            raise ValueError(
                f"{type(self).__name__}({name}={getattr(self, name)!r}) must be {expected}."
            )

    def _require_choice(self, name: str, *choices: Any) -> None:
        self._require(name, getattr(self, name) in choices, " or ".join(map(repr, choices)))

    def _require_count(self, name: str, least: int = 1, most: float = np.inf) -> None:
        value = getattr(self, name)
        limit = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        self._require(
            name,
            isinstance(value, numbers.Integral) and least <= int(value) <= most,
            f"an integer {limit}",
        )

    def _require_positive(self, name: str, optional: bool = False) -> None:
        value = getattr(self, name)
        positive = isinstance(value, numbers.Real) and 0 < float(value) < np.inf
        self._require(name, positive or (optional and value is None), "a positive number")


def each(F: Array, value: Any) -> HostArray:
    """`value` once for every restart of F, on the host."""
    return np.full(F.shape[0], value)


def column(ops: Backend, values: HostArray, like: Array) -> Array:
    """Per-restart host numbers, ready to scale arrays like `like`."""
    return ops.xp.astype(ops.asarray(values), like.dtype)[:, None, None]


def shifted(ops: Backend, gram: Array, amount: Array | float) -> Array:
    """gram + amount · I."""
    if isinstance(amount, float) and amount == 0:
        return gram
    return gram + amount * ops.xp.eye(gram.shape[2], dtype=gram.dtype)


def trace(ops: Backend, gram: Array) -> Array:
    return ops.xp.sum(ops.xp.linalg.diagonal(gram), axis=1)
