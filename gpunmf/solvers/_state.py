"""A solver's state: a typed record of arrays whose first axis is the restart.

A field annotated `OnHost` stays in NumPy, another record is nested, and any other is on the
backend. From that alone the loop drops converged restarts and writes checkpoints for any solver.
"""

import dataclasses
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self, TypeAlias

import numpy as np

from gpunmf._backends.protocol import Backend
from gpunmf._backends.types import Array, Factor, FloatType, Gram, HostArray, Namespace
from gpunmf._operands.base import float_type_of

OnHost: TypeAlias = Annotated[HostArray, "on the host"]
_FIELDS: dict[type, dict[str, Any]] = {}


def _declared(kind: type) -> dict[str, Any]:
    """Each field's type, without its ``| None``."""
    if kind in _FIELDS:
        return _FIELDS[kind]
    hints = typing.get_type_hints(kind, include_extras=True)
    found = {field.name: hints[field.name] for field in dataclasses.fields(kind)}
    for name, hint in found.items():
        if type(None) in typing.get_args(hint):
            found[name] = typing.get_args(hint)[0]
    return _FIELDS.setdefault(kind, found)


@dataclass(slots=True)
class Record:
    @classmethod
    def _rebuilt(
        cls,
        values: Any,
        on_host: Callable[[HostArray], HostArray],
        on_backend: Callable[[Array], Array],
    ) -> Self:
        """From a record or from `as_dict`'s result, with a function applied to each array."""
        fields: dict[str, object] = {}
        for name, kind in _declared(cls).items():
            value = values.get(name) if isinstance(values, Mapping) else getattr(values, name)
            if value is None:
                fields[name] = None
            elif dataclasses.is_dataclass(kind):
                fields[name] = kind._rebuilt(value, on_host, on_backend)  # type: ignore[union-attr]
            else:
                fields[name] = on_host(value) if kind == OnHost else on_backend(value)
        return cls(**fields)

    @property
    def restarts(self) -> int:
        first = getattr(self, next(iter(_declared(type(self)))))
        return int(first.restarts if isinstance(first, Record) else first.shape[0])

    def take(self, ops: Backend, restarts: HostArray) -> Self:
        """A copy of some restarts."""
        chosen = ops.asarray(restarts)
        return self._rebuilt(self, lambda a: a[restarts], lambda a: ops.xp.take(a, chosen, axis=0))

    def only(self, restart: int) -> Self:
        """A view of one restart."""

        def one(array: Array) -> Array:
            return array[restart : restart + 1, ...]

        return self._rebuilt(self, one, one)

    def as_dict(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in _declared(type(self))}
        return {name: v.as_dict() if isinstance(v, Record) else v for name, v in values.items()}

    @classmethod
    def from_dict(cls, ops: Backend, dtype: FloatType, values: Mapping[str, Any]) -> Self:
        """Arrays narrower than `dtype` are widened."""

        def placed(array: Array) -> Array:
            return ops.asarray(array, np.result_type(float_type_of(ops, array), dtype))

        return cls._rebuilt(values, np.asarray, placed)


@dataclass(slots=True)
class Pair(Record):
    """X ≈ W Hᵀ."""

    W: Factor
    H: Factor


@dataclass(slots=True)
class Warm(Pair):
    """A start from a fit to nearly the same data, and whether that had converged."""

    converged: OnHost


@dataclass(slots=True)
class Crossed(Pair):
    """A start for a fixed H, with its Gram matrix and its product with X."""

    gram: Gram
    cross: Factor


def warmth(start: Record) -> list[bool]:
    return start.converged.tolist() if isinstance(start, Warm) else [False] * start.restarts


def joined(xp: Namespace, pairs: Sequence[Pair]) -> Pair:
    """As one batch of restarts."""
    if len(pairs) == 1:
        return pairs[0]
    W = xp.concat([pair.W for pair in pairs])
    H = xp.concat([pair.H for pair in pairs])
    converged = [flag for pair in pairs for flag in warmth(pair)]
    return Warm(W, H, np.array(converged)) if any(converged) else Pair(W, H)


@dataclass(slots=True)
class Single(Record):
    """M ≈ E Eᵀ."""

    E: Factor


@dataclass(slots=True, kw_only=True)
class State(Record):
    """A step makes a new state, and leaves the old one's factors untouched."""

    factors: Record
    objective: OnHost | None = None
    """Of `factors`; None at the start, and after a step that did not measure it."""
    done: OnHost | None = None
    """Where a paper's own stopping rule is in use, whether it is met."""


@dataclass(slots=True, kw_only=True)
class PairState(State):
    factors: Pair


@dataclass(slots=True, kw_only=True)
class SingleState(State):
    factors: Single
