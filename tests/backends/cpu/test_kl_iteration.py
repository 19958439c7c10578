"""The fused KL iteration, against the array API solver on the reference backend."""

import numpy as np
import pytest

from gpunmf import _backends
from gpunmf._backends.cpu.tiled.kl_iteration import KlIteration
from gpunmf._backends.reference import Reference
from gpunmf.solvers import MU
from tests.backends.cpu.test_tiled import amid_nan
from tests.problems import assert_close, factorize, from_start, low_rank, start, uniform


@pytest.fixture(params=[1, 3], ids=["one thread", "three threads"])
def steps(request, monkeypatch):
    """How many restarts each fused iteration has had. The pass is shared, but not the steps."""
    monkeypatch.setattr("gpunmf._backends.cpu.threads._allowed", lambda *_: request.param)
    monkeypatch.setattr("gpunmf._backends.cpu.layout.GRAIN", 400_000)
    seen = []
    step = KlIteration.__call__

    def noting(self, given):
        seen.append(len(given.objective))
        return step(self, given)

    monkeypatch.setattr(KlIteration, "__call__", noting)
    return seen


@pytest.fixture
def on_both(monkeypatch):
    def compare(fit):
        W, H, model = fit()
        with monkeypatch.context() as patch:
            patch.setattr(_backends, "select", lambda *_: Reference())
            expected = fit()
        assert_close(W, expected[0], 1e-8)
        assert_close(H, expected[1], 1e-8)
        assert_close(model.history_["objective"], expected[2].history_["objective"], 1e-9)
        return model

    return compare


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, amid_nan])
@pytest.mark.parametrize(("shape", "k"), [((211, 70), 1), ((260, 300), 7), ((130, 128), 35)])
@pytest.mark.parametrize("extrapolate", [False, True])
def test_any_shape_layout_and_rank(steps, on_both, extrapolate, shape, k, form):
    X = form(uniform(*shape, density=0.6))
    on_both(lambda: factorize(X, k, 6, beta_loss=1, solver=MU(extrapolate), init="random"))
    assert steps == [1] * 6


def test_momentum_that_overshoots_is_cut(steps, on_both):
    X = low_rank(150, 40, 3) + 0.1 * uniform(150, 40)
    model = on_both(lambda: factorize(X, 3, 120, beta_loss=1, init="random"))
    assert (np.diff(model.history_["objective"]) == 0).any()  # the best stood still
    assert len(steps) == 120


def test_restarts_that_end_at_different_times(steps, on_both):
    X = low_rank(150, 60, 4) + uniform(150, 60)
    options = {"beta_loss": 1, "n_init": 4, "init": "random", "tol": 1e-3}
    on_both(lambda: factorize(X, 4, 200, **options))
    assert steps[0] == 4
    assert len(set(steps)) > 1


@pytest.mark.filterwarnings("ignore::UserWarning")  # that the loss is infinite
def test_entries_that_no_step_can_reach(steps, monkeypatch):
    X = uniform(140, 70, density=0.7)
    W, H = start(X, 2)
    W[:50, 0] = H[1, :20] = 0

    def fit():
        reports = []
        found = from_start(X, W, H, 4, beta_loss=1, solver="mu", callback=reports.append)
        return found[0], found[1], [report["objective"] for report in reports]

    fused = fit()
    assert len(steps) == 4
    monkeypatch.setattr(_backends, "select", lambda *_: Reference())
    for got, expected in zip(fused, fit(), strict=True):
        assert_close(got, expected)


@pytest.mark.parametrize("options", [{"alpha_W": 0.01}, {"alpha_H": 0.01, "l1_ratio": 0.5}])
def test_penalties_are_not_lost(steps, on_both, options):
    X = uniform(140, 70)
    on_both(lambda: factorize(X, 3, 5, beta_loss=1, init="random", **options))


def test_a_checkpoint_resumes_to_the_same_bits(steps, tmp_path):
    X = uniform(200, 70).astype(np.float32)
    options = {"beta_loss": 1, "init": "random"}
    factorize(X, 5, 5, checkpoint=tmp_path / "fit.npz", **options)
    resumed = factorize(X, 5, 12, checkpoint=tmp_path / "fit.npz", **options)
    assert len(steps) == 12
    np.testing.assert_array_equal(resumed[1], factorize(X, 5, 12, **options)[1])
