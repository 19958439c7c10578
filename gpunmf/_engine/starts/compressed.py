"""The default start on large dense data: most of the fit, done on the start's own compression.

The singular vectors that the start needs span a few more than k dimensions, and X projected on
them has nearly X's best factors. Iterations on it cost little beyond their sweeps.
"""

import numpy as np

from gpunmf._engine.linear_algebra import Singular, leading_singular, subspace_width
from gpunmf._engine.loop import Controls
from gpunmf._engine.restarts import run_from
from gpunmf._engine.starts.svd import nndsvd
from gpunmf._operands.factored import standing_for
from gpunmf.solvers import HALS
from gpunmf.solvers._problems import Problem
from gpunmf.solvers._state import Pair

LEAST_SAVING = 12
"""X's products must cost so many times the compressed ones, or the sweeps would eat the gain."""
LEAST_ENTRIES, LEAST_DENSITY = 1 << 20, 0.2
LEAST_MAX_ITER = 50
"""A fit that is cut shorter than this is meant to be quick, and starts plainly."""
CONTROLS = Controls(max_iter=200, tol=1e-4)


def pays(p: Problem, k: int, controls: Controls) -> bool:
    n, m = p.X.shape
    plain = p.loss.is_least_squares and not (p.penalised or p.X.weighting or p.fixed)
    large = n * m >= max(LEAST_ENTRIES, LEAST_SAVING * subspace_width(k) * (n + m))
    thorough = controls.tol > 0 and controls.max_iter >= LEAST_MAX_ITER
    return plain and large and thorough and p.X.summary.nonzeros >= LEAST_DENSITY * n * m


def compressed_start(p: Problem, k: int, seed: int) -> Pair:
    X = p.X
    ops = p.ops
    U, sigma, V = leading_singular(X, k, np.random.default_rng(seed), whole=True)
    first_U, first_V = (ops.combine(F[..., :k], 1.0) for F in (U, V))
    start = nndsvd(X, Singular(first_U, sigma[:k], first_V), seed, "nndsvda", by_default=True)
    stand_in = Problem(standing_for(X, U, ops.combine(V, sigma)))
    return run_from(stand_in, HALS(), start, CONTROLS).result
