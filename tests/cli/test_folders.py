"""An output folder records its run, and `--force` leaves nothing of an earlier one."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpunmf
from tests.problems import FRAME
from tests.report.pages import Page

ACCOUNT = {"report.html", "run.json"}
RUNS = {
    "fit data.csv -k 2": {"W.csv", "H.csv", "components.csv", "model.npz"},
    "cluster graph.txt -k 2": {"W.csv", "labels.csv", "model.npz"},
    "rank data.csv --ranks 1:3": {"ranks.csv"},
    "transform model/model.npz data.csv": {"W.csv"},
    "programs counts.csv -k 2 --restarts 3": {
        *("usages.csv", "spectra.csv", "scores.csv", "top_genes.csv", "ranks.csv"),
        *("programs.csv", "reference.npz"),
    },
}


def record(path="out/run.json"):
    return json.loads(Path(path).read_text())


def test_the_record_of_a_run(run):
    FRAME.mask(0.99 * FRAME.max().max() < FRAME).to_csv("data.csv")
    line = "fit data.csv -k 2 -o out --missing nan --max-iter 2 --no-figure"
    said = run(line)
    found = record()
    assert (found["command"], found["version"]) == (f"gpunmf {line}", gpunmf.__version__)
    assert (found["input"]["file"], found["input"]["shape"]) == ("data.csv", [20, 8])
    assert {"k": 2, "max_iter": 2, "tol": 1e-4}.items() <= found["options"].items()
    assert found["error"] == gpunmf.load("out/model.npz").reconstruction_err_
    [warning] = found["warnings"]
    assert f"warning: {warning}" in said
    assert "NaN" not in Path("out/run.json").read_text()


@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize("first", RUNS)
@pytest.mark.slow
def test_force_leaves_only_the_new_run_and_the_users_files(run, first, recorded):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(1, 9, (2, 30))[rng.integers(2, size=80)] + 1)
    pd.DataFrame(counts).add_prefix("gene").add_prefix("cell", axis=0).to_csv("counts.csv")
    run("fit data.csv -k 2 -o model --no-figure")
    for number, second in enumerate(RUNS):
        out = Path(f"out{number}")
        run(f"{first} -o {out} --no-figure")
        assert set(os.listdir(out)) == RUNS[first] | ACCOUNT
        for name in () if recorded else (*ACCOUNT, "programs.csv", "reference.npz"):
            (out / name).unlink(missing_ok=True)  # as an earlier release left it
        (out / "notes.csv").write_text("mine")
        run(f"{second} -o {out} --no-figure --force")
        assert set(os.listdir(out)) == RUNS[second] | ACCOUNT | {"notes.csv"}


def test_runs_that_share_a_folder_number_their_reports(run):
    run("rank data.csv --ranks 1:3 -o out --no-figure")
    run("fit data.csv -k 2 -o out --no-figure")
    commands = [record(f"out/{name}")["command"].split()[1] for name in ("run.json", "run-2.json")]
    assert commands == ["rank", "fit"]
    run("cluster graph.txt -k 2 -o out --no-figure --force")
    assert set(os.listdir("out")) == RUNS["cluster graph.txt -k 2"] | ACCOUNT


def test_force_spares_what_gpunmf_did_not_write(run):
    run("fit data.csv -k 2 -o out --no-figure")
    Path("out/labels.csv").write_text("mine")
    Path("out/run.json").write_text(json.dumps(record() | {"files": ["../data.csv"]}))
    run("fit data.csv -k 2 -o out --no-figure --force")
    assert Path("data.csv").exists()
    assert Path("out/labels.csv").read_text() == "mine"
    assert Path("out/report-2.html").exists()


def test_a_report_needs_no_matplotlib(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    run("fit data.csv -k 2 -o out --no-figure")
    run("transform out data.csv -o again")
    page = Page("again/report.html")
    assert "Matplotlib is not installed" in page.text
    assert len(page.column(0, "Share")) == 2
