"""Feeding the splitting method's two updates from a stream (Lu, Hong and Wang, Table 1)."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpunmf._backends.protocol import Csr
from gpunmf._operands.resident import Dense, Sparse, resident
from gpunmf._operands.similarity import stored_similarity
from gpunmf.solvers import Splitting
from gpunmf.solvers._problems import SymmetricProblem


def _scaled(X: Sparse, weight: float) -> Csr:
    return Csr(X.csr.data * weight, X.csr.indices, X.csr.indptr, X.shape)


def _blend(mean: Dense | Sparse, sample: Dense | Sparse, weight: float) -> Dense | Sparse:
    """(1 − weight) mean + weight sample, in new arrays; sparse if both are."""
    ops, n = sample.ops, sample.shape[0]
    if isinstance(mean, Sparse) and isinstance(sample, Sparse):
        return Sparse(ops, ops.add(_scaled(mean, 1 - weight), _scaled(sample, weight)))
    return Dense(ops, (1 - weight) * mean.dense_rows(0, n) + weight * sample.dense_rows(0, n))


def take_sample(
    stream: dict[str, Any], problem: SymmetricProblem, solver: Splitting, rule: str, size: int
) -> tuple[dict[str, Any], SymmetricProblem]:
    """Add `problem`'s matrix to one of the two means, and run that mean's update if it is due.

    Returns the new stream, and the problem of that mean.
    """
    ops, sample = problem.ops, problem.M.X
    assert isinstance(sample, Dense | Sparse)
    (turn, place), new = divmod(stream["seen"], size), dict(stream)
    name, count = f"mean_{turn % 2}", place + 1 if rule == "minibatch" else turn // 2 + 1
    weight = 2 / (count + 1) if rule == "weighted" else 1 / count
    first = count == 1 or name not in stream
    mean = _blend(sample if first else resident(ops, stream[name]), sample, weight)
    problem = replace(problem, M=stored_similarity(mean))
    new |= {key: ops.asarray(stream[key]) for key in ("E", "U", "dual")}
    if place == size - 1:
        new = (solver._update_U if turn % 2 else solver._update_E)(problem, new)
    if not np.isfinite(new["misfit"]).all() or not bool(ops.xp.all(ops.xp.isfinite(new["E"]))):
        raise FloatingPointError(
            "The factor stopped being finite. Keep the samples on one scale, or use float64."
        )
    kept = ops.native(mean.csr) if isinstance(mean, Sparse) else mean.array
    return new | {name: kept, "seen": stream["seen"] + 1}, problem
