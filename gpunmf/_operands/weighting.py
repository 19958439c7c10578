"""The weights of each row's entries on the backend, and the operations that use them."""

from dataclasses import dataclass

from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import Mask, RowSystem, Sweeps, Swept
from gpunmf._backends.types import Factor
from gpunmf._operands.comm import Comm


@dataclass(frozen=True)
class Weighting:
    """An entry's weight is the mask's, times its column's in `across` if there is one."""

    mask: Mask
    across: Factor | None

    def sums(self, ops: Backend, other: Factor) -> Factor:
        """For each row, the weighted sum of the rows of `other`."""
        other = other if self.across is None else other * self.across
        whole = self.mask.complement[:, None] * ops.column_sums(other)
        return ops.xp.maximum(whole + ops.sparse_product(self.mask.pattern, other), 0.0)

    def wide_sums(self, ops: Backend, other: Factor) -> Factor:
        """The same in float64, which is the type of `other`."""
        other = other if self.across is None else other * ops.asarray(self.across, float)
        whole = ops.asarray(self.mask.complement, float)[:, None] * ops.column_sums(other)
        return ops.xp.maximum(whole + ops.wide_product(self.mask.pattern, other), 0.0)

    def system(self, ops: Backend, other: Factor, cross: Factor) -> RowSystem:
        other = ops.asarray(other, float)
        if self.across is not None:
            other = other * ops.xp.sqrt(ops.asarray(self.across, float))
        return RowSystem(ops.gram(other), cross, self.mask, other)

    def sweep(
        self,
        ops: Backend,
        F: Factor,
        other: Factor,
        cross: Factor,
        l1: float,
        l2: float,
        how: Sweeps,
    ) -> Swept:
        other = other if self.across is None else other * ops.xp.sqrt(self.across)
        return ops.masked_sweep(F, other, cross, self.mask, l1, l2, how)


@dataclass(frozen=True)
class SharedColumns(Weighting):
    """Of this rank's block of a sharded matrix's columns, over the rows of all ranks.

    A column's Gram matrix needs all of W, so W is gathered and the sweep over H is divided.
    """

    comm: Comm
    row_counts: list[int]
    column_counts: list[int]

    def sweep(
        self,
        ops: Backend,
        F: Factor,
        other: Factor,
        cross: Factor,
        l1: float,
        l2: float,
        how: Sweeps,
    ) -> Swept:
        comm, first = self.comm, sum(self.column_counts[: self.comm.rank])

        def mine(whole: Factor) -> Factor:
            return whole[:, first : first + self.column_counts[comm.rank], :]

        how = how if how.previous is None else how._replace(previous=mine(how.previous))
        other = comm.concatenate(ops, other, self.row_counts)
        part = super().sweep(ops, mine(F), other, mine(cross), l1, l2, how)
        return Swept(
            comm.concatenate(ops, part.updated, self.column_counts),
            comm.concatenate(ops, part.extrapolated, self.column_counts),
            comm.sum(ops, part.gram),
            comm.sum(ops, part.objective),
            comm.sum(ops, part.changes),
        )
