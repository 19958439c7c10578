"""The command line's preparations, side files, figures, and what a failure leaves behind."""

import os
import re
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import StandardScaler

import gpunmf
from benchmarks.launch import mpiexec
from gpunmf.solvers._hals_state import FusedBatch
from tests.problems import FRAME, assert_close, dense, low_rank, relative_error, table, uniform

COUNTS = np.floor(6 * low_rank(40, 9, 2) * (uniform(40, 9) < 0.8))
PREPARED = {
    "tfidf": lambda X: dense(TfidfTransformer().fit_transform(X)),
    "log1p,unit-variance": lambda X: StandardScaler(with_mean=False).fit_transform(np.log1p(X)),
    "clip": lambda X: np.maximum(X, 0),
}


@pytest.mark.parametrize("name", ["x.npy", "x.npz"])
@pytest.mark.parametrize("steps", PREPARED)
def test_a_preparation_is_saved_and_repeated(run, steps, name):
    X = COUNTS - (steps == "clip")
    for rows, stem in ((X, ""), (X[:7], "few-")):
        np.save(f"{stem}x.npy", rows)
        sp.save_npz(f"{stem}x.npz", sp.csr_array(rows))
    out = run(f"fit {name} -k 2 -o out --no-figure --tol 1e-8 --prepare {steps}")
    expected = gpunmf.NMF(2, random_state=0, tol=1e-8)
    W = expected.fit_transform(PREPARED[steps](X))
    assert_close(table("out/W.csv"), W, 1e-4)
    printed = float(re.search(r"relative error ([\d.]+\d)", out)[1])
    assert printed == pytest.approx(
        relative_error(PREPARED[steps](X), W, expected.components_), 1e-3
    )
    run(f"transform out/model.npz few-{name} -o new")
    assert_close(table("new/W.csv"), W[:7], 1e-3)
    model = gpunmf.load("out/model.npz")
    assert_close(model.transform(X[:7]), W[:7], 1e-3)
    assert_close(model.fit_transform(COUNTS), model.transform(COUNTS), 1e-3)  # a new fit has none


@pytest.mark.slow
def test_a_preparation_under_mpi_rests_on_all_rows(run, tmp_path):
    np.save("x.npy", COUNTS)
    line = f"fit {tmp_path}/x.npy -k 2 --no-figure --prepare tfidf unit-variance -o {tmp_path}/"
    run(line + "alone")
    done = mpiexec(2, "-m", "gpunmf", *(line + "shared").split())
    assert done.returncode == 0, done.stderr
    assert_close(table("shared/W.csv"), table("alone/W.csv"), 1e-5)


def test_what_fit_prints_and_tabulates(run):
    out = run("fit data.csv -k 2 -o out --normalize sum --alpha-w 1e-4 --l1-ratio 1 --no-figure")
    model, described = gpunmf.load("out/model.npz"), table("out/components.csv")
    assert (model.alpha_W, model.l1_ratio) == (1e-4, 1)
    assert_close(table("out/H.csv").sum(axis=1), np.ones(2))
    assert_close(described["share"], model.component_share_)
    assert list(described["feature_1"]) == list(table("out/H.csv").idxmax(axis=1))
    assert all(part in out for part in ("'cell0'", "'gene2'", f"{described['share'].max():.1%}"))
    run("fit data.csv -k 2 -o merged --consensus --restarts 4 --no-figure")
    expected = gpunmf.ConsensusNMF(2, n_init=4, random_state=0).fit(FRAME)
    assert_close(table("merged/components.csv")["stability"], expected.stability_)
    run("transform merged/model.npz data.csv -o new")
    assert_close(table("new/W.csv"), table("merged/W.csv"), 1e-3)


def test_known_components_and_weights_are_matched_by_name(run):
    known = pd.DataFrame(uniform(1, 8), ["SBS1"], FRAME.columns)
    weights = pd.DataFrame(uniform(20, 8, seed=5), FRAME.index, FRAME.columns)
    known.T[::-1].to_csv("known.csv")
    weights.iloc[::-1, ::-1].to_csv("weights.csv")
    out = run("fit data.csv -k 3 -o out --known known.csv --weights weights.csv --no-figure")
    model = gpunmf.NMF(3, random_state=0)
    assert_close(table("out/W.csv"), model.fit_transform(FRAME, known=known, weights=weights), 1e-6)
    relative = model.reconstruction_err_ / np.sqrt((weights * FRAME**2).sum().sum())
    assert f"relative error {relative:.4g}" in out
    run("transform out/model.npz data.csv -o new")
    assert table("out/H.csv").index[0] == table("new/W.csv").columns[0] == "SBS1"
    known.iloc[:, 1:].to_csv("known.csv")
    assert "'gene0'" in run("fit data.csv -k 1 -o other --known known.csv", 1)


