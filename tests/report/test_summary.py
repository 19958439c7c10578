"""The summary takes the form that suits the data."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gpunmf
from tests.problems import assert_close

TYPES = [
    f"{before}[{change}]{after}"
    for change in ("C>A", "C>G", "C>T", "T>A", "T>C", "T>G")
    for before in "ACGT"
    for after in "ACGT"
]


@pytest.fixture(autouse=True)
def _headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def drawn(W, H, rows=None, columns=None):
    """The axes of the samples, and each component's by its name."""
    names = [f"c{j}" for j in range(len(H))]
    X = pd.DataFrame(W @ H, rows, columns)
    model = gpunmf.NMF().fit(X, known=pd.DataFrame(H, names, columns))
    figure = gpunmf.plot.summary(model, X)
    figure.canvas.draw()
    panels = {ax.get_title("left").split(":")[0]: ax for ax in figure.axes if ax.get_title("left")}
    return figure.axes[0 if figure.axes[0].get_legend() else 1], panels


def heights(ax):
    return [bar.get_height() for bar in ax.containers[0]]


def ticks(ax):
    return [label.get_text() for label in ax.get_xticklabels()]


def test_the_largest_signatures_are_96_bars_in_the_usual_order():
    rng = np.random.default_rng(0)
    H = rng.dirichlet(np.full(96, 0.2), 15)
    order = rng.permutation(96)
    W = rng.uniform(0.9, 1.1, (20, 15)) * np.arange(1, 16)
    _, panels = drawn(W, H[:, order], columns=[TYPES[j] for j in order])
    assert list(panels) == [f"c{j}" for j in range(14, 2, -1)]
    assert_close(heights(panels["c14"]), H[14])
    assert ticks(panels["c14"]) == ["C>A", "C>G", "C>T", "T>A", "T>C", "T>G"]


def test_measurements_in_different_units_are_shares_on_an_axis_of_dates():
    rng = np.random.default_rng(0)
    W = rng.random((100, 2))
    H = rng.random((2, 4)) * [1000, 1, 0.01, 0.001]
    days = pd.date_range("2020-01-01", periods=100)
    samples, panels = drawn(W, H, days, ["mass", "Fe", "Ni", "As"])
    assert_close(heights(panels["c1"]), W[:, 1].sum() * H[1] / (W @ H).sum(axis=0), 1e-5)
    assert ticks(panels["c1"]) == ["mass", "Fe", "Ni", "As"]
    assert (ticks(samples)[0], ticks(samples)[-1]) == ("2020-01-01", "2020-04-09")
    assert_close(samples.patches[-1].get_data().values, (W @ H).sum(axis=1), 1e-5)


def test_a_few_samples_are_named_and_many_are_grouped():
    rng = np.random.default_rng(0)
    H = rng.random((2, 5)) + 0.2
    samples, _ = drawn(rng.random((4, 2)), H, list("wxyz"))
    assert ticks(samples) == list("wxyz")
    samples, _ = drawn(rng.random((300, 2)), H)
    largest = samples.patches[0].get_data().values
    assert np.count_nonzero(np.diff(largest > 0.5)) == 1


@pytest.mark.parametrize("heading", ["{}", "{} nm", "X{}"])
def test_spectra_are_curves_over_their_wavelengths(heading):
    bands = 400 + 5 * np.arange(40)
    H = np.exp(-(((bands - np.array([[450], [540]])) / 30) ** 2))
    W = np.random.default_rng(0).random((9, 2))
    _, panels = drawn(W, H, columns=list(map(heading.format, bands)))
    assert_close(panels["c0"].lines[0].get_xydata().T, [bands, H[0]])


def test_a_component_that_is_all_but_zero_looks_so_unless_it_makes_a_sample():
    rng = np.random.default_rng(0)
    H = np.kron(np.eye(3), [1, 2]) + 0.1
    W = rng.random((3000, 3)) * [1, 1e-5, 0]
    W[5, 2] = 0.5
    _, panels = drawn(W, H)
    filled = {name: max(heights(ax)) / ax.get_ylim()[1] for name, ax in panels.items()}
    assert filled["c1"] < 0.01 < 0.8 < min(filled["c0"], filled["c2"])
    assert "all but zero" in panels["c1"].get_title("left")
