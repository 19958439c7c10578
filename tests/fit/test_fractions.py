"""`sum_to_one`."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize

import gpunmf
from tests.problems import FORMS, alike, assert_close, factorize, uniform

N, M, K = 12, 40, 6
WEIGHTS = {
    "none": None,
    "rows": 10 ** (2 * uniform(N, 1, seed=2)),
    "columns": 10 ** (2 * uniform(1, M, seed=3)),
    "entries": 10 ** (2 * uniform(N, M, seed=4)) * (uniform(N, M, seed=5) > 0.2),
}


def losses(X, W, H, weights):
    return ((1 if weights is None else weights) * (X - W.astype(float) @ H) ** 2).sum(axis=1)


def by_slsqp(X, H, weights):
    weights = np.ones(X.shape) * (1 if weights is None else weights)
    k = len(H)

    def solve(x, v):
        scale = v @ (x - H.mean(axis=0)) ** 2
        return minimize(
            lambda w: (v @ (w @ H - x) ** 2 / scale, 2 * H @ (v * (w @ H - x)) / scale),
            np.full(k, 1 / k),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * k,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
            options={"ftol": 1e-14, "maxiter": 1000},
        ).x

    return np.array([solve(x, v) for x, v in zip(X.astype(float), weights, strict=True)])


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("condition", [10, 1e4])
def test_known_components_give_a_general_solvers_loss(condition, dtype, weights):
    X, H = alike(N, M, K, condition)
    X = (X * np.linspace(0.9, 1.1, N)[:, None]).astype(dtype)
    given = WEIGHTS[weights]
    model = gpunmf.NMF(sum_to_one=True)
    right = losses(X, by_slsqp(X, H, given), H, given)
    W = model.fit_transform(X, known=H, weights=given)
    assert model.reconstruction_err_**2 == pytest.approx(right.sum(), rel=2e-3)
    for found in (W, model.transform(sp.csr_array(X), weights=given)):
        assert found.min() >= 0
        np.testing.assert_allclose(found.sum(axis=1), 1, rtol=1e-6)
        np.testing.assert_allclose(losses(X, found, H, given), right, rtol=1e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "weights", [None, uniform(60, 1) + 0.1, uniform(60, M) + 0.1], ids=np.shape
)
@pytest.mark.parametrize("known", [0, 1])
def test_learnt_components_fit_as_well_as_the_planted_ones(form, weights, known):
    X, H = alike(60, M, 3, 8, noise=0.01)
    model = gpunmf.NMF(3, sum_to_one=True, random_state=0)
    W = model.fit_transform(form(X), weights=weights, known=H[:known] if known else None)
    found = losses(X, W, model.components_, weights).sum()
    assert model.converged_
    np.testing.assert_allclose(W.sum(axis=1), 1)
    np.testing.assert_array_equal(model.components_[:known], H[:known])
    assert found == pytest.approx(model.reconstruction_err_**2)
    assert found < losses(X, by_slsqp(X, H, weights), H, weights).sum()


@pytest.mark.parametrize("scale", [1e-17, 1e6, 1e25])
def test_the_datas_unit_does_not_matter(scale):
    X, _ = alike(60, M, 3, 8, noise=0.01)
    errors = []
    for unit in (1, scale):
        data = (X * unit).astype("f4")
        model = gpunmf.NMF(3, sum_to_one=True, random_state=0).fit(data)
        W = model.transform(data)
        np.testing.assert_allclose(W.sum(axis=1), 1, rtol=1e-6)
        errors.append(np.linalg.norm(X - W @ (model.components_.astype(float) / unit)))
    assert errors[1] == pytest.approx(errors[0], rel=1e-3)


@pytest.mark.parametrize("known", [None, uniform(3, 20)], ids=np.shape)
@pytest.mark.parametrize("options", [{"tol": 0, "max_iter": 1}, {"callback": lambda _: True}])
def test_rows_sum_to_one_however_a_fit_ends(options, known):
    X = uniform()
    X[2] = 0
    W = gpunmf.NMF(3, sum_to_one=True, **options).fit_transform(X, known=known)
    np.testing.assert_allclose(W.sum(axis=1), 1)


def test_a_component_that_is_zero_takes_up_the_rest():
    model = gpunmf.NMF(sum_to_one=True).fit(np.eye(3), known=np.eye(3))
    model.components_[2] = 0
    assert_close(model.transform([[0.2, 0.3, 0]]), np.array([[0.2, 0.3, 0.5]]))


def test_it_is_saved_and_resumed(tmp_path):
    X = uniform()
    options = {"sum_to_one": True, "checkpoint": tmp_path / "fit.npz", "init": "custom"}
    start = {"W": uniform(30, 3), "H": X[:3]}
    factorize(X, 3, 3, start, **options)
    W, _, model = factorize(X, 3, 8, start, **options)
    assert_close(W, factorize(X, 3, 8, start, sum_to_one=True, init="custom")[0])
    model.set_params(prune=5).save(tmp_path / "model.npz")
    assert_close(gpunmf.load(tmp_path / "model.npz").transform(X), model.transform(X))


@pytest.mark.parametrize("fit", [{}, {"mask": uniform(seed=4) > 0.2}], ids=list)
@pytest.mark.slow
def test_every_backend_gives_the_cpu_result(on_other_backend, fit):
    def run(device):
        return factorize(uniform(), 3, 3, fit, sum_to_one=True, n_init=2, device=device)[0]

    assert_close(on_other_backend(run), run("cpu"), 1e-7)
