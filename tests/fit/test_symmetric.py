"""Symmetric NMF: its solvers, its graphs and its stream."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs, make_moons
from sklearn.metrics import adjusted_rand_score

import gpunmf
from benchmarks import generators
from benchmarks.measure import peak_bytes
from gpunmf import _backends
from gpunmf._backends.records import Proposal
from gpunmf._engine.linear_algebra import leading_eigen
from gpunmf._operands.resident import resident
from gpunmf._operands.similarity import stored_similarity
from gpunmf.solvers import SBSUM, VBSUM, Splitting
from tests import literal
from tests.problems import FORMS, assert_close, cliques, dense, embed, random_symmetric, uniform

BSUM = [kind(order) for kind in (SBSUM, VBSUM) for order in ("cyclic", "permuted", "colour")]
PARALLEL = [SBSUM("colour"), VBSUM("colour", 3), "anls", "splitting"]
ALL = ["sbsum", "vbsum", SBSUM("colour"), "anls", "splitting"]
E0 = uniform(24, 3)


def objective(M, E, alpha=0.0):
    return np.linalg.norm(dense(M) - E @ E.T) ** 2 + alpha * E.sum()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("alpha", [0, 0.3])
@pytest.mark.parametrize("diagonal", [0, 30])
@pytest.mark.parametrize(
    ("kind", "sweep"), [(SBSUM, literal.sbsum_sweep), (VBSUM, literal.vbsum_sweep)]
)
def test_one_serial_sweep_is_the_papers(monkeypatch, form, alpha, diagonal, kind, sweep):
    M = random_symmetric(density=0.6) + diagonal * np.eye(24)
    order = np.random.default_rng([0, 1])
    order.permutation(int(form is np.asarray))
    if kind is VBSUM:  # sBSUM permutes entries, as `test_papers` checks
        got = embed(form(M), iterations=1, init=E0, alpha=alpha, solver=kind("permuted")).embedding_
        assert_close(got, sweep(M, E0, order.permutation(24), alpha), 1e-7)
    monkeypatch.setattr("gpunmf._operands.similarity.SERIAL_ROWS", 7)
    got = embed(form(M), iterations=1, init=E0, alpha=alpha, solver=kind("cyclic")).embedding_
    assert_close(got, sweep(M, E0, range(24), alpha), 1e-7)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("solver", BSUM, ids=str)
@pytest.mark.parametrize(("density", "shift"), [(1, 0), (0.05, 0), (0.3, 0.5), (1, 1.2)])
def test_no_order_raises_the_objective(form, solver, density, shift):
    M, E = random_symmetric(70, density, shift), 2 * uniform(70, 4)
    values = [objective(M, E, 0.05)]
    for iterations in range(1, 7):
        model = embed(form(M), 4, iterations, init=E, alpha=0.05, solver=solver)
        values.append(objective(M, model.embedding_, 0.05))
    assert (np.diff(values) <= 1e-12 * values[0]).all()
    if M.any(axis=1).all():  # empty rows are zeroed only at the end
        assert_close(model.history_["objective"], values[1:])


def test_the_exact_step_is_the_best_along_its_block(device):
    ops, rng = _backends.select(device), np.random.default_rng(0)
    steps = []
    for _ in range(12):
        M, E = random_symmetric(9, seed=rng.integers(99)), rng.random((9, 3))
        D = np.zeros_like(E)
        D[:4] = rng.normal(size=(4, 3)) * rng.choice([0.02, 1, 3])
        D *= -np.sign(np.sum((E @ E.T - M) @ E * D)) * (1 if len(steps) else -1)  # mostly downhill
        parts = (E.T @ E, E[:4], D[:4], np.sum(4 * (E @ E.T - M) @ E * D), np.sum(M @ D * D))
        with ops.session():
            before, *proposal = (ops.asarray(np.array([p])) for p in parts)
            step, gram, gain = (
                ops.to_host(a)[0] for a in ops.block_step(before, Proposal(*proposal))
            )
        new = E + step * D
        assert (
            objective(M, new)
            <= min(objective(M, E + t * D) for t in np.linspace(0, 1, 201)) + 1e-12
        )
        assert gain == pytest.approx(objective(M, new) - objective(M, E))
        assert_close(gram, new.T @ new)
        steps.append(step)
    assert {0.0, 1.0} < set(steps)


@pytest.mark.parametrize("solver", BSUM, ids=str)
@pytest.mark.parametrize("make", [generators.correlation_kernel, generators.gaussian_kernel])
def test_optimality_gap_vanishes_on_the_papers_generators(solver, make):
    M = make(50, 4)
    model = embed(M, 4, 700, solver=solver, init="random")
    E = model.embedding_
    gap = abs(E - np.maximum(0, E - 4 * (E @ E.T - dense(M)) @ E)).max()
    assert gap < 1e-6
    assert model.optimality_gap_ == pytest.approx(gap, abs=1e-11)


@pytest.mark.parametrize("solver", ["anls", "splitting"])
def test_two_copy_solvers_reach_bsums_objective(solver):
    M = generators.gaussian_kernel(80, 3)
    best, model = embed(M, 3, 300, alpha=0.01), embed(M, 3, 600, solver=solver, alpha=0.01)
    assert objective(M, model.embedding_, 0.01) == pytest.approx(
        best.history_["objective"][-1], rel=1e-4
    )
    assert model.optimality_gap_ < 1e-4


def test_splitting_and_its_stream_are_the_papers():
    Z = [random_symmetric(seed=seed) for seed in range(8)]
    got = embed(Z[0], iterations=4, init=E0, solver=Splitting(tau=2.0)).embedding_
    assert_close(got, literal.splitting([(Z[0], Z[0])] * 4, E0, 2.0, Z[0]), 1e-7)
    halves = Z[0::2], Z[1::2]
    rules = {
        "mean": [[np.mean(h[:t], 0) for h in halves] for t in range(1, 5)],
        "weighted": [[np.average(h[:t], 0, range(1, t + 1)) for h in halves] for t in range(1, 5)],
        "minibatch": [((Z[i] + Z[i + 1]) / 2, (Z[i + 2] + Z[i + 3]) / 2) for i in (0, 4)],
    }
    for rule, pairs in rules.items():
        size = 2 if rule == "minibatch" else None
        model = gpunmf.OnlineSymNMF(
            3, aggregate=rule, batch_size=size, init=E0, solver=Splitting(tau=2.0)
        )
        for form in FORMS:
            assert_close(
                model.fit(map(form, Z)).embedding_, literal.splitting(pairs, E0, 2.0, Z[0]), 1e-7
            )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("solver", [*BSUM[::2], "anls"], ids=str)
def test_linear_affinity_is_the_gram_matrix_unformed(form, solver):
    X = uniform(24, 6, 0.7) - 0.1 * (uniform(24, 6, seed=3) > 0.8)
    got = embed(form(X), init=E0, solver=solver, affinity="linear")
    expected = embed(X @ X.T, init=E0, solver=solver)
    assert_close(got.embedding_, expected.embedding_)
    assert got.reconstruction_err_ == pytest.approx(expected.reconstruction_err_)


@pytest.mark.parametrize("affinity", ["linear", "nearest_neighbors"])
def test_no_square_matrix_is_formed(affinity):
    X = uniform(6000, 20)
    assert peak_bytes(lambda: embed(X, iterations=2, affinity=affinity)) < 6000**2 * 8 / 10


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_affinities_follow_their_recipes(device, form):
    X = uniform(40, 5)
    distances = cdist(X, X)
    nearest = np.sort(distances, axis=1)
    weights = np.exp(-(distances**2) / np.outer(nearest[:, 7], nearest[:, 7])) - np.eye(40)
    linked, A = distances <= nearest[:, [6]], random_symmetric(40, 0.3)
    for affinity, given, W, added in (
        ("nearest_neighbors", X, weights * (linked | linked.T), 0),
        ("rbf", X, weights, 0),
        ("adjacency", A, A, A.sum(axis=1).mean()),
    ):
        scale = (W.sum(axis=1) + added) ** -0.5
        got = embed(
            form(given), 2, 1, affinity=affinity, device=device, init="random"
        ).affinity_matrix_
        assert_close(got, scale[:, None] * W * scale)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("affinity", ["precomputed", "linear"])
@pytest.mark.parametrize("solver", PARALLEL, ids=str)
def test_every_backend_gives_the_cpu_result(on_other_backend, monkeypatch, form, affinity, solver):
    monkeypatch.setattr("gpunmf._operands.similarity.HUB_DEGREE", 6)
    monkeypatch.setattr("gpunmf._operands.similarity.PARALLEL_BLOCKS", 3)
    M = form(random_symmetric(density=0.2))

    def fit(device):
        model = embed(
            M, iterations=2, solver=solver, device=device, affinity=affinity, alpha=0.01, n_init=2
        )
        return model.embedding_, model.history_["objective"]

    for got, expected in zip(on_other_backend(fit), fit("cpu"), strict=True):
        assert_close(got, expected, 1e-7)


@pytest.mark.parametrize("form", FORMS)
def test_serial_orders_match_the_reference_and_raise_on_a_gpu(on_other_backend, form):
    def fit(device):
        try:
            return embed(
                form(random_symmetric(density=0.5)),
                solver=SBSUM("permuted"),
                device=device,
                n_init=2,
            ).embedding_
        except ValueError as error:
            assert device == "cuda"
            return str(error)

    got = on_other_backend(fit)
    if isinstance(got, str):
        assert "Use order='colour'" in got
    else:
        assert_close(got, fit("cpu"), 1e-7)


@pytest.mark.parametrize("form", FORMS)
def test_the_stream_on_every_backend(on_other_backend, form):
    def fit(device):
        model = gpunmf.OnlineSymNMF(2, random_state=0, device=device)
        return model.fit(
            form(random_symmetric(density=0.3, seed=seed)) for seed in range(5)
        ).embedding_

    assert_close(on_other_backend(fit), fit("cpu"), 1e-7)


def test_colours_are_proper_and_eigenvalues_right_on_a_disconnected_graph():
    M = sp.csr_array(sp.block_diag([generators.gaussian_kernel(60, 3, seed) for seed in range(5)]))
    ops = _backends.select("cpu")
    colours = ops.colours(ops.as_csr(M), np.arange(M.shape[0]))
    rows, columns = M.nonzero()
    assert (colours[rows] != colours[columns]).all()
    values, _ = leading_eigen(
        stored_similarity(resident(_backends.select("cpu"), M)), 8, np.random.default_rng(0)
    )
    assert_close(values, np.linalg.eigvalsh(M.toarray())[::-1][:8], 5e-3)


@pytest.mark.parametrize("solver", ALL, ids=str)
def test_graph_cases(solver):
    options = {"solver": solver, "affinity": "adjacency", "iterations": 60}
    shared = cliques([6], isolated=5) + cliques([6], isolated=5)[::-1, ::-1]
    E = embed(sp.csr_array(shared), 2, **options).embedding_
    assert E[5].min() > 0.3 * E.max()
    assert np.delete(E, 5, 0).min(axis=1).max() < 0.1 * E.max()
    labels = embed(sp.csr_array(cliques([5, 6, 7], isolated=1)), **options).labels_
    assert adjusted_rand_score(labels[:-1], np.repeat(range(3), [5, 6, 7])) == 1
    assert labels[-1] == -1
    signed = 2 * cliques([5, 6]) - 1
    assert adjusted_rand_score(embed(signed, 2, 60, solver=solver).labels_, [0] * 5 + [1] * 6) == 1
    with pytest.raises(ValueError, match=r"Negative.*adjacency.*row 0, column 0"):
        embed(signed, **options)
    assert abs(embed(-np.ones((4, 4)), 2, 200, solver=solver).embedding_).max() < 1e-2
    for empty in (np.zeros((4, 4)), np.zeros((1, 1))):
        with pytest.warns(UserWarning, match="nothing to cluster"):
            assert not embed(empty, 2, 200, solver=solver).embedding_.any()


@pytest.mark.parametrize("solver", ["auto", SBSUM("colour")], ids=str)
def test_a_ring_of_cliques_takes_memory_linear_in_its_edges(solver):
    n, first = 50_000, np.arange(0, 50_000, 10)
    links = sp.csr_array((np.ones(len(first)), (first, (first + 11) % n)), shape=(n, n))
    ring = sp.csr_array(sp.kron(sp.eye_array(n // 10), cliques([10])) + links + links.T)
    assert (
        peak_bytes(lambda: embed(ring, 4, 2, affinity="adjacency", solver=solver)) < 150 * ring.nnz
    )


@pytest.mark.parametrize("form", FORMS)
def test_asymmetry_is_averaged_with_a_warning_unless_it_is_rounding(form):
    M = uniform(24, 24)
    with pytest.warns(UserWarning, match="not symmetric"):
        got = embed(form(M))
    assert_close(got.embedding_, embed(form((M + M.T) / 2 + 1e-13 * M)).embedding_, 1e-8)


@pytest.mark.parametrize("affinity", ["nearest_neighbors", "rbf"])
def test_duplicate_points_give_a_finite_graph(affinity):
    for X in (np.ones((20, 2)), np.vstack([np.zeros((25, 2)), 5 + uniform(10, 2)])):
        model = embed(X, 2, affinity=affinity)
        assert np.isfinite(dense(model.affinity_matrix_)).all()
        assert model.embedding_.any()


@pytest.mark.parametrize("solver", ALL, ids=str)
@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1e9, 1e30])
def test_scale_changes_nothing(solver, scale):
    M = random_symmetric(density=0.4)
    got, expected = embed((M * scale).astype("f4"), solver=solver), embed(M, solver=solver)
    assert got.embedding_.dtype == np.float32
    assert got.reconstruction_err_ / scale == pytest.approx(expected.reconstruction_err_, rel=1e-3)


def test_defaults_cluster_curved_and_round_groups():
    for (X, y), k in (
        (make_moons(400, noise=0.04, random_state=0), 2),
        (make_blobs(300, centers=5, n_features=6, random_state=0), 5),
    ):
        model = gpunmf.SymNMF(k, random_state=0)
        assert adjusted_rand_score(model.fit_predict(X), y) > 0.98
        np.testing.assert_array_equal(model.fit_transform(X).argmax(axis=1), model.labels_)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_neighbors": 3}, "applies only"),
        ({"init": 0 * E0}, "zeros"),
        ({"init": E0[1:]}, "shape"),
        ({"init": "revd", "n_init": 2}, "one start"),
    ],
)
def test_bad_parameters(options, cause):
    with pytest.raises(ValueError, match=cause):
        embed(random_symmetric(), **options)


def stream_errors(rule, count, change_at=None):
    model, errors = gpunmf.OnlineSymNMF(4, aggregate=rule, random_state=0), []
    for Z, expected in generators.stream(count, change_at):
        assert model.partial_fit(Z).labels_.shape == (120,)
        errors.append(objective(expected, model.embedding_))
    return np.array(errors) - embed(expected, 4, 300).history_["objective"][-1], model


@pytest.mark.slow
def test_the_mean_rule_keeps_improving_where_minibatches_level_off():
    (mean, model), (minibatch, _) = stream_errors("mean", 1600), stream_errors("minibatch", 1600)
    assert mean[-200:].mean() < 0.5 * mean[200:400].mean()
    assert minibatch[-400:].mean() > 0.7 * minibatch[400:800].mean()
    assert mean[-200:].mean() < 0.2 * minibatch[-400:].mean()
    assert adjusted_rand_score(model.labels_, generators.STREAM_LABELS) == 1
    assert len(pickle.dumps(model)) < 2 * 120 * 120 * 8 + 60_000


@pytest.mark.slow
def test_the_weighted_rule_recovers_from_a_change_sooner():
    weighted, mean = (stream_errors(rule, 1000, 400)[0] for rule in ("weighted", "mean"))
    assert (weighted[500:] < mean[500:]).all()
    assert weighted[-1] < 0.3 * mean[-1]


def test_a_stream_with_large_negative_eigenvalues_settles():
    rng = np.random.default_rng(0)
    A, B = rng.random((60, 3)) ** 3, rng.random((60, 2))
    M = A @ A.T - 3 * B @ B.T
    model = gpunmf.OnlineSymNMF(3, random_state=0).fit([M] * 100)
    assert model.reconstruction_err_ < 1.001 * embed(M, 3, 100).reconstruction_err_


def test_a_bad_sample_loses_nothing_and_an_empty_first_one_does_no_harm():
    model = gpunmf.OnlineSymNMF(2, random_state=0).fit(
        [np.zeros((11, 11)), *[cliques([5, 6])] * 30]
    )
    before = model.embedding_
    for bad in (np.full((11, 11), np.nan), np.ones((4, 4))):
        with pytest.raises(ValueError, match=r"NaN|features"):
            model.partial_fit(bad)
    assert (model.n_iter_, model.embedding_ is before) == (31, True)
    assert adjusted_rand_score(model.labels_, [0] * 5 + [1] * 6) == 1
