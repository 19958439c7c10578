"""The report's lists of samples and features. Each is short, however large the data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpunmf._findings.factors import largest
from gpunmf._findings.misfit import Sums
from gpunmf._findings.records import Component, Samples, named

WORST = 5
"""By each of two measures."""


class TopSample(NamedTuple):
    name: str
    share: float


class Misfitted(NamedTuple):
    name: str
    relative_error: float
    share_of_error: float
    mean_square: float


def top_samples(samples: Samples, component: Component) -> list[TopSample]:
    """Those to which it adds the most, with its share of each."""
    amounts = samples.amounts[:, component.row]
    return [
        TopSample(named(samples.names, i), float(amounts[i] / samples.amounts[i].sum()))
        for i in largest(amounts)
    ]


def worst_fitted(sums: Sums, names: Sequence[Any] | None, unit: float) -> list[Misfitted]:
    """The relative error finds small lines that fit badly, and the share finds large ones."""
    relative = np.sqrt(sums.miss / np.where(sums.size > 0, sums.size, np.inf))
    places = {*largest(relative, WORST).tolist(), *largest(sums.miss, WORST).tolist()}
    return [
        Misfitted(
            name=named(names, j),
            relative_error=float(relative[j]),
            share_of_error=float(sums.miss[j] / sums.miss.sum()),
            mean_square=float(sums.miss[j] / sums.entries[j]) * unit * unit,
        )
        for j in sorted(places, key=lambda j: (-sums.miss[j], j))
    ]
