"""NMF solvers against scikit-learn, their papers and each other's backends."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import sklearn.decomposition

import gpunmf
from benchmarks.generators import separation
from gpunmf import _backends
from gpunmf._engine.linear_algebra import leading_singular
from gpunmf._operands.resident import resident
from gpunmf.solvers import HALS, INOM, MU, SANLS, AccPARINOM, NeNMF
from gpunmf.solvers._problems import Problem
from tests import literal
from tests.problems import (
    FORMS,
    NMF_SOLVERS,
    assert_close,
    factorize,
    from_start,
    low_rank,
    relative_error,
    start,
    uniform,
)

PENALTIES = [{}, {"alpha_W": 0.003, "alpha_H": 0.002, "l1_ratio": 0.4}]
U = uniform()
W0, H0 = start(U, 3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(
    ("solver", "beta"), [("cd", 2), *(("mu", b) for b in (2, 1, 0, -0.5, 0.5, 1.5, 3))]
)
def test_cd_and_mu_follow_scikit_learn(form, penalty, solver, beta):
    X = form(uniform(density=0.7) if beta >= 1 else U + 0.1)
    options = {"solver": solver, "beta_loss": beta, **penalty}
    theirs = sklearn.decomposition.NMF(3, init="custom", tol=0, max_iter=15, **options)
    expected = theirs.fit_transform(X, W=W0.copy(), H=H0.copy())
    W, H, ours = from_start(X, W0, H0, 15, **options)
    assert_close(W, expected)
    assert_close(H, theirs.components_)
    if beta != 0 or form is np.asarray:  # its sparse Itakura-Saito error is its own matter
        assert ours.reconstruction_err_ == pytest.approx(theirs.reconstruction_err_)


@pytest.mark.parametrize("solver", ["cd", "mu"])
def test_fixed_H_and_the_random_start_follow_scikit_learn(solver):
    options = {"n_components": 3, "solver": solver, "tol": 0, "max_iter": 6}
    for more in ({"H": H0, "update_H": False}, {"init": "random", "random_state": 4}):
        expected = sklearn.decomposition.non_negative_factorization(U, **options, **more)
        got = gpunmf.non_negative_factorization(U, **options, **more)
        assert_close(got[0], expected[0])
        assert_close(got[1], expected[1])
        assert got[2] == 6


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("solver", "expected", "tolerance"),
    [
        (HALS(max_sweeps=1), lambda n: literal.extrapolated_hals(U, W0, H0, n), 1e-9),
        ("inom", lambda n: literal.inom(U, W0, H0, n), 1e-9),
        ("parinom", lambda n: literal.parinom(U, W0, H0, n), 1e-9),
        ("acc-parinom", lambda n: literal.acc_parinom(U, W0, H0, n), 1e-6),
        (AccPARINOM(max_backtracks=0), lambda n: literal.acc_parinom(U, W0, H0, n, 0), 1e-6),
        (NeNMF(max_steps=30), lambda n: literal.nenmf(U, W0, H0, n, 30), 1e-3),  # its L is a bound
    ],
)
def test_iterates_are_the_papers(form, solver, expected, tolerance):
    for iterations in (1, 16):
        for got, wanted in zip(
            from_start(form(U), W0, H0, iterations, solver=solver),
            expected(iterations),
            strict=False,
        ):
            assert_close(got, wanted, tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_the_default_solver_has_the_literal_sweep_counts_and_momentum(seed):
    X = low_rank(90, 60, 8, seed) + 0.3 * uniform(90, 60, seed=seed)
    errors, product, counts = literal.default_hals(X, *start(X, 6, seed), 60)
    assert len(set(counts)) > 4  # the counts adapt
    assert (np.diff(errors) > 0).any()  # and the momentum fails at least once
    W, H, model = from_start(X, *start(X, 6, seed), 60)
    assert_close(np.sqrt(2 * model.history_["objective"]), np.minimum.accumulate(errors))
    assert_close(W @ H, product, 1e-7)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sketch", ["subsample", "gaussian"])
@pytest.mark.parametrize("method", ["cd", "gradient"])
def test_sketched_iterates_are_the_papers(form, sketch, method):
    solver = SANLS(sketch, method, row_size=8, column_size=0.4)
    W, H, model = from_start(form(U), W0, H0, 7, solver=solver)
    expected = literal.sanls(U, W0, H0, 7, sketch, method, 8, seed=0)
    assert_close(W @ H, expected[0] @ expected[1], 1e-9 if method == "cd" else 1e-4)  # L is a bound
    assert model.history_["iteration"].tolist() == [7]


@pytest.mark.parametrize("scale", [1, 1e9])
def test_samples_that_miss_nearly_all_of_a_sparse_matrix_do_no_harm(scale):
    for seed in range(12):
        X = scale * sp.random_array((30, 200), density=0.02, dtype=np.float32, rng=seed)
        W, H, _ = factorize(X, 2, 200, solver="sanls", init="random", random_state=seed)
        assert relative_error(X, W, H) < 1


def test_the_damping_grows_more_slowly_late_in_a_fit():
    solver = SANLS(row_size=8, column_size=8, check_every=230)
    W, H, _ = from_start(U, W0, H0, 230, solver=solver)
    assert_close(W @ H, np.matmul(*literal.sanls(U, W0, H0, 230, "subsample", "cd", 8, seed=0)))


@pytest.mark.parametrize("solver", ["mu", "parinom"])
def test_a_multiplicative_entry_returns_from_the_edge_of_underflow(solver):
    H = np.array([[1, 1, 0.1, 0], [0, 0.1, 1, 1]], np.float32)
    W = np.array([[1, 1], [1, 0], [0, 1], [2, 1]], np.float32)
    sunk = W.copy()
    sunk[0, 0] = 1e-30
    assert relative_error(W @ H, *from_start(W @ H, sunk, H, 300, solver=solver)[:2]) < 1e-2


@pytest.mark.parametrize("solver", ["mu", "parinom"])
def test_multiplicative_entries_that_stay_sunk_end_as_zeros(solver):
    with pytest.warns(UserWarning, match="3 of 3 components are zero"):
        W, H, _ = factorize(U, iterations=300, solver=solver, alpha_W=10, l1_ratio=1)
    assert not W.any()
    assert not H.any()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(40, 25), (25, 40), (90, 80)])
def test_the_start_has_the_leading_singular_triplets(form, shape):
    X = low_rank(*shape) + 0.01 * uniform(*shape)
    held = resident(_backends.select("cpu"), form(X))
    left, sigma, right = leading_singular(held, 3, np.random.default_rng(0))
    u, s, vt = np.linalg.svd(X)
    assert_close(sigma, s[:3])
    assert_close(left[0] * sigma @ right[0].T, u[:, :3] * s[:3] @ vt[:3])


@pytest.mark.parametrize("seed", range(4))
def test_the_start_survives_identical_rows(seed):
    X = np.tile(np.random.default_rng(seed).random(200), (150, 1))
    assert relative_error(X, *factorize(X, 1, 2)[:2]) < 1e-12


@pytest.mark.parametrize("sketch", ["subsample", "gaussian"])
def test_sketched_gradients_are_unbiased(sketch):
    X, rng = resident(_backends.select("cpu"), U), np.random.default_rng(0)
    draws = [SANLS(sketch)._sketched(Problem(X), X, H0.T[None], 0, 6, rng) for _ in range(2000)]
    gradients = np.array([W0 @ gram[0] - cross[0] for gram, cross, _ in draws])
    z = (gradients.mean(axis=0) - (W0 @ H0 - U) @ H0.T) / (
        gradients.std(axis=0) / np.sqrt(len(draws))
    )
    assert abs(z).max() < 4


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("solver", ["cd", "mu", "inom", "parinom", "acc-parinom"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:.* components are zero")
def test_objective_never_rises(solver, penalty, seed):
    X = uniform(density=0.5, seed=seed)
    model = from_start(X, *start(X, 4, seed), 40, solver=solver, **penalty)[2]
    objective = model.history_["objective"]
    assert (np.diff(objective) <= 1e-12 * objective[0]).all()


@pytest.mark.parametrize("solver", NMF_SOLVERS)
def test_history_is_the_true_objective(solver):
    options = {"solver": solver, **PENALTIES[1]}
    W, H, short = factorize(U, iterations=10, **options)
    penalties = [
        a * n * (0.4 * F.sum() + 0.3 * (F**2).sum()) for a, n, F in ((0.003, 20, W), (0.002, 30, H))
    ]
    history = factorize(U, iterations=20, **options)[2].history_
    assert short.reconstruction_err_ == pytest.approx(np.linalg.norm(U - W @ H))
    expected = short.reconstruction_err_**2 / 2 + sum(penalties)
    assert history["objective"][history["iteration"] == 10] == pytest.approx([expected])
    assert len({len(column) for column in history.values()}) == 1


@pytest.mark.parametrize(("solver", "iterations"), [("hals", 400), ("nenmf", 600)])
def test_fits_end_at_a_stationary_point(solver, iterations):
    W, H, _ = factorize(U, iterations=iterations, solver=solver, alpha_W=0.01, l1_ratio=0.5)
    for F, gradient, weight in ((W, (W @ H - U) @ H.T, 0.1), (H, W.T @ (W @ H - U), 0.15)):
        assert abs(literal.projected(F, gradient + weight * (1 + F))).max() < 1e-5


@pytest.mark.parametrize("solver", NMF_SOLVERS)
def test_every_solver_nears_the_default(solver):
    X = low_rank() + 0.3 * U
    best = relative_error(X, *factorize(X, iterations=300)[:2])
    assert relative_error(X, *factorize(X, iterations=2500, solver=solver)[:2]) < 1.02 * best


def test_extrapolation_speeds_up_the_multiplicative_update():
    X = low_rank(60, 40, 5) + 0.01
    errors = [
        factorize(X, 5, 100, beta_loss=1, solver=s)[2].reconstruction_err_ for s in ("mu", "auto")
    ]
    assert errors[1] < 0.6 * errors[0]


def test_papers_stopping_rules():
    W, H, model = from_start(U, W0, H0, 5000, solver=NeNMF(gradient_tol=1e-4))

    def norm(W, H):
        parts = literal.projected(W, (W @ H - U) @ H.T), literal.projected(H, W.T @ (W @ H - U))
        return np.sqrt(sum((part**2).sum() for part in parts))

    assert model.converged_
    assert 1e-5 < norm(W, H) / norm(W0, H0) <= 1e-4
    objective = from_start(U, W0, H0, 5000, solver=INOM(change_tol=1e-4))[2].history_["objective"]
    changes = -np.diff(objective) / objective[:-1]
    assert changes[-1] <= 1e-4 < changes[:-1].min()


@pytest.mark.slow
def test_inom_separates_the_papers_five_sources():
    X, sources = separation()
    H = factorize(X, 5, 3000, solver="inom")[1]
    correlation = np.corrcoef(sources, H)[:5, 5:]
    assert correlation[scipy.optimize.linear_sum_assignment(-correlation)].min() > 0.95


OPTIONS = [
    *({"solver": name} for name in NMF_SOLVERS),
    *({"solver": name, "n_init": 2, **PENALTIES[1]} for name in NMF_SOLVERS),
    *({"beta_loss": beta, "solver": solver} for beta in (1, 1.5) for solver in ("mu", "auto")),
    {"solver": MU(extrapolate=True)},
    {"solver": SANLS("gaussian", "gradient", 8, 8)},
    {"shuffle": True},
    {"init": "nndsvd"},
    {"init": "nndsvdar"},
    {"alpha_graph": 0.05, "alpha_H": 0.01},
    {"missing_values": 0},
    {"missing_values": 0, "beta_loss": 1},
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_every_backend_gives_the_cpu_result(on_other_backend, form, options):
    X = form(uniform(14, 11, density=0.8))

    def fit(device):
        W, H, model = factorize(X, 2, 4, device=device, **options)
        return W, H, model.history_["objective"]

    for got, expected in zip(on_other_backend(fit), fit("cpu"), strict=True):
        assert_close(got, expected, 1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("beta", [2, 1])
def test_whole_fit_and_transform_on_every_backend(on_other_backend, dtype, beta):
    X = (low_rank(14, 11, 2) + 0.2 * uniform(14, 11)).astype(dtype)

    def fit(device):
        W, H, model = factorize(X, 2, 200, tol=1e-3, beta_loss=beta, device=device)
        return W @ H, model.transform(X[:5]) @ H

    for got, expected in zip(on_other_backend(fit), fit("cpu"), strict=True):
        assert got.dtype == dtype
        assert_close(got, expected, 2e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"solver": "cd", "beta_loss": 1}, "Use solver='mu'"),
        ({"solver": "sanls", "missing_values": 0}, "Use solver='hals'"),
        ({"solver": "hals", "alpha_graph": 1}, "Use solver='nenmf'"),
        ({"solver": "mu", "shuffle": True}, "Use solver='cd'"),
        ({"alpha_graph": 1, "beta_loss": 1}, "Drop one"),
        ({"solver": "sbsum"}, "'solver' parameter"),
        ({"n_init": 2, "init": "nndsvda"}, "init='random'"),
        ({"device": "tpu"}, "Use 'cpu'"),
    ],
)
def test_unsupported_pairings_name_one_that_works(options, cure):
    with pytest.raises(ValueError, match=cure):
        factorize(U, **options)


@pytest.mark.parametrize(
    "make", [lambda: HALS(max_sweeps=33), lambda: SANLS(row_size=2.5), lambda: SANLS("x")]
)
def test_solver_options_are_checked(make):
    with pytest.raises(ValueError, match="must be"):
        make()


def test_a_large_dense_fit_begins_on_its_compression(monkeypatch, tmp_path):
    monkeypatch.setattr("gpunmf._engine.starts.compressed.LEAST_WORK", 0)
    X = low_rank(500, 400, 8) ** 2 + uniform(500, 400)
    warmed, plain = (factorize(X, 5, 400, tol=1e-4, init=init)[2] for init in (None, "nndsvda"))
    assert warmed.n_iter_ < plain.n_iter_ / 2
    assert warmed.reconstruction_err_ < 1.001 * plain.reconstruction_err_
    np.save(tmp_path / "X.npy", X)
    mapped = factorize(np.load(tmp_path / "X.npy", mmap_mode="r"), 5, 400, tol=1e-4)
    assert_close(mapped[1], warmed.components_, 1e-6)
    for options in ({"tol": 0}, {"tol": 1e-2, "solver": "cd"}):  # which keep the plain start
        assert_close(*(factorize(X, 5, 60, init=init, **options)[1] for init in (None, "nndsvda")))
