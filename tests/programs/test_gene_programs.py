"""Gene programmes, against planted ones and against the method written out densely."""

import json
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

import gpunmf
from benchmarks.launch import mpiexec
from gpunmf import _backends
from gpunmf._fit import many_restarts
from gpunmf._operands.comm import Comm
from gpunmf._operands.on_disk import OnDisk
from gpunmf._programs import genes
from gpunmf._programs.refit import refit
from tests.problems import assert_close, planted_cells, table
from tests.programs.cells import COUNTS, annotated, usages_of


@pytest.mark.parametrize("seed", range(3))
def test_planted_programmes_and_their_number_are_found(tmp_path, seed):
    X, programs, usages = planted_cells(seed=seed)
    gpunmf.gene_programs(adata := annotated(X), range(3, 6), n_genes=150, n_init=8, max_iter=2000)
    adata.write_h5ad(tmp_path / "x.h5ad")
    adata = anndata.read_h5ad(tmp_path / "x.h5ad")
    assert (adata.uns["nmf"]["n_components"], adata.var["nmf_selected"].sum()) == (4, 150)
    agreement = np.corrcoef(usages.T, adata.obsm["X_nmf"].T)[:4, 4:]
    assert agreement.max(axis=1).min() > 0.95
    for planted, found in enumerate(agreement.argmax(axis=1)):
        assert np.corrcoef(programs[planted], adata.varm["nmf_spectra"][:, found])[0, 1] > 0.95
        markers = {f"g{j}" for j in range(20 * planted, 20 * planted + 20)}
        assert len(markers & set(adata.uns["nmf"]["top_genes"][found][:20])) >= 19


def test_each_step_is_the_methods():
    C = COUNTS.toarray().astype(float)
    T = 1e6 * C / C.sum(axis=1, keepdims=True)
    mean, fano = T.mean(axis=0), T.var(axis=0) / T.mean(axis=0)
    a = (T.std(axis=0) / mean)[np.argsort(mean)[-20:]].min()
    inside = [(np.quantile(v, 0.1) < v) & (v < np.quantile(v, 0.9)) for v in (mean, fano)]
    kept = np.sort(np.argsort(fano / (a**2 * mean + np.median(fano[inside[0] & inside[1]])))[-70:])
    found = genes.survey(_backends.select("cpu"), COUNTS, Comm())
    np.testing.assert_array_equal(genes.overdispersed(found, 70), kept)

    U = gpunmf.NMF(4, normalize="sum", random_state=0).fit_transform(C[:, kept] / C[:, kept].std(0))
    with (ops := _backends.select("cpu")).session():
        got = refit(ops, COUNTS, found, kept, U, Comm())
    U = U[:, np.argsort(-(U / U.sum(axis=1, keepdims=True)).sum(axis=0))]
    spectra = np.array([nnls(U / U.sum(axis=1, keepdims=True), gene)[0] for gene in T.T]).T
    final = np.array(
        [nnls((spectra / T.std(0))[:, kept].T, cell)[0] for cell in (T / T.std(0))[:, kept]]
    )
    assert_close(got.spectra, spectra, 1e-3)
    assert_close(got.scores, np.linalg.lstsq(U, (T - mean) / T.std(axis=0))[0], 1e-6)
    assert_close(got.usages, final / final.sum(axis=1, keepdims=True), 1e-3)


def test_dense_layered_and_backed_counts_give_one_result(tmp_path, monkeypatch):
    expected = usages_of(annotated())
    assert_close(usages_of(annotated(COUNTS.toarray())), expected, 1e-4)
    logged = annotated(COUNTS.log1p())
    logged.layers["counts"] = COUNTS.tocsc()
    assert_close(usages_of(logged, layer="counts"), expected, 1e-4)
    annotated().write_h5ad(tmp_path / "x.h5ad")
    assert_close(usages_of(anndata.read_h5ad(tmp_path / "x.h5ad", "r")), expected, 1e-3)
    monkeypatch.setattr("gpunmf._programs.job.free_memory", lambda: 0)
    assert_close(
        usages_of(anndata.read_h5ad(tmp_path / "x.h5ad", "r"), n_init=2, tol=0, max_iter=9),
        usages_of(annotated(), n_init=2, tol=0, max_iter=9),
        1e-3,
    )


