"""The structures that Python lays out and the kernel reads. They hold addresses, not arrays."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpunmf._backends.constants import MAX_SWEEPS
from gpunmf._backends.cpu.simd import Intrinsic

Record: TypeAlias = Any
"""One of the structures below, inside a kernel."""

TILE = 4
"""Vectors in a line of a tile."""
MOST_GROUP = 8
"""Tiles between two additions to a Gram matrix."""

W, H = range(2)
SUMMED, STORED, BY_ROWS, BY_COLUMNS, SPARSE = range(5)
"""How a side gets its cross product: from sums that the other side left; ready made, as the other
side's only iterate; or from a matrix that is dense with this side as its rows, dense with this side
as its columns, or CSR."""
UPDATE, REFRESH, LOAD, UNLOAD, SERVE = range(5)
"""What the kernel is called for. A refresh makes what H gives to W again, without a sweep."""
AS_BEFORE = -1.0
"""In place of a momentum: the slot before the latest holds the extrapolated factor itself."""
CHANGES, GAIN, MASS, GRAM = 0, MAX_SWEEPS, MAX_SWEEPS + 1, MAX_SWEEPS + 2
"""Places in a tally: each sweep's change, the objective's parts, the factor's sum, its Gram."""


def _structure(integers: str, reals: str) -> np.dtype[Any]:
    fields = [(name, "i8") for name in integers.split()] + [(name, "f8") for name in reals.split()]
    return np.dtype(fields)


SIDE = _structure(
    "rows slots bounds group "  # `bounds` are the shares' first tiles
    "kind matrix lead tile_step depth extent ends columns "  # `extent` entries may be read
    "feeds sums_size condenses "  # whether it leaves sums for the other side; or adds those up
    "most_sweeps fixed",
    "l1 l2",
)
"""W or H, for all restarts."""

FACTOR = _structure(
    "iterates turn sweeps "  # slot `turn % slots` has the latest iterate
    "ahead sums gram",  # for the other side
    "momentum earlier_momentum",
)
"""W or H of one restart."""

RESTART = _structure(
    "running stale table tallies balance moved rebalanced",
    "objective penalty first_change weight ceiling",
)
"""`stale` asks for a refresh. `weight` and `ceiling` are those of the momentum.
If the last iteration `rebalanced`, `moved` has what each component of H was multiplied by."""

PLAN = _structure(
    "k width parts shares restarts "  # `parts` divide the rows; or else `shares` the restarts
    "scratch scratch_size board give_way "
    "has_momentum drift_period last_iteration "
    "task side feeds extrapolates "  # of the task in hand
    "rows only age",  # with `momentum`: where to load from or unload to, and what
    "momentum baseline sweep_tol tiny",
)


def _pointer_from_address(element: Any) -> Any:
    @intrinsic
    def convert(_: object, address: types.Type) -> Intrinsic:
        def emit(context: Any, builder: ir.IRBuilder, __: object, args: Sequence[ir.Value]) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(types.CPointer(element)))

        return types.CPointer(element)(types.intp), emit

    return convert


doubles = _pointer_from_address(types.float64)
integers = _pointer_from_address(types.int64)


@intrinsic
def at(_: object, like: types.Type, address: types.Type) -> Intrinsic:
    """An address as a pointer to the elements of `like`, which is an array or a pointer."""
    result = types.CPointer(like.dtype)

    def emit(context: Any, builder: ir.IRBuilder, __: object, args: Sequence[ir.Value]) -> Any:
        return builder.inttoptr(args[1], context.get_value_type(result))

    return result(like, types.intp), emit


@intrinsic
def is_sparse(_: object, indices: types.Type) -> Intrinsic:
    """A constant, so that only one kind of product is compiled. Dense data gives bytes."""
    return types.boolean(indices), lambda *__: ir.IntType(1)(indices.dtype.bitwidth > 8)
