"""What every backend provides.

Factors have shape (restarts, rows, k). Gram matrices and sums are float64 and stay on the
backend's device; per-restart controls (sweep counts, momenta, tolerances) come from the host.
No operation returns a host scalar, so none forces a GPU to synchronise.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from gpunmf._backends.fused import HalsBatch, HalsIterates, HalsRule, MuRule, MuStep
from gpunmf._backends.records import (
    Accelerated,
    BlockStep,
    Csr,
    Exact,
    ExactRule,
    Gradient,
    Guard,
    LowRank,
    Mask,
    Neighbours,
    Proposal,
    Ratios,
    RowRule,
    RowSystem,
    Stepped,
    StepRule,
    Sweeps,
    Swept,
    Visits,
)
from gpunmf._backends.types import (
    Array,
    Factor,
    FloatType,
    Gram,
    HostArray,
    Matrix,
    Namespace,
    Sums,
)


class Backend(Protocol):
    xp: Namespace
    device: str
    on_host: bool
    """Whether it works in the host's memory, where it can also update one row at a time."""

    def session(self) -> AbstractContextManager[None]:
        """Hold the device, or the threads, for the length of a fit."""

    def phase(self, name: str) -> AbstractContextManager[object]:
        """Name a stretch of work for a profiler."""

    def synchronize(self) -> None:
        """Wait until the work asked for so far is done."""

    def largest_batch(self, factor_bytes: int) -> int:
        """How many restarts are worth running at once, if memory allows."""

    def free_memory(self) -> int:
        """Bytes that can still be allocated."""

    def asarray(self, array: Any, dtype: DTypeLike | None = None) -> Array:
        """A host or device array on this backend; `dtype` is NumPy's."""

    def to_host(self, array: Array) -> HostArray: ...

    def all_to_host(self, *arrays: Array) -> list[HostArray]:
        """Several small arrays, with one wait."""

    def row_ranges(self, rows: int, columns: int) -> Iterator[tuple[int, int]]:
        """Ranges of rows small enough for a dense temporary of that many columns."""

    def native(self, X: Csr) -> Any:
        """X as a SciPy or CuPy matrix that shares its arrays."""

    def as_csr(self, matrix: Any) -> Csr:
        """A SciPy or CuPy CSR matrix on this backend.

        For the host it must be canonical. A GPU tidies a copy if need be.
        """

    def narrowed(self, X: Csr) -> Csr:
        """With the narrowest column indices that the products take."""

    def reserve(self, block: HostArray | Csr, dtype: FloatType) -> Callable[[], Matrix | Csr]:
        """Make room for a checked block of the host's. Calling the result brings it over, narrowed,
        alongside any work that was asked for in between."""

    def transpose_workspace(self, entries: int) -> int:
        """Bytes that `transpose` needs beyond its result."""

    def transpose(self, X: Csr) -> Csr: ...

    def take_rows(self, X: Csr, rows: HostArray) -> Csr: ...

    def take_columns(self, X: Csr, columns: HostArray) -> Csr:
        """They are in order."""

    def densify(self, X: Csr, start: int, stop: int) -> Matrix:
        """A range of rows as a dense array."""

    def add(self, A: Csr, B: Csr) -> Csr: ...

    def overwrite(self, target: Factor, source: Factor, chosen: HostArray) -> Factor:
        """`target`, which may be modified, with the chosen restarts taken from `source`."""

    def divided(self, array: Any, unit: float, dtype: FloatType) -> Array:
        """A host or device array on this backend, over a power of 4. Subnormal entries count."""

    def draw(
        self, key: int, first: int, rows: int, k: int, scale: float, dtype: FloatType
    ) -> Factor:
        """About scale |N(0, 1)|, for one restart's rows from `first` on.

        Each number is a hash of the key, which is under 2⁶³, and of its own place. So it is the
        same on every backend, and whoever holds the other rows.
        """

    def combine(
        self,
        A: Factor,
        a: HostArray | float,
        B: Factor | None = None,
        b: float = 0.0,
        least: float = -np.inf,
        fill: float = 0.0,
    ) -> Factor:
        """a ∘ A + b B, with `fill` in place of what is below `least`. `a` may be a row."""

    def scale_entries(self, X: Csr, rows: HostArray, columns: HostArray) -> Csr:
        """X with each entry times its row's and its column's scale."""

    def survey(self, X: Matrix) -> Array:
        """Minimum, maximum, least positive entry, sum, sum of squares and count of nonzeros.

        NaN shows in the sum.
        """

    def neighbours(self, points: Matrix | Csr, count: int) -> Neighbours: ...

    def colours(self, X: Csr, order: HostArray) -> HostArray:
        """Each node in `order` takes the first colour that no earlier neighbour has.

        The other nodes, and those that would need it or more, get `MOST_COLOURS`.
        """

    def dense_product(self, X: Matrix, F: Factor) -> Factor:
        """X @ F for every restart, in one pass over X."""

    def wide_product(self, X: Matrix | Csr, F: Factor) -> Factor:
        """X @ F in float64, which is F's type. X is widened a few rows at a time."""

    def sampled_product(self, X: Matrix, columns: HostArray, F: Factor) -> Factor:
        """X[:, columns] @ F."""

    def sparse_product(self, X: Csr, F: Factor) -> Factor: ...

    def transposed_product(self, X: Csr, F: Factor, transposed: Callable[[], Csr]) -> Factor:
        """Xᵀ @ F. A backend that can do without the transposed matrix does not ask for it."""

    def gram(self, A: Factor, B: Factor | None = None) -> Gram:
        """AᵀB for every restart; B defaults to A."""

    def dot(self, A: Factor, B: Factor) -> Sums:
        """The sum of A ∘ B for every restart. B may have one row, which then serves all."""

    def squared_residual(self, X: Matrix, W: Factor, H: Factor) -> Sums:
        """‖X − W Hᵀ‖² from the residual itself, in the factors' type, a few rows at a time."""

    def column_sums(self, F: Factor) -> Factor:
        """One row for every restart, added up in float64."""

    def sweep(self, F: Factor, gram: Gram, cross: Factor, l1: float, how: Sweeps) -> Swept:
        """Coordinate descent on ½ fᵀGf − (c − l1)ᵀf over 0 ≤ f ≤ upper, for every row f.

        A coordinate whose pivot G_jj is 0 keeps its value.
        """

    def sweep_through(
        self, X: Matrix, other: Factor, F: Factor, gram: Gram, l1: float, how: Sweeps
    ) -> tuple[Swept, Factor]:
        """`sweep`, with none fixed and X @ other as the cross product; then Xᵀ @ extrapolated."""

    def fused_hals(
        self,
        X: Matrix | Csr | LowRank,
        transposed: Callable[[], Any],
        start: HalsIterates,
        rule: HalsRule,
    ) -> HalsBatch | None:
        """The iterations of `solvers.HALS`, if the backend has a faster way than its operations.

        `transposed` gives Xᵀ in the same form, should that be needed.
        """

    def fused_sweeps(self, gram: Gram, start: HalsIterates, rule: HalsRule) -> HalsBatch | None:
        """Likewise H's half-steps alone, on one Gram matrix, with a fixed number of sweeps.

        The cross product takes W's place in `start`.
        """

    def masked_sweep(
        self, F: Factor, other: Factor, cross: Factor, mask: Mask, l1: float, l2: float, how: Sweeps
    ) -> Swept:
        """`sweep`, where a row's G is its weighted sum over `other`; no pivot gives 0,
        unless the component is 0 throughout `other`."""

    def simplex_sweep(self, F: Factor, gram: Gram, cross: Factor, how: Sweeps) -> Factor:
        """`sweep`'s updated factor, where each column must sum to 1. The pivots are positive."""

    def exact_rows(self, F: Factor, system: RowSystem, rule: ExactRule) -> Exact:
        """Each row's minimum over f ≥ 0, found in float64 from the components that it has in F.

        A negative entry of F bars that component from that row.
        """

    def newton_rows(self, X: Csr, F: Factor, other: Factor, sums: Factor, rule: ExactRule) -> Exact:
        """Likewise of sumsᵀf − Σ x log(other f), for one restart, and with no total or slack.

        `other` and `sums` are in float64, and `sums` may have one row, which then serves all.
        """

    def lipschitz(self, gram: Gram) -> Sums:
        """An upper bound on the largest eigenvalue of each nonnegative Gram matrix.

        It is max_i (Gv)_i / v_i after a few power steps, which holds for any positive v
        (Collatz and Wielandt). The power method's own estimate would be too low.
        """

    def nesterov(
        self,
        F: Factor,
        gram: Gram,
        cross: Factor,
        l1: float,
        bound: Sums,
        tol: HostArray,
        steps: int,
    ) -> Accelerated:
        """Accelerated projected gradient on `sweep`'s problem with step 1 / `bound`.

        Each row takes from one to `steps` steps, and stops when its projected gradient's norm
        is at most `tol`.
        """

    def multiplicative(
        self, F: Factor, numerator: Factor, denominator: Factor, rule: StepRule
    ) -> Factor:
        """The step, and 0 where it is undefined. The denominator may have one row."""

    def extrapolate_geometrically(
        self, F: Factor, previous: Factor, momentum: HostArray, floor: float
    ) -> Factor:
        """About F ∘ (F ⊘ previous)^momentum, and at least `floor`.

        It is F (1 + r) / (1 − r), where r = momentum (F − previous) / (F + previous + floor) is
        cut to ±`LARGEST_LEAP`.
        """

    def kl_product(
        self, X: Matrix | Csr, F: Factor, other: Factor, guard: Guard, measure: bool
    ) -> Ratios:
        """For P = F otherᵀ. Unless it is to `measure`, the sum is 0 and no logarithm is taken."""

    def kl_through(self, X: Matrix, W: Factor, H: Factor, guard: Guard, rule: StepRule) -> Stepped:
        """W's multiplicative step under that loss, with an exponent of 1; then H's gradient.

        The guard's `unreached` is finite.
        """

    def fused_kl(self, X: Matrix, W: Factor, H: Factor, rule: MuRule) -> MuStep | None:
        """The iteration of `solvers.MU` under that loss, if the backend has a faster way than its
        operations. It serves factors shaped like these, or with fewer restarts."""

    def beta_products(
        self, X: Matrix, F: Factor, other: Factor, beta: float, guard: Guard, measure: bool
    ) -> Gradient:
        """Likewise (X ∘ P^(β−2)) @ other, P^(β−1) @ other and the divergence, for other β."""

    def cubic_root(self, p: Array, q: Array) -> Array:
        """The nonnegative root of t³ + pt − q for p ≥ 0; 0 where q ≤ 0."""

    def serial_rows(
        self, E: Factor, gram: Gram, M: Csr, outside: Factor | None, order: Visits, rule: RowRule
    ) -> Sums:
        """Update E's rows one after another, and `gram` with them, both in place.

        Row i of the full product is ``M[i] @ E + outside[i]``. Returns the objective's change.
        """

    def propose_rows(
        self, E: Factor, start: int, gram: Gram, source: Csr | Array, diagonal: Array, rule: RowRule
    ) -> Proposal:
        """Update a block of a C-ordered E's rows in place, each as if the rest stood still.

        `source` is the block's rows of M, if no two of them are neighbours, or else their
        product with E. The coupling counts M's diagonal alone.
        """

    def block_step(self, gram: Gram, proposal: Proposal) -> BlockStep:
        """The step in [0, 1] that minimises the objective along the proposed change."""

    def move_rows(self, E: Factor, start: int, old: Factor, change: Factor, length: Sums) -> None:
        """Set a block of a C-ordered E's rows to old + length · change."""
