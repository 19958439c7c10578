"""What every backend provides.

Factors have shape (restarts, rows, k). Gram matrices and sums are float64 and stay on the
backend's device; per-restart controls (sweep counts, momenta, tolerances) come from the host.
No operation returns a host scalar, so none forces a GPU to synchronise.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array of the backend's namespace."""
HostArray: TypeAlias = NDArray[Any]

MAX_SWEEPS = 32
"""Most coordinate sweeps in one call; it bounds the kernels' tables of sums."""
NESTEROV_QUICK_STEPS = 10
"""Guan et al. tighten the inner tolerance when a solve ends within this many steps."""
POWER_STEPS = 8
DEAD_PIVOT = 16
"""A pivot made by subtraction is noise below this many epsilons of the full pivot."""


@dataclass(frozen=True, eq=False)
class Csr:
    """A canonical CSR matrix in a backend's arrays; `cache` is that backend's own."""

    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]
    cache: dict[str, Any] = field(default_factory=dict)


class Mask(NamedTuple):
    """The observed entries of each row, as the shorter of two lists.

    Row i's indicator is ``complement[i] + pattern[i]``: either 0 plus a list of observed
    entries with value 1, or 1 plus a list of hidden entries with value -1.
    """

    pattern: Csr
    complement: Array


class Sweeps(NamedTuple):
    """How to sweep, for each restart: how often, and how far to extrapolate from `previous`.

    `sweep` adds `anchor` (float64, on the backend) times the starting factor to the cross product.
    """

    count: HostArray  # type: ignore[assignment]
    previous: Array | None = None
    momentum: HostArray | None = None
    upper: float = np.inf
    anchor: Array | None = None

    @property
    def most(self) -> int:
        return int(max(self.count.tolist()))


class Swept(NamedTuple):
    """`ahead` is max(0, plain + momentum (plain - previous)), and `gram` is its Gram matrix.

    ``sums[:, 0]`` is the subproblem's objective at `plain`; ``sums[:, s]`` is sweep s's
    change, the sum of G_jj δ².
    """

    plain: Array
    ahead: Array
    gram: Array
    sums: Array


class RowRule(NamedTuple):
    """A BSUM row update: entry by entry if `repeats` is 0, else that many vector steps."""

    repeats: int
    l1: float


