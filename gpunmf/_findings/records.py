"""The findings of each kind of result."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, SupportsIndex

from gpunmf._backends.types import HostArray
from gpunmf._findings.axes import FeatureAxis
from gpunmf._findings.misfit import Misfit

LISTED = 10
"""Names in a list of features or samples."""


def named(names: Sequence[Any] | None, place: SupportsIndex) -> str:
    """A row's or column's name, or its number."""
    return str(place if names is None else names[operator.index(place)]).removesuffix(" 00:00:00")


class Quality(NamedTuple):
    """How well a result fits. What does not apply is None."""

    error: float | None = None
    relative_error: float | None = None
    iterations: int | None = None
    converged: bool | None = None
    Q: float | None = None
    expected_Q: int | None = None
    modularity: float | None = None

    @staticmethod
    def of(model: Any) -> "Quality":
        return Quality(
            error=float(model.reconstruction_err_),
            iterations=int(model.n_iter_),
            converged=bool(model.converged_),
        )


class Words(NamedTuple):
    component: str = "component"
    sample: str = "sample"
    feature: str = "feature"


OF_ANY_DATA = Words()


class Match(NamedTuple):
    name: str
    cosine: float


class Bars(NamedTuple):
    """The highest first."""

    names: list[Any]
    heights: HostArray


@dataclass(frozen=True)
class Component:
    """`row` is its place in H."""

    name: str
    row: int
    share: float
    is_faint: bool
    top: Bars
    specific: list[str]
    stability: float | None = None
    match: Match | None = None


@dataclass(frozen=True)
class Samples:
    """`amounts` has what each component adds to each sample, in the order of H's rows."""

    amounts: HostArray
    names: Sequence[Any] | None = None
    image: tuple[int, int] | None = None


@dataclass(frozen=True)
class Factors:
    """`components` are those that are not zero, the largest first. `profiles` has a row for each
    of H's, in the terms of the `axis`."""

    components: list[Component]
    absent: list[str]
    profiles: HostArray
    axis: FeatureAxis
    quality: Quality
    samples: Samples | None = None
    misfit: Misfit | None = None
    words: Words = OF_ANY_DATA
    model: Any = None
    """Whose history to draw."""
    by_rank: Mapping[str, Any] | None = None


class Cluster(NamedTuple):
    label: int
    size: int
    share: float
    members: list[str]
    """The most strongly attached."""


@dataclass(frozen=True)
class Clusters:
    """The largest first."""

    clusters: list[Cluster]
    unplaced: int
    quality: Quality
    of_given_graph: bool
    """Whether the modularity is that of the user's graph, and not of `affinity_matrix_`."""
    model: Any


@dataclass(frozen=True)
class Ranks:
    selection: Any
    quality: Quality


Findings = Factors | Clusters | Ranks
