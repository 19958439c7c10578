"""Feeding the splitting method's two updates from a stream (Lu, Hong and Wang, Table 1)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpunmf._backends.protocol import Backend
from gpunmf._backends.records import Csr
from gpunmf._backends.types import FloatType
from gpunmf._operands.resident import Dense, Sparse, resident
from gpunmf._operands.similarity import stored_similarity
from gpunmf.solvers import Splitting
from gpunmf.solvers._problems import SymmetricProblem
from gpunmf.solvers._splitting import SplittingState


def _scaled(X: Sparse, weight: float) -> Csr:
    return Csr(X.csr.data * weight, X.csr.indices, X.csr.indptr, X.shape)


def _blend(mean: Dense | Sparse, sample: Dense | Sparse, weight: float) -> Dense | Sparse:
    """(1 − weight) mean + weight sample, in new arrays; sparse if both are."""
    ops, n = sample.ops, sample.shape[0]
    if isinstance(mean, Sparse) and isinstance(sample, Sparse):
        return Sparse(ops, ops.add(_scaled(mean, 1 - weight), _scaled(sample, weight)))
    return Dense(ops, (1 - weight) * mean.dense_rows(0, n) + weight * sample.dense_rows(0, n))


@dataclass
class Stream:
    """All that is kept between samples. The two means are SciPy, NumPy or CuPy matrices."""

    unit: float
    seen: int
    means: dict[int, Any]
    state: SplittingState

    def as_dict(self) -> dict[str, Any]:
        """The flat form in which models hold it."""
        state = {name: value for name, value in self.state.as_dict().items() if value is not None}
        means = {f"mean_{half}": mean for half, mean in self.means.items()}
        return {"unit": self.unit, "seen": self.seen} | state.pop("factors") | state | means

    @staticmethod
    def from_dict(ops: Backend, dtype: FloatType, saved: dict[str, Any]) -> "Stream":
        state = SplittingState.from_dict(ops, dtype, saved | {"factors": saved})
        means = {half: saved[f"mean_{half}"] for half in (0, 1) if f"mean_{half}" in saved}
        return Stream(saved["unit"], saved["seen"], means, state)


def take_sample(
    stream: Stream, problem: SymmetricProblem, solver: Splitting, rule: str, size: int
) -> tuple[Stream, SymmetricProblem]:
    """Add `problem`'s matrix to one of the two means, and run that mean's update if it is due.

    Returns the new stream, and the problem of that mean.
    """
    ops, sample, state = problem.ops, problem.M.X, stream.state
    assert isinstance(sample, Dense | Sparse)
    turn, place = divmod(stream.seen, size)
    half = turn % 2
    count = place + 1 if rule == "minibatch" else turn // 2 + 1
    weight = 2 / (count + 1) if rule == "weighted" else 1 / count
    first = count == 1 or half not in stream.means
    mean = _blend(
        sample if first else resident(ops, stream.means[half], sample.dtype), sample, weight
    )
    problem = replace(problem, M=stored_similarity(mean))
    if place == size - 1:
        state = (solver._update_U if half else solver._update_E)(problem, state)
    if not np.isfinite(state.misfit).all() or not bool(
        ops.xp.all(ops.xp.isfinite(state.factors.E))
    ):
        raise FloatingPointError(
            "The factor stopped being finite. Keep the samples on one scale, or use float64."
        )
    kept = ops.native(mean.csr) if isinstance(mean, Sparse) else mean.array
    return Stream(stream.unit, stream.seen + 1, stream.means | {half: kept}, state), problem
