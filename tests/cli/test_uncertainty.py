"""`--uncertainty`, and `--weights` that are given uncertainties by mistake."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.launch import mpiexec
from tests.problems import table

N, M, K = 60, 9, 2
FIT = "fit site.csv -k 2 --restarts 3 --no-figure -o out"


@pytest.fixture
def site(run):
    """Species in very different units, with their uncertainties in another order."""
    rng = np.random.default_rng(0)
    clean = rng.gamma(1, 1, (N, K)) @ (rng.random((K, M)) * np.logspace(2, -3, M))
    sigma = pd.DataFrame(0.1 * clean).add_prefix("ion").add_prefix("day", axis=0)
    X = clean + sigma * rng.normal(size=(N, M))
    X.to_csv("site.csv")
    sigma.iloc[::-1, ::-1].assign(other=1).to_csv("sigma.csv")
    return X, sigma


def printed_Q(said):
    return [(float(Q), int(n)) for Q, n in re.findall(r"Q = (\S+), where (\d+) is expected", said)]


@pytest.mark.parametrize("more", ["", "--consensus"])
def test_Q_is_printed_beside_its_expected_value_and_transform_gives_it_again(run, site, more):
    X, sigma = site
    [(Q, expected)] = printed_Q(run(f"{FIT} --uncertainty sigma.csv {more}"))
    residuals = (X - table("out/W.csv") @ table("out/H.csv")) / sigma
    assert pytest.approx((residuals**2).sum().sum(), abs=0.06) == Q
    assert expected == N * M - K * (N + M)
    assert 0.8 < Q / expected < 1.2
    assert json.loads(Path("out/run.json").read_text())["Q"] == pytest.approx(Q, abs=0.06)
    again = run("transform out site.csv --uncertainty sigma.csv -o again --no-figure")
    assert printed_Q(again) == [(pytest.approx(Q, rel=1e-3), N * M - K * N)]


def test_rank_takes_uncertainties(run, site):
    line = "rank site.csv --ranks 1:3 --uncertainty sigma.csv"
    assert "Best rank: 2" in run(line)
    (_, _), (Q, expected), _ = printed_Q(run(f"{line} --method stability --restarts 3"))
    assert 0.8 < Q / expected < 1.2


def test_the_file_is_read_like_the_data(run, site):
    X, sigma = site
    [plain] = printed_Q(run(f"{FIT} --uncertainty sigma.csv"))
    for frame, name in ((X, "site.csv"), (sigma, "sigma.csv")):
        frame.assign(well=range(N)).to_csv(name, index=False, sep=";", decimal=",")
    assert printed_Q(run(f"{FIT} --uncertainty sigma.csv --row-names well --force")) == [plain]


@pytest.mark.parametrize("value", [0, -1, np.nan])
def test_an_unusable_uncertainty_is_named_unless_its_entry_is_unknown(run, site, value):
    X, sigma = site
    sigma.loc["day3", "ion4"] = value
    sigma.to_csv("sigma.csv")
    assert "sample 'day3' and the feature 'ion4'" in run(f"{FIT} --uncertainty sigma.csv", 1)
    X.loc["day3", "ion4"] = np.nan
    X.to_csv("site.csv")
    [(_, expected)] = printed_Q(run(f"{FIT} --uncertainty sigma.csv --missing nan"))
    assert expected == N * M - 1 - K * (N + M)


def test_an_infinite_uncertainty_leaves_its_entry_out(run, site):
    X, sigma = site
    X.loc["day3", "ion4"] = 5
    sigma.loc["day3", "ion4"] = np.inf
    X.to_csv("site.csv")
    sigma.to_csv("sigma.csv")
    [(Q, expected)] = printed_Q(run(f"{FIT} --uncertainty sigma.csv"))
    assert 1.2 * expected > Q


@pytest.mark.parametrize(
    ("flags", "status", "cause"),
    [
        ("--prepare unit-variance", 1, "in the file's units"),
        ("--loss kullback-leibler", 1, "for least squares"),
        ("--weights sigma.csv", 2, "not allowed with"),
    ],
)
def test_what_does_not_go_with_uncertainties(run, site, flags, status, cause):
    assert cause in run(f"{FIT} --uncertainty sigma.csv {flags}", status)


def test_weights_say_what_they_are_and_notice_uncertainties(run, site):
    assert "pass the file as --uncertainty" in run(f"{FIT} --weights sigma.csv")
    (site[1] ** -2).to_csv("weights.csv")
    said = run(f"{FIT} --weights weights.csv --force")
    assert "as weights: the larger" in said
    assert "warning" not in said


@pytest.mark.slow
def test_two_ranks_give_the_same_Q(run, site, tmp_path):
    [(Q, expected)] = printed_Q(run(f"{FIT} --uncertainty sigma.csv"))
    files = [tmp_path / "site.csv", "--uncertainty", tmp_path / "sigma.csv", "-o", tmp_path / "two"]
    done = mpiexec(2, "-m", "gpunmf", "fit", *files, "-k", 2, "--restarts", 3, "--no-figure")
    assert printed_Q(done.stdout) == [(pytest.approx(Q, rel=1e-3), expected)], done.stderr
