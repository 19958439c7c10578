"""With H fixed, every row reaches its optimum."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls
from sklearn.exceptions import ConvergenceWarning

import gpunmf
from benchmarks.generators import cohort, similar_spectra
from gpunmf._backends.reference import Reference
from tests.problems import FORMS, alike, assert_close, low_rank, uniform, worst_row

N, M, K = 40, 60, 7
WEIGHTS = {
    "none": None,
    "rows": 10 ** (3 * uniform(N, 1, seed=2)),
    "columns": 10 ** (3 * uniform(1, M, seed=3)),
    "entries": 10 ** (3 * uniform(N, M, seed=4)),
    "gaps": 1.0 * (uniform(N, M, seed=5) > 0.2),
    "columns and gaps": (uniform(N, M, seed=5) > 0.2) * (0.1 + uniform(1, M, seed=3)),
}


def by_scipy(X, H, weights=None, alpha=0.0, l1_ratio=0.0):
    """The L1 term is linear, so it moves the target."""
    weights = np.ones(X.shape) * (1 if weights is None else weights)
    l1, l2 = alpha * X.shape[1] * np.array([l1_ratio, 1 - l1_ratio])
    rows = []
    for x, root in zip(X.astype(float), np.sqrt(weights), strict=True):
        A = np.vstack([(H * root).T, np.sqrt(l2) * np.eye(len(H))])
        target = np.r_[x * root, np.zeros(len(H))] - np.linalg.pinv(A).T @ np.full(len(H), l1)
        rows.append(nnls(A, target)[0])
    return np.array(rows)


@pytest.mark.parametrize("penalty", [(0, 0), (1e-7, 0), (1e-3, 0.5)], ids=str)
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("condition", [10, 100, 1e4])
def test_every_row_is_scipys(condition, dtype, weights, penalty):
    X, H = alike(N, M, K, condition)
    X = X.astype(dtype)
    given = WEIGHTS[weights]
    model = gpunmf.NMF(alpha_W=penalty[0], l1_ratio=penalty[1])
    W = model.fit_transform(X, known=H, weights=given)
    assert model.converged_
    assert worst_row(W, by_scipy(X, H, given, *penalty)) < 1e-3
    again = model.transform(sp.csr_array(X), weights=given)
    assert worst_row(again, by_scipy(X, model.components_.astype(float), given, *penalty)) < 1e-3


@pytest.mark.parametrize("scale", [1, 1e-17, 1e6])
def test_similar_spectra_in_float32(device, scale):
    X, known = similar_spectra(60)
    X *= scale
    W = gpunmf.NMF(device=device).fit_transform(X, known=known)
    assert worst_row(W, scale * by_scipy(X / scale, known)) < 1e-3


def test_a_few_rows_or_components_far_larger_than_the_rest():
    X, H = alike(N, M, K, 5)
    X = (X * np.where(np.arange(N) < 3, 1e4, 1)[:, None]).astype("f4")
    for known in (H, H * np.logspace(-3, 3, K)[:, None]):
        assert worst_row(gpunmf.NMF().fit_transform(X, known=known), by_scipy(X, known)) < 1e-3


def test_the_penalty_on_known_components_is_only_a_constant():
    X, H = alike(N, M, K, 300)
    for beta in (2, 1.5):
        got, expected = (
            gpunmf.NMF(beta_loss=beta, alpha_W=1e-4, alpha_H=alpha).fit_transform(X, known=H)
            for alpha in (1e3, 0)
        )
        assert worst_row(got, expected) < 1e-4


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kind", [gpunmf.NMF, gpunmf.MiniBatchNMF, gpunmf.ConsensusNMF])
@pytest.mark.filterwarnings("ignore:Maximum number", "ignore:.*plainly worse")
@pytest.mark.filterwarnings("ignore:The components are not unique|X is mostly an offset")
def test_a_fit_ends_with_the_exact_W(kind, dtype):
    X = (24 + low_rank(N, M, 4) + 0.05 * uniform(N, M)).astype(dtype)
    model = kind(4, random_state=0, **{"n_init": 4} if kind is gpunmf.ConsensusNMF else {})
    W = model.fit_transform(X)
    assert worst_row(W, by_scipy(X, model.components_.astype(float))) < 1e-3


@pytest.mark.parametrize("form", FORMS)
def test_more_components_than_features_some_of_them_twice(form):
    H = np.tile(uniform(12, 5), (2, 1))
    X = uniform(20, 5, seed=3)
    model = gpunmf.NMF()
    W = model.fit_transform(form(X), known=H)
    assert model.converged_
    assert_close(W @ H, np.array([nnls(H.T, x)[0] for x in X]) @ H, 1e-6)


@pytest.mark.parametrize("alpha", [0, 1e-4])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, np.float32])
@pytest.mark.parametrize("depth", [30, 1e5])
def test_under_the_kl_loss_transform_meets_the_optimality_conditions(depth, form, weighted, alpha):
    rng = np.random.default_rng(0)
    H = cohort(1, 40, 0)[1] + 0.02
    X = rng.poisson(depth / 3 * rng.dirichlet(np.full(40, 0.1), 25) @ H).astype(float)
    X[3] = 0
    weights = 0.1 + uniform(*X.shape) if weighted else None
    model = gpunmf.NMF(beta_loss=1, alpha_W=alpha, l1_ratio=0.5)
    fitted = model.fit_transform(form(X), known=H, weights=weights)
    W = model.transform(form(X), weights=weights).astype(float)

    v = 1 if weights is None else weights
    rise = (v * np.ones(X.shape)) @ H.T + alpha * X.shape[1] * (1 + W) / 2
    slope = 1 - (v * X / np.maximum(W @ H, 1e-300)) @ H.T / rise
    assert model.converged_
    assert not W[3].any()
    assert slope.min() > -1e-6
    assert abs(slope[W > 0]).max() < 1e-6
    assert_close(fitted @ H, W @ H, 1e-5)


def test_a_row_that_is_given_up_is_reported(monkeypatch):
    X, H = alike(5, M, K, 100)
    monkeypatch.setattr("gpunmf._backends.constants.NEWTON_STEPS", 1)
    monkeypatch.setattr("gpunmf._backends.select", lambda *_: Reference())
    with pytest.warns(ConvergenceWarning, match="did not reach their best fit"):
        assert not gpunmf.NMF(beta_loss=1).fit(X, known=H).converged_


@pytest.mark.parametrize("beta", [1, 2])
def test_data_on_disk(tmp_path, monkeypatch, beta):
    X, H = alike(N, M, K, 1e3)
    np.save(tmp_path / "X.npy", X.astype("f4"))
    monkeypatch.setattr("gpunmf._operands.streamed.BLOCK_BYTES", 2000)
    got, expected = (
        gpunmf.NMF(beta_loss=beta, prune=1e-4).fit_transform(data, known=H)
        for data in (np.load(tmp_path / "X.npy", mmap_mode="r"), X.astype("f4"))
    )
    assert worst_row(got, expected) < 1e-4


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("weights", ["none", "columns and gaps"])
@pytest.mark.parametrize(
    "options",
    [{}, {"beta_loss": 1, "prune": 1e-3}, {"sum_to_one": True, "prune": True}],
    ids=["plain", "kl", "fractions"],
)
@pytest.mark.slow
def test_every_backend_gives_the_cpu_result(on_other_backend, form, weights, options):
    X, H = alike(N, M, K, 100)

    def fit(device):
        model = gpunmf.NMF(device=device, **options)
        return model.fit_transform(form(X), known=H, weights=WEIGHTS[weights])

    assert_close(on_other_backend(fit), fit("cpu"), 1e-6)
