"""`batch_key`, against planted batches and against the method written out densely."""

import tracemalloc

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

import gpunmf
from benchmarks.batches import mixing, planted, separation
from benchmarks.launch import mpiexec
from gpunmf import _backends
from gpunmf._engine.finishing import refitted_beside_offsets
from gpunmf._engine.loop import Controls
from gpunmf._engine.restarts import run_from
from gpunmf._engine.starts.offset import OffsetCompression
from gpunmf._engine.starts.random import random_start
from gpunmf._operands.comm import Comm
from gpunmf._operands.resident import Sparse
from gpunmf._programs import genes
from gpunmf._programs.batches import Batches, summed
from gpunmf._programs.refit import refit
from gpunmf.solvers._offsets import Offsets
from gpunmf.solvers._problems import Problem
from tests.problems import assert_close, table
from tests.programs.cells import usages_of

SMALL = planted(150, 100, batches=3, types=3)
JOB = {"k": 3, "batch_key": "batch"}
SHORT = JOB | {"n_init": 2, "tol": 0, "max_iter": 8}


@pytest.mark.parametrize("compress", [True, False])
@pytest.mark.parametrize(("gain", "mixed"), [(0.25, 0.85), (0, 0.92)])
def test_types_separate_and_batches_mix(monkeypatch, gain, mixed, compress):
    warmed, calls = OffsetCompression.warmed, []
    monkeypatch.setattr(OffsetCompression, "warmed", lambda *a: calls.append(a) or warmed(*a))
    adata = planted(gain=gain)
    gpunmf.gene_programs(adata, 6, n_init=8, batch_key="batch", compress=compress)
    assert bool(calls) == compress
    assert separation(adata) > 0.98
    assert mixing(adata) > mixed
    kept = adata.uns["nmf"]
    usages = pd.DataFrame(adata.obsm["X_nmf"], adata.obs_names)
    means = usages.groupby(adata.obs["batch"], observed=True).mean()
    assert_close(kept["batch_usage"], means.loc[kept["batches"]], 1e-5)
    assert list(kept["n_cells"]) == list(usages.idxmax(axis=1).value_counts().sort_index())


def test_the_restarts_and_the_refit_reach_the_optimum():
    X = SMALL.X.toarray().astype(float)
    D = pd.get_dummies(SMALL.obs["batch"]).to_numpy() * X.sum(axis=1, keepdims=True)
    D /= np.linalg.norm(D, axis=0)
    M = D.T @ X
    with (ops := _backends.select("cpu")).session():
        on_ops = [Sparse(ops, ops.as_csr(sp.csr_array(each))) for each in (X, D)]
        offsets = Offsets(on_ops[1], M.T[None].copy(), (M**2).sum())
        problem = Problem(on_ops[0], offsets=offsets)
        limits = Controls(5000, 1e-13)
        run = run_from(problem, gpunmf.solvers.HALS(), random_start(problem.X, 3, 0), limits)
        again = refitted_beside_offsets(problem, run.result.H, limits)
    W, H = run.result.W[0], run.result.H[0].T
    V = np.array([nnls(D, gene)[0] for gene in (X - W @ H).T]).T
    rest = X - D @ V
    assert run.objectives[-1] == pytest.approx(((rest - W @ H) ** 2).sum() / 2, rel=1e-7)
    assert again.loss == pytest.approx(run.objectives[-1], rel=1e-5)
    assert_close(W, np.array([nnls(H.T, cell)[0] for cell in rest]), 1e-3)
    assert_close(H.T, np.array([nnls(W, gene)[0] for gene in rest.T]), 1e-3)


def test_the_last_refits_are_the_methods():
    C = SMALL.X.toarray().astype(float)
    C = C[:, C.std(axis=0) > 0]
    T = 1e6 * C / C.sum(axis=1, keepdims=True)
    kept = np.arange(0, C.shape[1], 2)
    U = gpunmf.NMF(3, normalize="sum", random_state=0).fit_transform(C[:, kept])
    X = sp.csr_array(C)
    with (ops := _backends.select("cpu")).session():
        found = genes.survey(ops, X, Comm())
        batches = Batches.of("batch", SMALL.obs["batch"])
        _, effects = summed(batches, X[:, kept], found.per_million, np.ones(len(kept)))
        got = refit(ops, X, found, kept, U, Comm(), effects=effects)

    Z = pd.get_dummies(SMALL.obs["batch"]).to_numpy(float)[:, 1:]
    Z -= Z.mean(axis=0)

    def rest(A):
        return A - Z @ np.linalg.lstsq(Z, A)[0]

    U = U[:, got.order]
    shares = U / U.sum(axis=1, keepdims=True)
    spectra = np.array([nnls(rest(shares), gene)[0] for gene in T.T]).T
    corrected = rest(T - shares @ spectra) + shares @ spectra
    basis = (spectra / T.std(0))[:, kept].T
    final = np.array([nnls(basis, cell)[0] for cell in (corrected / T.std(0))[:, kept]])
    assert_close(got.spectra, spectra, 1e-5)
    assert_close(got.scores, np.linalg.lstsq(rest(U), (T - T.mean(0)) / T.std(0))[0], 1e-5)
    assert_close(got.usages, final / final.sum(axis=1, keepdims=True), 1e-5)


def test_programmes_of_one_batch_are_reported():
    adata = planted(300, 100, batches=3, types=3, gain=1.5)
    with pytest.warns(UserWarning, match=r"wholly in one batch.*pass batch_key='batch'"):
        usages_of(adata, 3)
    adata = planted(300, 100, batches=3, types=3, gain=0)
    adata.obs.loc[adata.obs["label"] == 1, "batch"] = "b0"
    with pytest.warns(UserWarning, match=r"program_\d in 'b0'\. They may be cell types"):
        usages_of(adata, **JOB)