class Backend(Protocol):
    xp: Any
    device: str

    def session(self) -> AbstractContextManager[None]:
        """Hold the device, or the threads, for the length of a fit."""

    def phase(self, name: str) -> AbstractContextManager[Any]:
        """Name a stretch of work for a profiler."""

    def free_memory(self) -> int:
        """Bytes that can still be allocated."""

    def asarray(self, array: Any, dtype: Any = None) -> Array:
        """A host or device array on this backend; `dtype` is NumPy's."""

    def to_host(self, array: Array) -> HostArray: ...

    def row_ranges(self, rows: int, columns: int) -> Iterator[tuple[int, int]]:
        """Ranges of rows small enough for a dense temporary of that many columns."""

    def native(self, X: Csr) -> Any:
        """X as a SciPy or CuPy matrix that shares its arrays."""

    def as_csr(self, matrix: Any) -> Csr:
        """A canonical SciPy or CuPy CSR matrix on this backend."""

    def transpose(self, X: Csr) -> Csr: ...

    def take_rows(self, X: Csr, rows: HostArray) -> Csr: ...

    def densify(self, X: Csr, start: int, stop: int) -> Array:
        """A range of rows as a dense array."""

    def add(self, A: Csr, B: Csr) -> Csr: ...

    def overwrite(self, target: Array, source: Array, chosen: HostArray) -> Array:
        """`target`, which may be modified, with the chosen restarts taken from `source`."""

    def survey(self, X: Array) -> Array:
        """Minimum, maximum, sum, sum of squares and count of nonzeros; NaN shows in the sum."""

    def neighbours(self, points: Array | Csr, count: int) -> tuple[HostArray, HostArray]:
        """Distances to, and indices of, each row's nearest other rows, nearest first."""

    def dense_product(self, X: Array, F: Array) -> Array:
        """X @ F for every restart, in one pass over X."""

    def sampled_product(self, X: Array, columns: HostArray, F: Array) -> Array:
        """X[:, columns] @ F."""

    def sparse_product(self, X: Csr, F: Array) -> Array: ...

    def gram(self, A: Array, B: Array | None = None) -> Array:
        """AᵀB for every restart; B defaults to A."""

    def dot(self, A: Array, B: Array) -> Array:
        """The sum of A ∘ B for every restart."""

    def sweep(self, F: Array, gram: Array, cross: Array, l1: float, how: Sweeps) -> Swept:
        """Coordinate descent on ½ fᵀGf − (c − l1)ᵀf over 0 ≤ f ≤ upper, for every row f.

        A coordinate whose pivot G_jj is 0 keeps its value.
        """

    def sweep_through(
        self, X: Array, other: Array, F: Array, gram: Array, l1: float, how: Sweeps
    ) -> tuple[Swept, Array]:
        """`sweep` with X @ other as the cross product, and then Xᵀ @ ahead, for a dense X."""

    def masked_sweep(
        self, F: Array, other: Array, cross: Array, mask: Mask, l1: float, l2: float, how: Sweeps
    ) -> Swept:
        """`sweep`, where a row's G sums over its observed rows of `other`; no pivot gives 0."""

    def lipschitz(self, gram: Array) -> Array:
        """An upper bound on the largest eigenvalue of each nonnegative Gram matrix.

        It is max_i (Gv)_i / v_i after a few power steps, which holds for any positive v
        (Collatz and Wielandt). The power method's own estimate would be too low.
        """

    def nesterov(
        self,
        F: Array,
        gram: Array,
        cross: Array,
        l1: float,
        bound: Array,
        tol: HostArray,
        steps: int,
    ) -> tuple[Array, Array]:
        """Accelerated projected gradient on `sweep`'s problem with step 1 / `bound`.

        Each row takes from one to `steps` steps, and stops when its projected gradient's norm
        is at most `tol`. Also counts the rows that took over `NESTEROV_QUICK_STEPS`.
        """

    def multiplicative(
        self, F: Array, up: Array, down: Array, l1: float, l2: float, power: float, tiny: float
    ) -> Array:
        """F ∘ (up / (down + l1 + l2 F))^power; at least `tiny` if positive, and 0 if undefined.

        `down` may have one row, which then serves all.
        """

    def kl_product(self, X: Csr, F: Array, other: Array, floor: float) -> tuple[Array, Array]:
        """(X / P) @ other and Σ x log(x / p), for P = max(F otherᵀ, floor) at X's entries."""

    def beta_products(
        self, X: Array, F: Array, other: Array, beta: float, floor: float
    ) -> tuple[Array, Array | None, Array]:
        """(X ∘ P^(β−2)) @ other, P^(β−1) @ other and the divergence, for a dense X.

        For β = 1 these are `kl_product`'s results, with None between them.
        """

    def cubic_root(self, p: Array, q: Array) -> Array:
        """The nonnegative root of t³ + pt − q for p ≥ 0; 0 where q ≤ 0."""

    def serial_rows(
        self, E: Array, gram: Array, M: Csr, outside: Array | None, order: HostArray, rule: RowRule
    ) -> Array:
        """Update E's rows one after another, and `gram` with them, both in place.

        Row i of the full product is ``M[i] @ E + outside[i]``. Returns the objective's change.
        """

    def propose_rows(
        self, E: Array, start: int, gram: Array, source: Csr | Array, diagonal: Array, rule: RowRule
    ) -> tuple[Array, Array, Array]:
        """Update a block of a C-ordered E's rows in place, each as if the others stood still.

        `source` is the block's rows of M, if no two of them are neighbours, or else their
        product with E. Returns the old rows, the change D, and for each restart the slope of
        the objective along D and Σ M_ii ‖d_i‖².
        """

    def block_step(
        self, gram: Array, old: Array, change: Array, slope: Array, coupling: Array
    ) -> tuple[Array, Array, Array]:
        """The step in [0, 1] that minimises the objective along D; `coupling` is ⟨D, M D⟩.

        Returns the step, the new Gram matrix and the objective's change.
        """
