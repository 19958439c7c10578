"""Memory maps."""

import subprocess
import sys

import numpy as np
import pytest

from gpunmf._operands.streamed import Streamed
from tests.problems import (
    NMF_SOLVERS,
    assert_close,
    factorize,
    uniform,
)

U = uniform()


@pytest.fixture
def mapped(tmp_path, monkeypatch):
    monkeypatch.setattr("gpunmf._operands.streamed.BLOCK_BYTES", 7 * U[0].nbytes)
    np.save(tmp_path / "X.npy", U)
    return np.load(tmp_path / "X.npy", mmap_mode="r")


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": s} for s in NMF_SOLVERS),
        {"beta_loss": 1},
        {"beta_loss": 0.5},
        {"n_init": 3, "alpha_W": 0.01},
    ],
    ids=str,
)
def test_a_memory_map_gives_the_in_memory_result(mapped, options):
    (W, H, model), expected = factorize(mapped, **options), factorize(U, **options)
    assert_close(W, expected[0], 1e-8)
    assert_close(H, expected[1], 1e-8)
    assert_close(model.transform(mapped), expected[2].transform(U), 1e-6)


@pytest.mark.parametrize(
    "options",
    [*({"solver": s} for s in ("hals", "cd", "mu", "nenmf", "inom", "parinom")), {"beta_loss": 1}],
    ids=str,
)
def test_an_iteration_is_one_pass(mapped, monkeypatch, options):
    reads, seen, read = [], [], Streamed.row_block
    monkeypatch.setattr(Streamed, "row_block", lambda *args: reads.append(args[1:]) or read(*args))
    factorize(mapped, callback=lambda _: seen.append(len(reads)), **options)
    assert set(np.diff(seen)) == {5}
    assert reads[-5:] == [(0, 7), (7, 14), (14, 21), (21, 28), (28, 30)]


CAPPED = """
import resource, sys, numpy as np, gpunmf
gpunmf.NMF(2, max_iter=2, tol=0).fit(np.random.rand(9, 9).astype("f4"))
used = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmData" in line)
cap = 1024 * used + 60_000_000
X = np.lib.format.open_memmap(sys.argv[1], "w+", "f4", (4 * cap // (4 * 8000) + 1, 8000))
X[::50] = np.random.default_rng(0).random(8000)
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
model = gpunmf.NMF(1, max_iter=2, tol=0, init="random").fit(np.load(sys.argv[1], mmap_mode="r"))
print(X.nbytes / cap, np.corrcoef(model.components_[0], X[0])[0, 1])
"""


@pytest.mark.slow
def test_a_map_four_times_the_memory_cap(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, tmp_path / "X.npy"], capture_output=True, text=True
    )
    (tmp_path / "X.npy").unlink()
    assert done.returncode == 0, done.stderr
    ratio, correlation = map(float, done.stdout.split())
    assert (ratio >= 4, correlation > 0.9999) == (True, True)