def test_transform_picks_columns_from_a_wider_table(run):
    run("fit data.csv -k 2 -o out --no-figure --drop gene3,gene5")
    FRAME.iloc[:, ::-1].assign(extra=1.5).to_csv("wide.csv")
    assert "leaving out 3" in run("transform out/model.npz wide.csv -o new")
    assert_close(table("new/W.csv"), table("out/W.csv"), 1e-3)


def test_the_command_decides_between_a_graph_and_a_table(run):
    Path("pairs.csv").write_text(Path("graph.txt").read_text().replace(" ", ","))
    assert "--format edges" in run("cluster pairs.csv -k 2 -o out", 1)
    assert "--format table" in run("fit graph.txt -k 2 -o out --no-figure")


@pytest.fixture
def drawn(monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda *a, **k: (figures.append(a[0]), save(*a, **k)))
    return figures


def test_rank_takes_gaps_and_draws_error_bars(run, drawn):
    FRAME.mask(uniform(20, 8, seed=4) < 0.1).to_csv("gaps.csv")
    assert "Best rank: 2" in run(
        "rank gaps.csv --ranks 1:3 --missing nan --prepare unit-variance -o r"
    )
    (bars,) = drawn[0].axes[0].collections
    lengths = [np.ptp(bar[:, 1]) for bar in bars.get_segments()]
    assert_close(lengths, 2 * table("r/ranks.csv")["standard_error"])


def test_spectra_are_curves_and_cubes_are_maps(run, drawn):
    FRAME.set_axis(400 + 5 * np.arange(8), axis=1).to_csv("spectra.csv")
    np.save("cube.npy", FRAME.to_numpy().reshape(4, 5, 8))
    run("fit spectra.csv -k 2 -o curves")
    run("fit cube.npy -k 2 -o maps --format cube")
    curves, maps = (figure for figure in drawn if figure.get_figwidth() > 10)
    W, H = table("curves/W.csv"), table("curves/H.csv")
    largest = (W.sum() * H.sum(axis=1)).idxmax()
    panel = next(ax for ax in curves.axes if ax.get_title("left").startswith(largest))
    assert_close(panel.lines[0].get_xydata().T, [400 + 5 * np.arange(8), H.loc[largest]])
    picture = next(ax.images[0] for ax in maps.axes if ax.images)
    assert_close(picture.get_array().ravel(), W[largest] * H.loc[largest].sum())


def test_a_font_is_found_for_names_or_its_lack_is_said(run, drawn):
    FRAME.rename(columns={"gene0": "\N{SCRIPT SMALL G}"}).to_csv("data.csv")  # which STIX has
    assert "font" not in run("fit data.csv -k 2 -o out")
    assert len(drawn[0].axes[-1].get_xticklabels()[0].get_fontfamily()) > 1
    FRAME.rename(columns={"gene0": "\N{NUSHU CHARACTER-1B170}"}).to_csv("data.csv")
    assert "No installed font" in run("fit data.csv -k 2 -o other")


@pytest.mark.parametrize("failing", ["writing", "renaming"])
@pytest.mark.slow
def test_results_appear_together_or_not_at_all(run, monkeypatch, failing):
    def contents():
        return {path.name: path.read_bytes() for path in Path("out").iterdir()}

    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    run("fit data.csv -k 2 -o out")
    before, rename = contents(), os.replace
    with monkeypatch.context() as patch:
        if failing == "writing":
            patch.setattr(Figure, "savefig", fail)
        else:
            patch.setattr(
                os, "replace", lambda a, b: (fail if b.suffix == ".png" else rename)(a, b)
            )
        assert "summary.png (No space" in run("fit data.csv -k 1 -o out --force", 1)
        run("fit data.csv -k 1 -o new", 1)
    assert (contents(), Path("new").exists()) == (before, False)
    run("fit data.csv -k 1 -o out --force --no-figure")
    assert contents().keys() == before.keys() - {"summary.png"}


def test_ctrl_c_saves_the_checkpoint(run, monkeypatch):
    step, seen = FusedBatch.step, []

    def interrupting(self, iteration):
        seen.append(iteration)
        if len(seen) == 5:
            signal.raise_signal(signal.SIGINT)
        return step(self, iteration)

    monkeypatch.setattr(FusedBatch, "step", interrupting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    line = "fit data.csv -k 2 -o out --checkpoint c.npz --tol 0 --max-iter 9 --no-figure"
    assert "saved in c.npz" in run(line, 130)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    run(line)
    assert seen == list(range(1, 10))
