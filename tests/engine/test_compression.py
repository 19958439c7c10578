"""Restarts on one compression of X, against restarts on X itself."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpunmf
from gpunmf._engine.linear_algebra import subspace_width
from gpunmf._engine.loop import Loop
from gpunmf._engine.starts import compressed
from gpunmf._fit import many_restarts
from gpunmf._operands.factored import Factored
from tests.problems import FORMS, assert_close, least_cosine, uniform

pytestmark = pytest.mark.filterwarnings("ignore:.*plainly worse")
PARTS = uniform(4, 260, density=0.3)
X = uniform(500, 4, density=0.5, seed=2) @ PARTS + 0.05 * uniform(500, 260)
SEEDED = {"n_init": 6, "random_state": 0}


@pytest.fixture(autouse=True)
def _at_any_size(monkeypatch):
    monkeypatch.setattr(compressed, "LEAST_WORK", 0)


@pytest.fixture
def compressions(monkeypatch):
    widths = []
    singular = compressed.leading_singular
    monkeypatch.setattr(
        compressed, "leading_singular", lambda *a: widths.append(a[1]) or singular(*a)
    )
    return widths


@pytest.fixture
def iterations_on_X(monkeypatch):
    counts = []
    run = Loop.run

    def counting(self, *arguments):
        runs = run(self, *arguments)
        if self.problem.update_H and not isinstance(self.problem.X, Factored):
            counts.extend(each.iterations[-1] for each in runs)
        return runs

    monkeypatch.setattr(Loop, "run", counting)
    return counts


def error(data, model, **given):
    W = model.fit_transform(data, **given)
    residual = (data.toarray() if sp.issparse(data) else data) - W @ model.components_
    assert model.reconstruction_err_ == pytest.approx(
        np.sqrt((given.get("weights", 1) * residual**2).sum()), rel=1e-3
    )
    return model.reconstruction_err_


@pytest.mark.parametrize("form", FORMS)
def test_a_consensus_takes_two_iterations_on_X_and_is_as_good(form, compressions, iterations_on_X):
    fast, exact = (gpunmf.ConsensusNMF(4, compress=flag, **SEEDED) for flag in (True, False))
    assert error(form(X), fast) < 1.001 * error(form(X), exact)
    assert len(compressions) == 1
    assert max(iterations_on_X[:6]) <= 3 < 11 <= min(iterations_on_X[6:])
    assert least_cosine(fast.components_, PARTS) > least_cosine(exact.components_, PARTS) - 1e-3
    assert fast.converged_


AWKWARD = {
    "noisy": X + 2 * uniform(500, 260, seed=3),
    "flat": uniform(500, 260, 0.2),
    "on an offset": (X + 24).astype(np.float32),
    "unequal rows": X * np.where(np.arange(500) < 3, 1e4, 1)[:, None],
    "tiny units": (X * 1e-17).astype(np.float32),
    "repeated": np.repeat(np.round(3 * X[:90]), 6, axis=0),
    "alike": uniform(500, 4) @ (1 + 0.01 * PARTS) + 1e-4 * uniform(500, 260),
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.filterwarnings("ignore:The components are not unique")
def test_the_best_restart_is_as_good_on_awkward_data(name, compressions):
    data = AWKWARD[name]
    fast, exact = (
        gpunmf.ConsensusNMF(4, density_threshold=2, compress=flag, **SEEDED).fit(data)
        for flag in (True, False)
    )
    assert len(compressions) == 1
    left, best = (model.history_["objective"][-1] for model in (fast, exact))
    explained = (data.astype(float) ** 2).sum() / 2 - best
    assert left - best < 0.01 * min(best, explained) + 1e-6 * explained


def test_a_poor_compression_is_noticed_on_X(monkeypatch, iterations_on_X):
    monkeypatch.setattr(many_restarts, "shared_width", lambda k: 2)
    fast, exact = (gpunmf.ConsensusNMF(4, compress=flag, **SEEDED) for flag in (True, False))
    assert error(X, fast) < 1.002 * error(X, exact)
    assert min(iterations_on_X) > 4


@pytest.mark.parametrize(
    ("options", "given"),
    [
        ({"alpha_W": 1e-3, "l1_ratio": 0.5}, {}),
        ({}, {"known": PARTS[:2]}),
        ({}, {"weights": 0.1 + uniform(1, 260)}),
        ({"allow_negative": True}, {}),
    ],
    ids=["penalty", "known", "column weights", "negative"],
)
@pytest.mark.parametrize("sampled", [False, True])
def test_with_other_options(monkeypatch, compressions, options, given, sampled):
    if sampled:
        monkeypatch.setattr("gpunmf._engine.starts.sampled.LEAST_ROWS", 120)
    data = X - 0.025 * ("allow_negative" in options)
    fast, exact = (gpunmf.ConsensusNMF(4, compress=c, **SEEDED, **options) for c in (True, False))
    assert error(data, fast, **given) < 1.005 * error(data, exact, **given)
    assert len(compressions) == 1


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [{"compress": False}, {"beta_loss": 1}, {"solver": "cd"}, {"tol": 0}, {"missing_values": 0}],
    ids=str,
)
def test_what_iterates_on_X_throughout(compressions, options):
    gpunmf.ConsensusNMF(2, n_init=3, max_iter=50, density_threshold=2, **options).fit(X)
    assert compressions == []


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_all_ranks_of_a_survey_share_one(compressions):
    centred = X - 0.025
    survey = gpunmf.select_rank(centred, [3, 4, 5], "stability", allow_negative=True, **SEEDED)
    assert survey.best_rank == 4
    assert compressions == [compressed.shared_width(5)]


def test_n_init_shares_one_unless_init_is_given(compressions):
    exact = error(X, gpunmf.NMF(4, init="random", **SEEDED))
    assert compressions == []
    assert error(X, gpunmf.NMF(4, **SEEDED)) < 1.001 * exact
    assert compressions == [subspace_width(4), compressed.shared_width(4)]  # the first is one fit's


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("kind", [gpunmf.NMF, gpunmf.ConsensusNMF])
def test_the_batches_do_not_matter(monkeypatch, kind, sampled):
    if sampled:
        monkeypatch.setattr("gpunmf._engine.starts.sampled.LEAST_ROWS", 120)
    together = kind(4, **SEEDED).fit(X).components_
    for size in (1, 4):
        monkeypatch.setattr("gpunmf._backends.base.BaseBackend.most_restarts", size)
        assert_close(kind(4, **SEEDED).fit(X).components_, together, 1e-8)


def test_a_memory_map_gives_the_same(tmp_path, monkeypatch, compressions):
    monkeypatch.setattr("gpunmf._operands.streamed.BLOCK_BYTES", X.nbytes // 3)
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    found = [gpunmf.ConsensusNMF(4, **SEEDED).fit(data).components_ for data in (mapped, X)]
    assert_close(*found, 1e-6)
    assert len(compressions) == 2


@pytest.mark.slow
def test_every_backend_gives_the_cpu_result(on_other_backend, monkeypatch, compressions):
    monkeypatch.setattr(compressed, "LEAST_SAVING", 0)

    def fit(device):
        model = gpunmf.ConsensusNMF(2, n_init=3, tol=1e-2, random_state=0, device=device)
        return model.fit(X[:70, :66]).components_

    assert_close(on_other_backend(fit), fit("cpu"), 1e-6)
    assert len(compressions) == 2


def test_a_fit_with_n_init_resumes_to_the_same_bits(tmp_path):
    expected = gpunmf.NMF(4, **SEEDED).fit(X).components_
    options = {"checkpoint": tmp_path / "fit.npz", "checkpoint_interval": 0, **SEEDED}
    gpunmf.NMF(4, callback=lambda step: step["iteration"] == 2, **options).fit(X)
    np.testing.assert_array_equal(gpunmf.NMF(4, **options).fit(X).components_, expected)


def test_saved_compressed_restarts_do_not_stand_for_exact_ones(tmp_path, iterations_on_X):
    for folder, order in (("a", [True, False]), ("b", [False, True])):
        for flag in order:
            gpunmf.ConsensusNMF(4, compress=flag, checkpoint=tmp_path / folder, **SEEDED).fit(X)
    assert len(iterations_on_X) == 3 * 6


def test_the_flag(run, monkeypatch):
    seen = []
    monkeypatch.setattr(many_restarts, "for_restarts", lambda *_: seen.append(True))
    line = "fit data.csv -k 2 --restarts 3 --no-figure --force -o out"
    run(f"{line} --consensus --compress no")
    assert seen == []
    run(f"{line} --consensus")
    assert seen == [True]
    assert "Add --consensus" in run(f"{line} --compress no", 1)