def test_one_batch_is_as_none_and_empty_cells_change_nothing():
    adata = SMALL.copy()
    adata.obs["batch"] = "all"
    np.testing.assert_array_equal(usages_of(adata, **JOB), usages_of(adata.copy(), 3))
    empty = anndata.AnnData(sp.csr_matrix((2, 100), dtype="f"), var=SMALL.var)
    empty.obs["batch"] = ["b0", "empty"]
    with pytest.warns(UserWarning, match=r"2 cell\(s\) are empty"):
        found = usages_of(anndata.concat([SMALL, empty]), **JOB)
    assert_close(found, np.pad(usages_of(SMALL.copy(), **JOB), ((0, 2), (0, 0))), 0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"batch_key": "lane"}, r"no column of obs\. Use one of \['batch'"),
        ({"batch_key": "gaps"}, r"1 cell\(s\) have no value"),
        ({"batch_key": "depth"}, "does not name batches"),
        ({"beta_loss": "kullback-leibler"}, "Use beta_loss='frobenius'"),
        ({"solver": "mu"}, "does not support batch_key. Use solver='hals'"),
    ],
)
def test_what_cannot_work_is_refused(options, cause):
    adata = SMALL.copy()
    adata.obs["gaps"] = [None, *adata.obs["batch"][1:]]
    adata.obs["depth"] = np.arange(150.0)
    with pytest.raises(ValueError, match=cause):
        usages_of(adata, **JOB | options)


def test_counts_on_disk_give_the_same(tmp_path, monkeypatch):
    (adata := planted(1200, 800)).write_h5ad(tmp_path / "x.h5ad")
    job = {"k": 6, "batch_key": "batch", "n_genes": 700}
    monkeypatch.setattr("gpunmf._programs.job.MOST_HELD_BYTES", 0)
    backed = anndata.read_h5ad(tmp_path / "x.h5ad", "r")
    assert_close(usages_of(backed, **job), usages_of(adata, **job), 0.01)


def test_the_gpu_gives_the_same(machine, monkeypatch):
    expected = usages_of(adata := SMALL.copy(), **SHORT)
    assert_close(usages_of(SMALL.copy(), device="cuda", **SHORT), expected, 5e-3)
    assert machine.launches("sweep") >= 16
    gpunmf.project_programs(adata, adata, device="cuda")
    assert_close(adata.obsm["X_nmf"], expected, 1e-4)
    monkeypatch.setattr("gpunmf._engine.starts.compressed.pays", lambda *_: True)
    job = JOB | {"n_init": 3, "tol": 0.01}
    assert_close(usages_of(adata, device="cuda", **job), usages_of(SMALL.copy(), **job), 0.02)


def test_a_checkpoint_is_not_taken_for_that_of_other_batches(tmp_path):
    (other := SMALL.copy()).obs["batch"] = np.arange(150) % 3
    usages_of(other, checkpoint=tmp_path, **JOB)
    found = usages_of(SMALL.copy(), checkpoint=tmp_path, **JOB)
    np.testing.assert_array_equal(found, usages_of(SMALL.copy(), **JOB))


@pytest.mark.filterwarnings("ignore:Some programmes")
def test_memory_does_not_grow_with_cells_times_batches():
    adata = planted(12_000, 50, batches=2000, types=3)
    usages_of(SMALL.copy(), **SHORT)
    tracemalloc.start()
    usages_of(adata, **SHORT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12_000 * 2000 * 4 / 2


LINE = "programs {0}/x.h5ad -k 3 --genes 70 --restarts 4 --no-figure --batch-key {1} -o {0}/"


def test_the_command_takes_a_column_or_a_table(run, tmp_path):
    SMALL.copy().write_h5ad("x.h5ad")
    SMALL.obs[::-1].to_csv("cells.csv")
    SMALL.obs["batch"].to_csv("bare.tsv", sep="\t", header=False)
    expected = usages_of(adata := SMALL.copy(), **JOB)
    for key in ("batch", "cells.csv", "bare.tsv"):
        run(LINE.format(tmp_path, key) + "out --force")
        assert_close(table("out/usages.csv"), expected, 1e-4)
    usage = table("out/programs.csv").filter(like="usage_in_")
    assert_close(usage.T, adata.uns["nmf"]["batch_usage"], 1e-4)
    run("transform out x.h5ad -o again")
    assert_close(table("again/usages.csv"), expected, 1e-4)
    SMALL.obs[1:].to_csv("cells.csv")
    assert "no batch for 1 cells, such as 'c0'" in run(LINE.format(tmp_path, "cells.csv") + "o", 1)


@pytest.mark.slow
def test_mpi_ranks_give_the_same(run, tmp_path):
    planted(1200, 800).write_h5ad("x.h5ad")
    line = LINE.format(tmp_path, "batch").replace("-k 3 --genes 70", "-k 6 --genes 700")
    with threadpool_limits(1):
        run(line + "alone")
    again = f"transform {tmp_path}/shared {tmp_path}/x.h5ad -o {tmp_path}/again"
    for command, name in ((line + "shared", "shared"), (again, "again")):
        done = mpiexec(2, "-m", "gpunmf", *command.split())
        assert done.returncode == 0, done.stderr
        assert_close(table(f"{name}/usages.csv"), table("alone/usages.csv"), 1e-3)
