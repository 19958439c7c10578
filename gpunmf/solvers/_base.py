"""What the fit loop asks of a solver."""

import enum
import functools
import numbers
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np

from gpunmf._backends.protocol import Backend
from gpunmf._backends.types import Array, Factor, Gram, HostArray, Sums
from gpunmf._operands.base import float_type_of
from gpunmf.solvers._batch import Batch, SteppedBatch
from gpunmf.solvers._state import State


class Ability(enum.Enum):
    """What only some solvers support, in the words of an error message."""

    DIVERGENCE = "a beta_loss other than 'frobenius'"
    MASK = "weights or missing values with the Frobenius loss"
    DIVERGENCE_MASK = "weights or missing values with the Kullback-Leibler loss"
    GRAPH = "alpha_graph"
    SHUFFLE = "shuffle=True"
    FIXED_H = "update_H=False"
    NEGATIVE = "allow_negative=True"
    KNOWN = "known components"
    VOLUME = "alpha_volume"
    FRACTIONS = "sum_to_one=True"
    OFFSETS = "batch_key"


@dataclass(frozen=True, kw_only=True)
class Traits:
    """All that the rest of the library may know of a solver."""

    abilities: frozenset[Ability] = frozenset()
    symmetric: bool = False
    streams: bool = True
    """Whether it reaches X through `Operand.scan` alone."""
    multiplicative: bool = False
    monotone: bool = True
    """If not, the loop keeps the best iterate."""
    overshoots: bool = False
    """Whether a rise of its objective comes from momentum, and is made good by later steps."""
    measures_exactly: bool = False
    """Whether its objective is that of the factors as they are returned, with no floor."""
    reaches_zero: bool = False
    """Whether an empty row of X gets exact zeros by the solver's own steps."""
    copies: int = 8
    """How many arrays of the factors' size can exist at once."""


def added(default: Any) -> Any:
    """An option that earlier checkpoints lack, and so names a fit only when it is set."""
    return field(default=default, metadata={"added": True})


@dataclass(frozen=True)
class Solver:
    """The base of every solver, for annotations and `isinstance`. It is not for subclassing.

    An object holds options alone, and is immutable, so one can serve many fits.

    Examples
    --------
    >>> from gpunmf.solvers import HALS, Solver
    >>> isinstance(HALS(), Solver)
    True
    """

    _name: ClassVar[str]
    _state: ClassVar[type[State]]

    @property
    def _traits(self) -> Traits:
        return Traits()

    def _identity(self) -> str:
        values = {option: getattr(self, option.name) for option in fields(self)}
        shown = (
            f"{option.name}={value!r}"
            for option, value in values.items()
            if not option.metadata.get("added") or value != option.default
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _method(self, problem: Any) -> "Solver":
        """The form of this solver whose `_start` and `_step` suit the problem."""
        return self

    def _start(self, problem: Any, factors: Any) -> State:
        """A `Problem` and a `Pair`, or a `SymmetricProblem` and a `Single`."""
        raise NotImplementedError

    def _step(self, problem: Any, state: Any, iteration: int) -> State:
        """The next state, from one of the type `_state`."""
        raise NotImplementedError

    def _batch(self, problem: Any, state: Any) -> Batch:
        """What the loop runs, from this state on."""
        step = functools.partial(self._step, problem)
        return SteppedBatch(problem.ops, state, step, remembers=not self._traits.monotone)

    def _require(self, name: str, holds: bool, expected: str) -> None:
        if not holds:
            raise ValueError(
                f"{type(self).__name__}({name}={getattr(self, name)!r}) must be {expected}."
            )

    def _require_choice(self, name: str, *choices: object) -> None:
        value = getattr(self, name)
        self._require(
            name,
            isinstance(value, str | numbers.Integral | np.bool_) and value in choices,
            " or ".join(map(repr, choices)),
        )

    def _require_count(self, name: str, least: int = 1, most: float = np.inf) -> None:
        value = getattr(self, name)
        limit = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        self._require(
            name,
            isinstance(value, numbers.Integral)
            and not isinstance(value, bool)
            and least <= int(value) <= most,
            f"an integer {limit}",
        )

    def _require_positive(self, name: str, optional: bool = False) -> None:
        value = getattr(self, name)
        positive = isinstance(value, numbers.Real) and 0 < float(value) < np.inf
        self._require(name, positive or (optional and value is None), "a positive number")


def per_restart(F: Factor, value: float) -> HostArray:
    """`value` once for every restart of F, on the host."""
    return np.full(F.shape[0], value)


def column(ops: Backend, values: HostArray, like: Array) -> Array:
    """Per-restart host numbers, ready to scale arrays like `like`."""
    return ops.asarray(values[:, None, None], float_type_of(ops, like))


def shifted(ops: Backend, gram: Gram, amount: Array | float) -> Gram:
    """gram + amount · I."""
    if isinstance(amount, float) and amount == 0:
        return gram
    return gram + amount * ops.xp.eye(gram.shape[2], dtype=gram.dtype)


def trace(ops: Backend, gram: Gram) -> Sums:
    return ops.xp.sum(ops.xp.linalg.diagonal(gram), axis=1)
