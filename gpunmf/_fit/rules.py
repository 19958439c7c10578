"""What each parameter may be, and the error when it is something else."""

import math
import numbers
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

Seed: TypeAlias = int | np.random.RandomState | None


class InvalidParameterError(ValueError, TypeError):
    """Both kinds of error, as scikit-learn's is."""


@dataclass(frozen=True)
class Rule:
    """The values that pass, and words for them. ``a | b`` takes those of either."""

    words: str
    accepts: Callable[[Any], bool]

    def __or__(self, other: "Rule") -> "Rule":
        words = f"{self.words.replace(' or ', ', ')} or {other.words}"
        return Rule(words, lambda value: self.accepts(value) or other.accepts(value))

    def check(self, name: str, value: Any, caller: str) -> None:
        if not self.accepts(value):
            raise InvalidParameterError(
                f"The {name!r} parameter of {caller} must be {self.words}. Got {value!r} instead."
            )


def _is_number(value: Any, kind: type = numbers.Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _is_finite(value: Any) -> bool:
    """An integer may be too large for a float."""
    huge = isinstance(value, int) and abs(value) > sys.float_info.max
    return _is_number(value) and not huge and math.isfinite(value)


def integer(least: int, most: float = math.inf) -> Rule:
    words = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
    return Rule(
        f"an integer {words}",
        lambda value: _is_number(value, numbers.Integral) and least <= value <= most,
    )


def one_of(*names: str) -> Rule:
    return Rule(
        " or ".join(map(repr, names)), lambda value: isinstance(value, str) and value in names
    )


def instance(kinds: type | tuple[type, ...], words: str) -> Rule:
    return Rule(words, lambda value: isinstance(value, kinds))


NONE = Rule("None", lambda value: value is None)
COUNT = integer(1)
NUMBER = Rule("a finite number", _is_finite)
NONNEGATIVE = Rule("a number of at least 0", lambda value: NUMBER.accepts(value) and value >= 0)
FRACTION = Rule("a number from 0 to 1", lambda value: NUMBER.accepts(value) and 0 <= value <= 1)
NAN_OR_ZERO = Rule(
    "np.nan or 0",
    lambda value: _is_number(value) and (value == 0 or value != value),
)
BOOLEAN = instance((bool, np.bool_), "True or False")
TEXT = instance(str, "a string")
PATH = instance((str, os.PathLike), "a path")
CALLABLE = Rule("a callable", callable)
ARRAY = Rule(
    "an array", lambda value: isinstance(value, list | tuple) or bool(getattr(value, "shape", ()))
)
SEED = integer(0, 2**32 - 1) | instance(np.random.RandomState, "a RandomState") | NONE
