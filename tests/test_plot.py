"""What the figures show."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp

import gpunmf
from gpunmf import plot
from tests.problems import cliques, embed, factorize, low_rank, uniform


@pytest.fixture(autouse=True)
def _headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_convergence_draws_each_history_in_the_given_axes():
    models = {"_a$": factorize(uniform())[2], r"$\b{$": factorize(uniform(), solver="mu")[2]}
    ax = plt.subplots()[1]
    assert plot.convergence(models, "iteration", ax=ax) is ax.figure
    ax.figure.canvas.draw()
    for line, model in zip(ax.lines, models.values(), strict=True):
        np.testing.assert_array_equal(line.get_ydata(), model.history_["objective"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(models)


def test_components_as_images_and_spectra():
    H = uniform(3, 20)
    sheet = plot.components(H, (4, 5)).axes[0].images[0].get_array()
    np.testing.assert_allclose(sheet[:4, 6:11], H[1].reshape(4, 5) / H[1].max())
    np.testing.assert_array_equal(
        plot.components(H, x=np.arange(20) * 2).axes[0].lines[2].get_xydata().T,
        [np.arange(20) * 2, H[2]],
    )
    with pytest.raises(ValueError, match="20 pixels"):
        plot.components(H, (4, 4))


def test_top_features_are_the_heaviest_and_are_not_markup():
    figure = plot.top_features(np.array([[1.0, 3, 2], [5, 0, 1]]), ["a", r"$\nonsense{$", "c"], n=2)
    figure.canvas.draw()
    assert [[t.get_text() for t in ax.get_yticklabels()] for ax in figure.axes] == [
        ["c", r"$\nonsense{$"],
        ["c", "a"],
    ]


def test_rank_curve_marks_the_best():
    result = gpunmf.select_rank(low_rank(), [2, 3, 4], tol=0, max_iter=20, random_state=0)
    lines = plot.rank_curve(result).axes[0].lines
    assert (list(lines[0].get_ydata()), lines[-1].get_xdata()[0]) == (list(result.scores), 3)


def test_similarity_is_ordered_by_cluster():
    order = np.random.default_rng(0).permutation(12)
    blocks = cliques([6, 6]) + np.eye(12)
    M = blocks[np.ix_(order, order)]
    for given in (M, embed(sp.csr_array(M), 2)):
        np.testing.assert_array_equal(plot.similarity(given).axes[0].images[0].get_array(), blocks)
    assert plot.similarity(sp.eye_array(10**5, format="csr"), np.arange(10**5) % 3).axes[0].images[
        0
    ].get_array().shape == (200, 200)


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        plot.components(uniform())
