"""Messy jobs: very unequal samples, grouped rows, offsets, and too few known entries."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

import gpunmf
from benchmarks.generators import cohort
from tests.problems import assert_close, factorize, least_cosine, start, uniform

SEEDS = range(3)
may_run_out = pytest.mark.filterwarnings("ignore:Maximum number of iterations")


def hypermutated(seed, n):
    """Counts in which four samples, with a signature of their own, are 1,000 times the rest."""
    rng = np.random.default_rng(seed)
    signatures = rng.dirichlet(np.full(60, 0.2), 4)
    exposures = rng.dirichlet(np.full(4, 0.5), n) * rng.lognormal(np.log(800), 0.9, (n, 1))
    exposures[:, 3] = 0
    exposures[:4, 3] = rng.uniform(3e5, 2e6, 4)
    return rng.poisson(exposures @ signatures), signatures


@may_run_out
@pytest.mark.filterwarnings("ignore:.*plainly worse")
@pytest.mark.parametrize(("seed", "n", "flipped"), [(0, 50, False), (1, 120, False), (2, 80, True)])
@pytest.mark.filterwarnings("ignore:At most . (samples|features) hold")
def test_a_few_huge_samples_or_features_mislead_no_tool(seed, n, flipped):
    X, signatures = hypermutated(seed, n)
    X, options = X.T if flipped else X, {"beta_loss": 1, "random_state": seed}
    single = gpunmf.NMF(4, **options).fit(X)
    merged = gpunmf.ConsensusNMF(4, n_init=8, **options)
    W = merged.fit_transform(X)
    assert merged.reconstruction_err_ < 1.2 * single.reconstruction_err_
    assert least_cosine(W.T if flipped else merged.components_, signatures) > 0.95
    assert gpunmf.select_rank(X, range(2, 7), **options).best_rank == 4


@may_run_out
@pytest.mark.slow
def test_kl_cross_validation_on_small_cohorts():
    found = []
    for seed, (n, k) in enumerate([(14, 3), (20, 2), (30, 4), (45, 3), (25, 3)]):
        X, _ = cohort(n, k, seed)
        found.append(gpunmf.select_rank(X, range(1, k + 3), beta_loss=1, random_state=0).best_rank)
    assert found == [3, 2, 4, 3, 3]


def test_restarts_that_are_plainly_worse_are_left_out_and_counted():
    X = np.kron(np.diag([1.0, 1.1, 1.2, 1.3, 1.4, 1.5]), np.ones((5, 4))) + 0.01 * uniform(30, 24)
    model = gpunmf.ConsensusNMF(6, n_init=30, solver="mu", random_state=0)
    with pytest.warns(UserWarning, match=r"\d+ of 30 restarts ended plainly worse"):
        model.fit(X)
    assert model.reconstruction_err_ < 0.1


@may_run_out
@pytest.mark.parametrize(("ranks", "end"), [([2, 3], "largest"), ([7, 9], "smallest")])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_best_rank_at_an_end_is_reported(seed, ranks, end):
    X, _ = cohort(60, 5, seed)
    with pytest.warns(UserWarning, match=f"is the {end} that was tried"):
        gpunmf.select_rank(X, ranks, beta_loss=1, random_state=0)


def topics(seed, k, each):
    rng = np.random.default_rng(seed)
    words = np.kron(np.eye(k), rng.dirichlet(np.full(20, 0.5)))
    return rng.poisson(40 * np.repeat(words, each, axis=0)).astype(float), words


@pytest.mark.parametrize("kind", ["sparse", "map", "kl"])
@pytest.mark.parametrize(("seed", "k"), [(0, 4), (1, 7)])
def test_minibatch_does_not_depend_on_the_order_of_rows(tmp_path, kind, seed, k):
    X, words = topics(seed, k, 600)
    np.save(tmp_path / "X.npy", X)
    given = np.load(tmp_path / "X.npy", mmap_mode="r") if kind == "map" else sp.csr_array(X)
    options = {"batch_size": 128, "random_state": seed, "beta_loss": 1 if kind == "kl" else 2}
    grouped = gpunmf.MiniBatchNMF(k, **options)
    W = grouped.fit_transform(given)
    mixed = gpunmf.MiniBatchNMF(k, **options).fit(np.random.default_rng(0).permutation(X))
    assert grouped.reconstruction_err_ < 1.02 * mixed.reconstruction_err_
    assert least_cosine(grouped.components_, words) > 0.99
    assert_close(W, grouped.transform(X), 1e-2)


@pytest.mark.parametrize("options", [{}, {"beta_loss": 1}, {"alpha_W": 1e-4, "l1_ratio": 0.5}])
@pytest.mark.parametrize(("seed", "k"), [(0, 3), (1, 6)])
def test_partial_fit_finds_topics_that_come_late(options, seed, k):
    X, words = topics(seed, k, 300)
    model = gpunmf.MiniBatchNMF(k, random_state=seed, **options)
    for batch in 2 * np.split(X, 3 * k):
        model.partial_fit(batch)
    assert least_cosine(model.components_, words) > 0.95


def on_offset(seed, offset, n):
    rng, x = np.random.default_rng(seed), np.arange(150)
    peaks = np.exp(-((x - rng.uniform(-10, 10, (3, 1)) - [[30], [70], [110]]) ** 2) / 100)
    return rng.dirichlet(np.ones(3), n) @ peaks + offset + rng.normal(0, 0.005, (n, 150))


@may_run_out
@pytest.mark.parametrize(
    ("seed", "offset", "n", "dtype"), [(0, 10, 80, "f8"), (1, 100, 300, "f4"), (2, 1e4, 200, "f8")]
)
def test_the_default_fit_reaches_the_noise_on_an_offset(seed, offset, n, dtype):
    X = on_offset(seed, offset, n).astype(dtype)
    model = gpunmf.NMF(4, random_state=seed).fit(X)
    assert model.reconstruction_err_ / np.sqrt(X.size) < 0.006


@pytest.mark.parametrize(
    "options",
    [{"init": "nndsvda"}, {"init": "random"}, {"solver": "mu"}, {"solver": "cd"}, {"beta_loss": 1}],
    ids=str,
)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_plateau_is_never_called_convergence(options, seed):
    X, model = on_offset(seed, 100, 120), gpunmf.NMF(4, random_state=seed, **options)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        rms = np.sqrt(np.mean((model.inverse_transform(model.fit_transform(X)) - X) ** 2))
    assert rms < 0.01 or not model.converged_
    assert model.converged_ or [w.category for w in said] == [ConvergenceWarning]


def test_a_start_with_zeros_that_cannot_move_is_reported_as_stalled():
    X = uniform(30, 3) @ uniform(3, 20, seed=4)
    W, H = start(X, 3)
    W[:, 1:] = 0
    with pytest.warns(UserWarning) as said:
        model = factorize(X, 3, 200, {"W": W, "H": H}, init="custom", solver="mu", tol=1e-4)[2]
    assert any("stalled on a plateau" in str(warning.message) for warning in said)
    assert not model.converged_


@may_run_out
@pytest.mark.parametrize(("seed", "k", "share"), [(0, 12, 0.06), (1, 8, 0.1), (2, 20, 0.15)])
def test_too_few_ratings_name_a_penalty_that_cures_it(seed, k, share):
    rng = np.random.default_rng(seed)
    seen = (rng.random((120, 80)) < share) | (np.arange(120)[:, None] % 80 == np.arange(80))
    X = sp.csr_array(rng.integers(1, 6, seen.shape) * seen)
    model = gpunmf.NMF(k, missing_values=0, random_state=0)
    with pytest.warns(UserWarning, match="do not determine the factors") as said:
        model.fit(X)
    (advice,) = [str(w.message) for w in said if "determine" in str(w.message)]
    cure = dict(part.split("=") for part in advice.rstrip(".").split() if "=" in part)
    model.set_params(**{name: float(value) for name, value in cure.items()})
    assert model.inverse_transform(model.fit_transform(X)).max() < 15


@may_run_out
@pytest.mark.filterwarnings("ignore:.*nothing observed")
@pytest.mark.parametrize("beta_loss", [1, 2])
@pytest.mark.parametrize("marker", [np.nan, 0])
@pytest.mark.slow
def test_rank_and_consensus_take_missing_values(marker, beta_loss):
    parts = uniform(3, 40, 0.6)
    X = (0.05 + uniform(70, 3, 0.7, seed=2)) @ parts * (50 + 5 * uniform(70, 40, seed=3))
    X = np.where(uniform(70, 40, seed=4) < 0.3, marker, X)
    X = sp.csr_array(X) if marker == 0 else X
    options = {"missing_values": marker, "beta_loss": beta_loss, "random_state": 0}
    assert gpunmf.select_rank(X, [2, 3, 5, 6], **options).best_rank == 3
    merged = gpunmf.ConsensusNMF(3, n_init=5, **options).fit(X)
    assert least_cosine(merged.components_, parts) > 0.98


@may_run_out
def test_select_rank_takes_penalties():
    X = uniform(40, 30)
    plain, penalised = (
        gpunmf.select_rank(X, [6], alpha_W=alpha, random_state=0).table for alpha in (0, 0.05)
    )
    assert penalised["training_error"] > 1.05 * plain["training_error"]
    assert penalised["held_out_error"] < plain["held_out_error"]


@pytest.mark.parametrize(("turn", "word"), [(np.asarray, "samples"), (np.transpose, "features")])
@may_run_out
def test_a_few_lines_that_hold_nearly_all_counts_are_reported(turn, word):
    X, _ = topics(0, 3, 20)
    gpunmf.NMF(3, beta_loss=1, random_state=0).fit(turn(X))
    X[:2] *= 1e4
    with pytest.warns(UserWarning, match=f"At most 3 {word} hold over 95%"):
        gpunmf.NMF(3, beta_loss=1, random_state=0).fit(turn(X))
