"""What the backends' operations take and return, beyond plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.types import (
    Array,
    Factor,
    Gram,
    HostArray,
    Matrix,
    Namespace,
    Sums,
)

TIDYING_BYTES = 96
"""What a GPU needs for each entry while it sorts a sparse block and adds up its duplicates."""


@dataclass(frozen=True, eq=False)
class Csr:
    """A canonical CSR matrix in a backend's arrays; `cache` is that backend's own."""

    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]
    cache: dict[str, Any] = field(default_factory=dict)

    def rows(self, start: int, stop: int, ends: HostArray) -> "Csr":
        """A view of some rows, given `indptr` on the host."""
        first, last = int(ends[start]), int(ends[stop])
        indptr = self.indptr[start : stop + 1] - first
        return Csr(
            self.data[first:last], self.indices[first:last], indptr, (stop - start, self.shape[1])
        )


@dataclass(frozen=True, eq=False)
class LowRank:
    """left rightᵀ, never formed; `cache` is the backend's own."""

    left: Matrix
    right: Matrix
    cache: dict[str, Any] = field(default_factory=dict)


class Mask(NamedTuple):
    """The weights of each row's entries, which are ``complement[i] + pattern[i]``.

    Where they are 0 or 1, a row has the shorter of two lists: 0 plus its observed entries with
    value 1, or 1 plus its hidden entries with value -1.
    """

    pattern: Csr
    complement: Array


class Sweeps(NamedTuple):
    """How to sweep, for each restart: how often, and how far to extrapolate from `previous`.

    `sweep` adds `anchor` (float64, on the backend) times the starting factor to the cross product.
    The first `fixed` columns keep their values, which `previous` must have too.
    """

    count: HostArray  # type: ignore[assignment]
    previous: Factor | None = None
    momentum: HostArray | None = None
    upper: float = np.inf
    anchor: Sums | None = None
    fixed: int = 0

    @property
    def most(self) -> int:
        return int(max(self.count.tolist()))


class Swept(NamedTuple):
    """`extrapolated` is max(0, updated + momentum (updated − previous)), and `gram` is its own.

    `objective` is the subproblem's at `updated`. `changes` has a column for each sweep, which
    is the sum of G_jj δ².
    """

    updated: Factor
    extrapolated: Factor
    gram: Gram
    objective: Sums
    changes: Array


class RowSystem(NamedTuple):
    """Each row's ½ fᵀGf − cᵀf. `cross` has the factor's type, or float64.

    With a mask, G is the row's weighted sum over `other`, which is in float64.
    """

    gram: Gram
    cross: Factor
    mask: Mask | None = None
    other: Factor | None = None


class ExactRule(NamedTuple):
    """The penalties, and what each row must sum to, unless that is 0.

    A row is left as it is if its projected gradient, with each entry over the root of its pivot,
    is no longer than `slack` times the row's sum. That takes one Gram matrix for all rows, a cross
    product of the factor's type, no total and no appraisal.
    """

    l1: float = 0.0
    l2: float = 0.0
    total: float = 0.0
    slack: float = 0.0
    appraises: bool = False


class Exact(NamedTuple):
    """The minima, and how many rows fell short of theirs.

    If the rule appraises, there is each row's objective, and for each component an estimate of its
    rise without that one: infinite if it is unused. Otherwise those two have no rows.
    """

    factor: Factor
    unsolved: Sums
    objective: Array
    costs: Array


class Accelerated(NamedTuple):
    """The new factor, and how many rows took over `NESTEROV_QUICK_STEPS` steps."""

    factor: Factor
    slow_rows: Sums


class StepRule(NamedTuple):
    """F ∘ (numerator ⊘ (denominator + l1 + l2 F))^exponent; if positive, at least `floor`."""

    l1: float
    l2: float
    exponent: float
    floor: float


class Guard(NamedTuple):
    """How a divergence treats small entries of P = W Hᵀ.

    It divides by no less than `floor`. Where P is 0 no multiplicative step can reach the entry,
    so it adds nothing to the gradient, and `unreached` times x in place of an infinite loss.
    """

    floor: float
    unreached: float


class Ratios(NamedTuple):
    """(X ⊘ P) @ other, and Σ x log(x / p)."""

    numerator: Factor
    log_sum: Sums


class Gradient(NamedTuple):
    """A loss's gradient in a factor is `denominator` − `numerator`, both nonnegative.

    The denominator may have one row, which then serves all. `loss` lacks its constant term.
    """

    numerator: Factor
    denominator: Factor
    loss: Sums

    @staticmethod
    def stacked(xp: Namespace, blocks: Sequence["Gradient"]) -> "Gradient":
        """From those of consecutive blocks of rows."""
        if len(blocks) == 1:
            return blocks[0]
        return Gradient(
            xp.concat([block.numerator for block in blocks], axis=1),
            xp.concat([block.denominator for block in blocks], axis=1),
            xp.sum(xp.stack([block.loss for block in blocks]), axis=0),
        )


class Stepped(NamedTuple):
    """W after a step, and the gradient in H there. The loss in that is the one before the step."""

    W: Factor
    gradient: Gradient


class Neighbours(NamedTuple):
    """Of each row's nearest other rows, nearest first."""

    distances: HostArray
    indices: HostArray


class Proposal(NamedTuple):
    """A block's old rows and their change D, the objective's slope along D, and ⟨D, M D⟩."""

    old: Factor
    change: Factor
    slope: Sums
    coupling: Sums


class BlockStep(NamedTuple):
    """The step's length, the new Gram matrix, and the change of the objective."""

    length: Sums
    gram: Gram
    gain: Sums


class RowRule(NamedTuple):
    """A BSUM row update: so many vector steps or, if there are none, `passes` over the entries."""

    vector_steps: int
    l1: float
    passes: int = 1


class Visits(NamedTuple):
    """The order of the rows and, unless it is empty, for each row the order of its entries."""

    rows: HostArray
    entries: HostArray = np.empty((0, 0), np.int32)
