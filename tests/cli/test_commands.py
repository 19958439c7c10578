"""The command line, from a file to its results."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import pytest

import gpunmf
from benchmarks.launch import mpiexec
from gpunmf._cli.main import main
from tests.io.test_binary_files import write_scaled_h5ad
from tests.problems import FRAME, assert_close, table


def test_fit_then_transform(run, tmp_path):
    out = run("fit data.csv -k 2 -o out")
    assert "20 x 8" in out
    assert "Samples are the file's rows" in out
    W, H, model = table("out/W.csv"), table("out/H.csv"), gpunmf.NMF(2, random_state=0)
    assert_close(W, model.fit_transform(FRAME), 1e-6)
    assert_close(H, gpunmf.load("out/model.npz").components_, 1e-14)
    assert (list(W.index), list(W.columns), list(H.columns)) == (
        list(FRAME.index),
        list(H.index),
        list(FRAME),
    )
    assert (tmp_path / "out/summary.png").read_bytes().startswith(b"\x89PNG")
    FRAME.iloc[:5, ::-1].to_csv("new.csv")
    run("transform out/model.npz new.csv -o new")
    assert_close(table("new/W.csv"), W[:5], 1e-3)
    FRAME.rename(columns={"gene3": "other"}).to_csv("new.csv")
    assert "'gene3'" in run("transform out/model.npz new.csv -o other", 1)


def test_flags_reach_the_model(run):
    out = run(
        "fit data.csv -k 2 -o out --transpose --solver mu --loss kullback-leibler --seed 3 "
        "--restarts 2 --device cpu --checkpoint c.npz --no-figure"
    )
    model = gpunmf.load("out/model.npz")
    assert "Samples are the file's columns (8)" in out
    assert (model.solver, model.random_state, model.n_init, model.n_features_in_) == (
        "mu",
        3,
        2,
        20,
    )
    assert "another fit" in run("fit data.csv -k 2 -o again --checkpoint c.npz", 1)


def test_nothing_is_overwritten_unless_asked(run, tmp_path):
    (tmp_path / "H.csv").write_text("mine")
    assert "--force" in run("fit data.csv -k 2 -o .", 1)
    assert ((tmp_path / "H.csv").read_text(), (tmp_path / "W.csv").exists()) == ("mine", False)
    run("fit data.csv -k 2 -o . --force --no-figure")
    assert table("H.csv").shape == (2, 8)


def test_cluster_and_rank(run):
    assert "--affinity adjacency" in run("cluster graph.txt -k 2 -o out")
    labels = table("out/labels.csv")["cluster"]
    assert list(labels.index) == list(range(0, 110, 10))
    assert list(labels == labels[0]) == [True] * 5 + [False] * 6
    assert "--affinity nearest_neighbors" in run("cluster data.csv -k 2 -o points --no-figure")
    assert "cannot place new samples" in run("transform out/model.npz data.csv -o new", 1)
    assert "Best rank: 2" in run("rank data.csv --ranks 1:3 -o ranks")
    assert list(table("ranks/ranks.csv").index) == [1, 2, 3]


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("fit missing.csv -k 2 -o out", 1, "does not exist"),
        ("fit data.csv -k 0 -o out", 2, "positive whole number"),
        ("fit data.csv -k 2 -o data.csv", 1, "another folder"),
        ("fit data.csv -k 2 -o out --solver best", 1, "'hals'"),
        ("fit data.csv -k 2 -o out --device tpu", 1, "Use 'cpu'"),
        ("fit gaps.csv -k 2 -o out", 1, "--missing nan"),
        ("fit scaled.h5ad -k 2 -o out", 1, "--key raw"),
        ("fit data.csv -k 2 -o out --prepare log", 2, "log1p"),
        ("fit data.csv -k 2 -o out --consensus --alpha-volume 1", 1, "--restarts"),
        ("rank data.csv --ranks 5:2", 2, "FIRST:LAST"),
        ("transform data.csv data.csv -o out", 1, "not a gpunmf model"),
    ],
)
def test_errors_are_one_line_and_write_nothing(run, tmp_path, line, status, cause):
    FRAME.mask(FRAME > 1).to_csv("gaps.csv")
    write_scaled_h5ad("scaled.h5ad")
    assert cause in run(line, status)
    assert not (tmp_path / "out").exists()


def test_names_stay_text(run):
    names = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "a;=B1", r"$\frac{$", "-5", "ζήτα"]
    FRAME.set_axis(names, axis=1).rename(index={"cell0": "=A1"}).to_csv("data.csv")
    run("fit data.csv -k 2 -o out")
    with open("out/H.csv", encoding="utf-8") as file:
        assert next(csv.reader(file))[1:] == [
            "'=1+1",
            "'+cmd",
            "'-2+3",
            "'@SUM(A1)",
            "a;'=B1",
            *names[5:],
        ]
    assert table("out/W.csv").index[0] == "'=A1"
    assert "'=1+1" in set(table("out/components.csv").iloc[0])
    assert list(gpunmf.load("out/model.npz").feature_names_in_) == names


def test_progress_shows_only_on_a_terminal(run, monkeypatch, capsys):
    main(["fit", "data.csv", "-k", "2", "-o", "quiet", "--no-figure"])
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    main(["fit", "data.csv", "-k", "2", "-o", "shown", "--no-figure"])
    assert "200/200" in capsys.readouterr().err


@pytest.mark.slow
def test_under_mpiexec(run, tmp_path):
    run("fit data.csv -k 2 -o alone --no-figure")
    for command, file in (("fit", "data.csv"), ("cluster", "graph.txt")):
        done = mpiexec(
            2, "-m", "gpunmf", command, tmp_path / file, "-k", 2, "-o", tmp_path / command, "--mpi"
        )
        assert (done.returncode, done.stdout.count("Read")) == (0, 1), done.stderr
    assert_close(table("fit/W.csv"), table("alone/W.csv"), 1e-5)
    assert len(table("cluster/labels.csv")) == 11
    again = mpiexec(
        2, "-m", "gpunmf", "fit", tmp_path / "data.csv", "-k", 2, "-o", tmp_path / "fit"
    )
    assert (again.returncode, again.stderr.count("--force")) == (1, 1)


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gpunmf", "--help"],
        capture_output=True,
        text=True,
    )
    assert "transform" in done.stdout
    assert "numpy" not in done.stderr


def test_force_removes_what_described_the_replaced_model(run):
    run("fit data.csv -k 2 -o out --no-figure")
    Path("out/notes.csv").write_text("mine")
    run("transform out/model.npz data.csv -o out --force")
    assert Path("out/H.csv").exists()
    run("cluster out/H.csv -k 1 -o out --force --no-figure")
    written = {"W.csv", "labels.csv", "model.npz", "report.html", "run.json"}
    assert set(os.listdir("out")) == written | {"H.csv", "notes.csv"}
    run("cluster graph.txt -k 2 -o out --force --no-figure")
    assert not Path("out/H.csv").exists()
    run("fit data.csv -k 2 -o out --force --no-figure")
    assert not Path("out/labels.csv").exists()


def test_components_with_escaped_names_serve_as_a_catalogue(run):
    FRAME.set_axis(["=a", "+b", "-c", "@d", "e;=f", "'=g", "'h", "-1"], axis=1).to_csv("odd.csv")
    run("fit odd.csv -k 2 -o first --no-figure")
    assert "'=a" in Path("first/H.csv").read_text()
    run("fit odd.csv --known first/H.csv --compare first/H.csv -o second --no-figure")
    assert_close(table("second/W.csv"), table("first/W.csv"), 1e-4)


def test_a_graph_whose_weights_are_all_zero_is_refused(run):
    Path("zero.csv").write_text("source,target,weight\na,b,0\nb,c,0\nc,a,0\n")
    assert "--drop" in run("cluster zero.csv -k 2 -o out", 1)
    run("cluster zero.csv -k 1 -o out --drop weight --no-figure")
