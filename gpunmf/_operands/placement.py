"""Choosing how a clean matrix is held, and the unit in which it is computed."""

import math
from typing import Any

import numpy as np

from gpunmf._backends.memory import is_mapped, is_sparse, on_gpu, size_text
from gpunmf._backends.protocol import Backend
from gpunmf._backends.types import FloatType
from gpunmf._operands.base import Operand, Summary
from gpunmf._operands.comm import Comm, everywhere
from gpunmf._operands.gpu_blocks import GpuBlocks
from gpunmf._operands.inputs import check_entries, float_type
from gpunmf._operands.on_disk import OnDisk, in_memory
from gpunmf._operands.resident import resident
from gpunmf._operands.sharded import RowSharded
from gpunmf._operands.streamed import FromDisk, Streamed, stored_bytes

SMALL_BYTES = 1 << 26
"""Jobs below this size skip asking how much memory is free."""


def require_memory(ops: Backend, needed: float, what: str, advice: str) -> None:
    if needed > SMALL_BYTES and needed > (free := ops.free_memory()):
        raise MemoryError(
            f"{what} needs about {size_text(needed)} on {ops.device}, where "
            f"{size_text(free)} is free. Try {advice}."
        )


def unit_for(magnitude: float, degree: float = 2.0) -> float:
    """1, or a power of 4 near `magnitude` if that to the power `degree` risks overflow.

    Dividing by a power of 4 is exact, and so is scaling the factors by its root.
    """
    if magnitude == 0 or abs(math.log2(magnitude)) * degree <= 64:
        return 1.0
    return 4.0 ** max(-537, min(511, math.floor(math.log2(magnitude) / 2)))


def _hold(ops: Backend, matrix: Any, dtype: FloatType, unit: float, may_stream: bool) -> Operand:
    if isinstance(matrix, OnDisk):
        return FromDisk(ops, matrix, dtype, unit)
    sparse, in_reach = is_sparse(matrix), on_gpu(matrix) != ops.on_host
    converted = unit != 1 or float_type(matrix) != dtype
    if may_stream and in_reach and not sparse and (converted or is_mapped(matrix)):
        return Streamed(ops, matrix, dtype, unit)
    needed = stored_bytes(matrix, dtype)
    if in_reach and matrix.dtype == dtype and unit == 1:
        needed = needed // 2 if sparse else 0
    elif converted and not ops.on_host:
        needed += needed // 2 if sparse else needed
    needed += ops.transpose_workspace(matrix.nnz) if sparse else 0
    may_split = may_stream and not ops.on_host and (sparse or not in_reach)
    if may_split and needed > (0.5 if sparse else 0.7) * ops.free_memory():
        return GpuBlocks(ops, matrix, dtype, unit)
    require_memory(
        ops, needed, "Holding X", "float32 data, or NMF's default solver on a memory map"
    )
    return resident(ops, matrix, dtype, unit)


def place(
    ops: Backend,
    matrix: Any,
    comm: Comm = Operand.comm,
    *,
    name: str = "X",
    signed: bool = False,
    may_stream: bool = False,
    degree: float = 2.0,
    unit: float | None = None,
    dtype: FloatType | None = None,
) -> tuple[Operand, float]:
    """Check a clean matrix's entries; return it as an operand divided by a unit, and the unit."""
    comm.require_same({f"The number of columns of {name}": str(matrix.shape[1])})
    kinds = [kind for kind, rows in comm.gather((float_type(matrix), matrix.shape[0])) if rows]
    if not kinds:
        raise everywhere(ValueError(f"No rank has any rows of {name}."))
    dtype = np.result_type(*kinds) if dtype is None else dtype
    with comm.agreeing():
        matrix = matrix if may_stream else in_memory(matrix, "This solver or option")
        X = _hold(ops, matrix, dtype, unit or 1.0, may_stream)
        check_entries(matrix, X.summary, name, signed)
    if unit is None:
        unit = unit_for(Summary.merge(comm.gather(X.summary)).magnitude, degree)
        if unit != 1:
            del X
            with comm.agreeing():
                X = _hold(ops, matrix, dtype, unit, may_stream)
    return (RowSharded(X, comm) if comm.size > 1 else X), unit