@pytest.mark.parametrize("loss", ["frobenius", "kullback-leibler"])
def test_an_atlas_is_read_a_few_times_and_begun_on_a_sample(tmp_path, monkeypatch, loss):
    X, _, usages = planted_cells(seed=0)
    annotated(X).write_h5ad(tmp_path / "x.h5ad")
    monkeypatch.setattr("gpunmf._programs.job.MOST_HELD_BYTES", 0)
    monkeypatch.setattr("gpunmf._engine.starts.sampled.LEAST_ROWS", X.shape[0] // 4)
    load, rows_read = OnDisk.load, []
    monkeypatch.setattr(OnDisk, "load", lambda self: rows_read.append(len(self.rows)) or load(self))
    backed = anndata.read_h5ad(tmp_path / "x.h5ad", "r")
    found = usages_of(backed, n_genes=150, beta_loss=loss, tol=1e-3)
    assert np.corrcoef(usages.T, found.T)[:4, 4:].max(axis=1).min() > 0.9
    assert 4 < sum(rows_read) / X.shape[0] < 5


@pytest.mark.parametrize("layer", [None, "raw"])
def test_a_backed_file_that_was_closed_is_opened_again(tmp_path, layer):
    adata = annotated()
    adata.raw = adata
    adata.write_h5ad(tmp_path / "x.h5ad")
    backed = anndata.read_h5ad(tmp_path / "x.h5ad", "r")
    expected = usages_of(backed, layer=layer)
    backed.file.close()
    np.testing.assert_array_equal(usages_of(backed, layer=layer), expected)
    backed.file.close()
    gpunmf.project_programs(backed, backed, layer=layer, key_added="again")
    assert_close(np.asarray(backed.obsm["X_again"]), expected, 1e-4)


def test_counts_that_are_on_the_gpu_are_factorized_there(machine):
    import cupyx.scipy.sparse

    short = {"k": 2, "n_init": 2, "tol": 0, "max_iter": 8}
    adata = annotated(cupyx.scipy.sparse.csr_matrix(COUNTS.astype(np.float32)))
    assert_close(usages_of(adata, **short), usages_of(annotated(), **short), 5e-3)
    assert machine.launches("sweep") >= 16


def test_what_is_not_counts_names_the_layer():
    adata = annotated(COUNTS.log1p())
    adata.layers["umi"] = COUNTS
    with pytest.warns(UserWarning, match=r"logged\. Pass layer='umi'"):
        usages_of(adata, 3)
    adata = annotated()
    adata.raw = adata
    adata = adata[:, :90].copy()
    adata.X = adata.X.toarray() - 2.5
    with pytest.raises(ValueError, match=r"scaled.*layer='raw'"):
        usages_of(adata)
    assert_close(usages_of(adata, layer="raw"), usages_of(annotated(), exclude="g9?"), 1e-4)
    for options, cause in (
        ({"layer": "x"}, "no layer 'x'"),
        ({"k": 200, "layer": "raw"}, "too many"),
        ({"k": 0}, "positive"),
    ):
        with pytest.raises(ValueError, match=cause):
            usages_of(adata, **options)


def test_empty_cells_constant_genes_and_repeated_names_are_reported():
    X = np.pad(COUNTS.toarray(), (0, 2))
    X[:-2, -1] = 1
    with pytest.warns(UserWarning) as caught:
        adata = anndata.AnnData(X, var=pd.DataFrame(index=["g0", *(f"g{j}" for j in range(101))]))
        usages = usages_of(adata, min_cells=0)
    said = " ".join(str(warning.message) for warning in caught)
    assert all(part in said for part in ("2 cell(s)", "2 gene(s)", "such as 'g0'"))
    assert_close(usages.sum(axis=1), np.r_[np.ones(120), 0, 0], 1e-5)
    assert not adata.var["nmf_selected"].iloc[-2:].any()
    assert np.isfinite(adata.varm["nmf_scores"]).all()


def test_one_bar_covers_the_job(capsys):
    with pytest.warns(UserWarning, match="kept, 4, is the largest that was tried"):
        usages_of(annotated(), [3, 4], verbose=1)
    shown = capsys.readouterr().err
    assert ("4000/4000" in shown, shown.count("\n")) == (True, 1)


LINE = "programs {0}/x.h5ad -k 3:4 --genes 70 --restarts 4 -o {0}/"


@pytest.mark.filterwarnings("ignore:The rank that is kept")
def test_the_command_resumes_from_finished_restarts(run, tmp_path, monkeypatch):
    annotated().write_h5ad("x.h5ad")
    many, ranks = many_restarts.run_some, []

    def dying_once(problem, solver, k, *rest):
        ranks.append(k)
        if len(ranks) == 2:
            raise MemoryError
        return many(problem, solver, k, *rest)

    monkeypatch.setattr(many_restarts, "run_some", dying_once)
    run(LINE.format(tmp_path) + "out", 1)
    assert "Resuming" in run(LINE.format(tmp_path) + "out")
    assert ranks == [3, 4, 4]
    assert_close(table("out/usages.csv"), usages_of(adata := annotated(), [3, 4]), 1e-4)
    assert_close(table("out/spectra.csv").T, adata.varm["nmf_spectra"], 1e-4)
    assert list(table("out/top_genes.csv").iloc[0]) == list(table("out/scores.csv").idxmax(axis=1))
    tables = ("usages", "spectra", "scores", "top_genes", "ranks", "programs")
    others = {"reference.npz", "summary.png", "report.html", "run.json"}
    assert {path.name for path in Path("out").iterdir()} == {f"{t}.csv" for t in tables} | others


SPYING = """
import sys, h5py, gpunmf._cli.main
read, entries = h5py.Dataset.__getitem__, set()
def spy(self, key, **options):
    if self.name == "/X/data":
        entries.update(range(key.start, key.stop))
    return read(self, key, **options)
h5py.Dataset.__getitem__ = spy
status = gpunmf._cli.main.main(sys.argv[1:])
sys.exit(status or not 0.4 < len(entries) / {} < 0.6)
"""


@pytest.mark.parametrize(
    ("line", "name"), [(LINE, "usages.csv"), ("fit {0}/x.h5ad -k 4 -o {0}/", "W.csv")]
)
@pytest.mark.slow
def test_each_mpi_rank_reads_only_its_own_rows(run, tmp_path, line, name):
    annotated().write_h5ad("x.h5ad")
    line = line.format(tmp_path) + "{} --no-figure"
    with threadpool_limits(1):  # as on each rank, for the thread count decides the rounding
        run(line.format("alone"))
    done = mpiexec(2, "-c", SPYING.format(COUNTS.nnz), *line.format("shared").split())
    assert done.returncode == 0, done.stderr
    assert_close(table(f"shared/{name}"), table(f"alone/{name}"), 1e-4)
    shared, alone = (json.loads(Path(out, "run.json").read_text()) for out in ("shared", "alone"))
    assert shared["relative_error"] == pytest.approx(alone["relative_error"], 1e-4)
