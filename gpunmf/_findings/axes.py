"""What kind of thing the features are, which decides how a component is drawn."""

import enum
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._io.layout import as_floats, is_ordered
from gpunmf._operands.labels import spelt_alike

LEAST_BANDS = 16
SMOOTH = 0.9
MOST_BARS = 30
MOST_SPECIES = 100
UNLIKE = 100
"""Times the smallest feature's total. Beyond it, they are taken to be in different units."""
MUTATION = re.compile(r"([ACGT])\[([ACGT]>[ACGT])\]([ACGT])")
_BAND = re.compile(r"[^\d-]*(-?\d+(?:[.,]\d+)?)(?:\D+|\D*cm-1\)?)?")


class Kind(enum.Enum):
    SPECTRUM = enum.auto()
    MUTATIONS = enum.auto()
    SPECIES = enum.auto()
    """Measurements of very different sizes. A profile is its share of each."""
    FEW = enum.auto()
    MANY = enum.auto()


class FeatureAxis(NamedTuple):
    kind: Kind
    names: Sequence[Any] | None
    places: HostArray | None = None
    """Of a spectrum's bands."""


def is_smooth(rows: HostArray) -> bool:
    centred = rows - rows.mean(axis=1, keepdims=True)
    centred /= abs(centred).max(initial=0) or 1
    return bool((centred[:, 1:] * centred[:, :-1]).sum() > SMOOTH * (centred**2).sum())


def _bands(names: list[str], H: HostArray, is_image: bool) -> HostArray | None:
    """Features are points on a scale if numbers in order name them, or components are smooth."""
    counted = np.arange(H.shape[1])
    numbers = as_floats(names)
    in_order = is_ordered(numbers)
    only_count = in_order and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    if in_order and not only_count:
        return numbers
    if not is_image and not (H.shape[1] >= LEAST_BANDS and is_smooth(H)):
        return None
    numbers = as_floats(found[1] if (found := _BAND.fullmatch(name)) else "x" for name in names)
    return numbers if is_ordered(numbers) else counted


def feature_axis(
    names: Sequence[Any] | None, fitted: HostArray, is_image: bool, is_scaled: bool, is_counts: bool
) -> FeatureAxis:
    """`fitted` has each component's total in each feature. `is_scaled` says that the fit weighed
    the features differently."""
    texts = list(map(str, names or ()))
    if texts and all(map(MUTATION.fullmatch, spelt_alike(texts))):
        return FeatureAxis(Kind.MUTATIONS, names)
    if (places := _bands(texts, fitted, is_image)) is not None:
        return FeatureAxis(Kind.SPECTRUM, names, places)
    totals = fitted.sum(axis=0)
    unlike = totals.max() > UNLIKE * totals.min(where=totals > 0, initial=np.inf)
    if (
        len(totals) <= MOST_SPECIES
        and len(fitted) > 1
        and (is_scaled or (unlike and not is_counts))
    ):
        return FeatureAxis(Kind.SPECIES, names)
    return FeatureAxis(Kind.FEW if len(totals) <= MOST_BARS else Kind.MANY, names)
