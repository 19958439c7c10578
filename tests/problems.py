"""Small seeded problems, and helpers for fitting them."""

import numpy as np
import pandas as pd
import scipy.optimize
import scipy.sparse as sp

import gpunmf

NMF_SOLVERS = ["hals", "cd", "mu", "nenmf", "inom", "parinom", "acc-parinom", "sanls"]
FORMS = [np.asarray, sp.csr_array]


def low_rank(n=30, m=20, k=3, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((n, k)) @ rng.random((k, m))


def uniform(n=30, m=20, density=1.0, seed=1):
    rng = np.random.default_rng(seed)
    return rng.random((n, m)) * (rng.random((n, m)) < density)


def start(X, k, seed=2):
    rng = np.random.default_rng(seed)
    return rng.random((X.shape[0], k)) + 0.1, rng.random((k, X.shape[1])) + 0.1


def dense(X):
    return X.toarray() if sp.issparse(X) else np.asarray(X)


def factorize(X, k=3, iterations=10, fit=None, **options):
    """W, H and the model, after a fixed number of iterations unless `tol` is given."""
    model = gpunmf.NMF(k, **{"max_iter": iterations, "tol": 0, "random_state": 0} | options)
    return model.fit_transform(X, **fit or {}), model.components_, model


def from_start(X, W, H, iterations, **options):
    return factorize(X, W.shape[1], iterations, {"W": W, "H": H}, init="custom", **options)


def relative_error(X, W, H):
    return np.linalg.norm(dense(X) - W.astype(float) @ H) / np.linalg.norm(dense(X))


def assert_close(got, expected, tolerance=1e-9):
    """Equal to within `tolerance` of the largest expected entry."""
    got, expected = dense(got), dense(expected)
    assert got.shape == expected.shape
    np.testing.assert_allclose(
        got, expected, rtol=0, atol=tolerance * abs(expected).max(), equal_nan=False
    )


def least_cosine(found, planted):
    """Of the planted rows, each with the found row that is nearest to it."""
    found, planted = (F / np.linalg.norm(F, axis=1, keepdims=True) for F in (found, planted))
    return (planted @ found.T).max(axis=1).min()


def cliques(sizes, isolated=0):
    blocks = [np.ones((size, size)) - np.eye(size) for size in sizes]
    return sp.block_diag([*blocks, *[np.zeros((1, 1))] * isolated]).toarray()


def random_symmetric(n=24, density=1.0, shift=0.0, seed=3):
    rng = np.random.default_rng(seed)
    M = np.triu((rng.random((n, n)) - shift) * (rng.random((n, n)) < density))
    return M + np.triu(M, 1).T


def embed(M, k=3, iterations=5, **options):
    defaults = {"affinity": "precomputed", "max_iter": iterations, "tol": 0, "random_state": 0}
    return gpunmf.SymNMF(k, **defaults | options).fit(M)


def untidy(X):
    """The same matrix with duplicates, stored zeros and unsorted indices."""
    columns = np.tile(np.r_[np.arange(X.shape[1])[::-1], np.arange(X.shape[1])], len(X))
    data = np.hstack([X[:, ::-1], X]).ravel() / 2
    return sp.csr_array((data, columns, 2 * X.shape[1] * np.arange(len(X) + 1)), shape=X.shape)


FRAME = (
    pd.DataFrame(low_rank(20, 8, 2) + 0.05 * uniform(20, 8))
    .add_prefix("gene")
    .add_prefix("cell", axis=0)
)


def table(path):
    return pd.read_csv(path, index_col=0)


def planted_cells(cells=400, genes=300, seed=0):
    """Poisson counts at unequal depths, from three cell types and an activity that they share.

    Returns the counts, the programmes' expression and their usages.
    """
    rng = np.random.default_rng(seed)
    programs = np.tile(rng.gamma(2, 1, genes), (4, 1))
    for j, program in enumerate(programs):
        program[20 * j : 20 * j + 20] *= 12
    programs /= programs.sum(axis=1, keepdims=True)
    active = (rng.random(cells) < 0.4) * rng.uniform(0.2, 0.7, cells)
    usages = np.column_stack(
        [np.eye(3)[rng.integers(3, size=cells)] * (1 - active[:, None]), active]
    )
    depths = rng.lognormal(np.log(1500), 0.5, (cells, 1))
    return sp.csr_matrix(rng.poisson(depths * usages @ programs)), programs, usages


def alike(n, m, k, condition, noise=1e-3, seed=0):
    """Noisy mixtures of positive components that have that condition number; and those."""
    rng = np.random.default_rng(seed)
    own = rng.random((k, m)) ** 4
    shared = 0.5 + rng.random(m)
    shift = scipy.optimize.brentq(lambda t: np.linalg.cond(own + t * shared) - condition, 0, 1e5)
    H = (own + shift * shared) / (1 + shift)
    clean = rng.dirichlet(np.full(k, 0.7), n) @ H
    return abs(clean + rng.normal(0, noise, (n, m))), H


def worst_row(W, right):
    """How far it is off, as a share of its sum."""
    return (abs(W - right).sum(axis=1) / np.maximum(right.sum(axis=1), 1e-300)).max()
