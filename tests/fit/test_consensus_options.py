"""Weights, known components, negative data and checkpoints in consensus and rank selection."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import gpunmf
from gpunmf import _backends
from gpunmf._engine import cross_validation
from gpunmf._fit import many_restarts
from gpunmf._operands.masked import Masked
from gpunmf._operands.observed import Observed
from gpunmf._operands.resident import resident
from tests.problems import FORMS, assert_close, dense, least_cosine, table, uniform

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:.*plainly worse"),
]
PARTS = uniform(4, 30, density=0.35)
CLEAN = uniform(90, 4, density=0.6, seed=2) @ PARTS
X = CLEAN + 0.01 * uniform(90, 30)


def measured(shape, seed):
    """With noise whose σ, of that shape, spans 2.5 decades."""
    rng = np.random.default_rng(seed)
    sigma = 10 ** rng.uniform(-2.5, 0, shape)
    return CLEAN + sigma * rng.standard_normal(CLEAN.shape), sigma**-2


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("shape", [(90, 30), (1, 30), (90, 1)])
def test_weighted_cross_validation_finds_the_rank(shape, seed):
    data, weights = measured(shape, seed)
    found = gpunmf.select_rank(
        data, range(2, 7), weights=weights, allow_negative=True, max_iter=150, random_state=0
    )
    assert found.best_rank == 4
    assert 0.8 < found.scores[2] < 2  # in units of σ


@pytest.mark.parametrize("form", FORMS)
def test_a_split_hands_the_held_out_weights_over(form):
    data = uniform(40, 30, 0.5)
    weights = uniform(40, 30, 0.8, seed=3)
    plain = resident(_backends.select("cpu"), form(data * (weights > 0)))
    part = cross_validation.split(
        Masked(plain, Observed(weights > 0, False, sp.csr_array(weights))), 0
    )
    assert_close(part.weights, weights[part.rows, part.columns])
    weights[part.rows, part.columns] = 0
    assert_close(part.train.values.dense_rows(0, 40), weights * data)
    assert part.train.observed == np.count_nonzero(weights)


@pytest.mark.parametrize("form", FORMS)
def test_a_weighted_consensus_finds_what_the_noise_hides(form):
    data, weights = measured(CLEAN.shape, 0)
    model = gpunmf.ConsensusNMF(4, n_init=8, allow_negative=True, random_state=0)
    assert least_cosine(model.fit(form(data)).components_, PARTS) < 0.99
    W = model.fit_transform(form(data), weights=weights)
    assert least_cosine(model.components_, PARTS) > 0.999
    roots = np.sqrt(weights)
    rows = zip(data, roots, strict=True)
    assert_close(
        W, [scipy.optimize.nnls((model.components_ * r).T, x * r)[0] for x, r in rows], 1e-3
    )


def test_the_units_of_a_weighted_column_do_not_matter():
    data, weights = measured(CLEAN.shape, 1)
    units = 10 ** (6 * uniform(1, 30, seed=9))
    model = gpunmf.ConsensusNMF(4, n_init=6, allow_negative=True, random_state=0)
    stability = model.fit(data, weights=weights).stability_
    model.fit(data * units, weights=weights / units**2)
    assert least_cosine(model.components_ / units, PARTS) > 0.999
    assert_close(model.stability_, stability, 0.01)


@pytest.mark.parametrize("beta", [1, 2])
@pytest.mark.parametrize("known", [1, 3, 4])
def test_known_components_stay_first_and_as_given(known, beta):
    catalogue = (PARTS[:known] + 0.002) * 10.0 ** np.arange(known)[:, None]
    model = gpunmf.ConsensusNMF(4, n_init=6, beta_loss=beta, random_state=0)
    W = model.fit_transform(X, known=catalogue)
    np.testing.assert_array_equal(model.components_[:known], catalogue)
    np.testing.assert_array_equal(model.stability_[:known], 1)
    assert least_cosine(model.components_, PARTS) > 0.98
    assert np.linalg.norm(X - W @ model.components_) < 0.05 * np.linalg.norm(X)


def test_a_known_component_that_the_data_lacks_is_not_dropped():
    absent = np.eye(30)[:1]
    model = gpunmf.ConsensusNMF(5, n_init=6, random_state=0).fit(CLEAN * (1 - absent), known=absent)
    np.testing.assert_array_equal(model.components_[:1], absent)


@pytest.mark.parametrize("method", ["cv", "stability"])
def test_ranks_count_the_known_components(method):
    options = {"known": PARTS[:2], "allow_negative": True, "n_init": 3, "random_state": 0}
    assert gpunmf.select_rank(X - 0.005, range(2, 7), method, **options).best_rank == 4
    with pytest.raises(ValueError, match=r"known has 2 components.*Ask for at least 2"):
        gpunmf.select_rank(X, range(1, 5), method, **options)


def test_the_tools_agree_on_stability_and_error():
    survey = gpunmf.select_rank(X, [5], "stability", n_init=6, random_state=0)
    model = gpunmf.ConsensusNMF(5, n_init=6, density_threshold=2, random_state=0).fit(X)
    assert survey.table["error"][0] == pytest.approx(model.reconstruction_err_)
    assert model.stability_.min() <= survey.scores[0] <= model.stability_.max()


@pytest.mark.parametrize("seed", [0, None])
def test_a_consensus_resumes_from_its_finished_restarts(tmp_path, monkeypatch, seed):
    run_some = many_restarts.run_some
    groups = []

    def dying_once(problem, solver, k, starts, group, controls):
        groups.append(group)
        if len(groups) == 2:
            raise MemoryError
        return run_some(problem, solver, k, starts, group, controls)

    monkeypatch.setattr("gpunmf._backends.base.BaseBackend.most_restarts", 2)
    monkeypatch.setattr(many_restarts, "run_some", dying_once)
    model = gpunmf.ConsensusNMF(4, n_init=4, random_state=seed, checkpoint=tmp_path / "restarts")
    with pytest.raises(MemoryError):
        model.fit(X)
    components, history = model.fit(X).components_, model.history_["objective"]
    assert groups == [[0, 1], [2, 3], [2, 3]]
    np.testing.assert_array_equal(model.fit(X).components_, components)
    np.testing.assert_array_equal(model.history_["objective"], history)
    assert len(groups) == 3
    if seed is not None:
        assert_close(
            components, gpunmf.ConsensusNMF(4, n_init=4, random_state=0).fit(X).components_
        )


@pytest.mark.parametrize(
    ("parameters", "given"),
    [({"alpha_W": 0.01}, {}), ({}, {"known": PARTS[:1]}), ({}, {"weights": 1 + X})],
    ids=["penalty", "known", "weights"],
)
def test_restarts_of_another_fit_are_passed_over(tmp_path, parameters, given):
    short = {"n_init": 3, "random_state": 0, "density_threshold": 2, "max_iter": 20}
    gpunmf.ConsensusNMF(4, checkpoint=tmp_path, **short).fit(X)
    found = gpunmf.ConsensusNMF(4, checkpoint=tmp_path, **short, **parameters).fit(X, **given)
    expected = gpunmf.ConsensusNMF(4, **short, **parameters).fit(X, **given)
    assert_close(found.components_, expected.components_)


@pytest.mark.parametrize("form", FORMS)
def test_every_backend_gives_the_cpu_result(on_other_backend, form):
    data = form(X[:14, :11] - 0.01)
    given = {"weights": 1 + uniform(14, 11), "known": PARTS[:1, :11] + 0.1}

    def fit(device):
        options = {"n_init": 2, "max_iter": 4, "tol": 0, "random_state": 0, "device": device}
        options["allow_negative"] = True
        model = gpunmf.ConsensusNMF(3, density_threshold=2, **options).fit(data, **given)
        return gpunmf.select_rank(data, [3], **options, **given).scores, dense(model.components_)

    for got, expected in zip(on_other_backend(fit), fit("cpu"), strict=True):
        assert_close(got, expected, 1e-5)


def test_the_commands_take_them_too(run):
    data = table("data.csv")
    weights = 1 / (0.1 + data)
    (data - 0.2).to_csv("noisy.csv")
    weights.to_csv("weights.csv")
    data[:1].to_csv("known.csv")
    flags = "--weights weights.csv --known known.csv --allow-negative --restarts 3"
    given = {"weights": weights, "known": data[:1]}
    options = {"allow_negative": True, "n_init": 3, "random_state": 0}

    run(f"rank noisy.csv --ranks 1:3 -o ranks --no-figure {flags}")
    with pytest.warns(UserWarning, match="largest that was tried"):
        expected = gpunmf.select_rank(data - 0.2, [1, 2, 3], **options, **given)
    assert_close(table("ranks/ranks.csv")["held_out_error"], expected.scores, 1e-6)

    run(f"fit noisy.csv -k 2 -o out --no-figure --consensus --checkpoint restarts {flags}")
    W = gpunmf.ConsensusNMF(2, **options).fit_transform(data - 0.2, **given)
    assert_close(table("out/W.csv"), W, 1e-6)
    assert "Pass --weights" in run("transform out/model.npz noisy.csv -o plain")
    assert "warning" not in run("transform out/model.npz noisy.csv -o again --weights weights.csv")
    assert_close(table("again/W.csv"), W, 1e-4)
