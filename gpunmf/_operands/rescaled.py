"""A streamed matrix with its rows and columns multiplied, block by block on the way."""

from collections.abc import Callable

from gpunmf._backends.types import Factor, HostArray
from gpunmf._operands.base import Found, Operand, Resident, Summary, digest_of


class Rescaled(Operand):
    def __init__(self, inner: Operand, rows: HostArray, columns: HostArray) -> None:
        self.inner = inner
        self.ops, self.dtype, self.shape = inner.ops, inner.dtype, inner.shape
        self.rows = rows
        self.columns = columns
        self._row_scales = self.ops.asarray(rows[None, :, None], self.dtype)

    def scan(self, visit: Callable[..., Found], *by_row: Factor) -> Found:
        def scaled(block: Resident, scales: Factor, *rest: Factor) -> Found:
            return visit(block.scaled(self.ops.to_host(scales).ravel(), self.columns), *rest)

        return self.inner.scan(scaled, self._row_scales, *by_row)

    def _summarise(self) -> Summary:
        parts: list[Summary] = []

        def note(block: Resident) -> Factor:
            parts.append(block.summary)
            return self._row_scales[:, :1, :]

        self.sum_over_blocks(note)
        return Summary.merge(parts)

    def make_room(self, needed: int, transposes: bool) -> int:
        return self.inner.make_room(needed, transposes)

    def digest(self) -> str:
        return digest_of([self.inner.digest(), self.rows, self.columns])
