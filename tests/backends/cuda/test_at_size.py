"""What would hold back a job of a million rows, counted on small ones."""

import anndata
import numba
import numpy as np
import pytest
import scipy.sparse as sp

import gpunmf
from benchmarks import gpu_jobs, gpu_report
from benchmarks.gpu_growth import counted
from gpunmf import _backends
from gpunmf._backends import checks
from gpunmf._backends.cuda import chunks, graph_ops
from gpunmf._backends.cuda.large_paths import LARGE_PATHS
from gpunmf._backends.reference import Reference
from gpunmf._engine.starts import compressed
from gpunmf._fit import many_restarts
from tests.problems import assert_close, factorize, uniform, untidy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("dtype", checks.TOLERANCE)
@pytest.mark.parametrize("name", LARGE_PATHS)
def test_the_paths_that_only_large_data_takes(cuda, name, dtype):
    ops = _backends.select(cuda)
    with ops.session():
        assert checks.difference(*LARGE_PATHS[name](ops, dtype)) < checks.TOLERANCE[dtype]


@numba.njit
def misses(indices, firsts, ends, cached_rows, warps):
    """Of a direct-mapped cache of the factor's rows, as waves of warps go through their chunks."""
    held = np.full(cached_rows, -1)
    count = 0
    for wave in range(0, len(firsts), warps):
        for done in range(0, chunks.CHUNK, 32):
            for chunk in range(wave, min(len(firsts), wave + warps)):
                for row in indices[
                    firsts[chunk] + done : min(ends[chunk], firsts[chunk] + done + 32)
                ]:
                    count += held[row % cached_rows] != row
                    held[row % cached_rows] = row
    return count


def test_the_transposed_product_reads_little_of_W_from_memory():
    """300 genes by a million cells at k = 20, with the 4 MB and 1,280 warps of a small GPU."""
    rng = np.random.default_rng(0)
    genes = [np.cumsum(rng.geometric(p, int(p * 1e6))) for p in 0.001 + rng.beta(0.5, 3, 300) * 0.9]
    indices = np.concatenate(genes)
    ends = np.cumsum([0, *map(len, genes)])
    rows, firsts, places = chunks.cut(ends, indices.take).extra.T

    def bytes_an_entry(order):
        starts = np.r_[ends[:-1], firsts[order]]
        limits = np.r_[ends[1:], ends[rows[order] + 1]]
        return 80 * misses(indices, starts, limits, (4 << 20) // 80, 1280) / len(indices)

    assert bytes_an_entry(slice(None)) <= 8 < 50 < bytes_an_entry(np.argsort(places))


def test_a_launch_of_the_neighbour_search_fills_a_gpu(machine, monkeypatch):
    ops = _backends.select("cuda")
    grids = []
    launch = ops.launch

    def noting(name, grid, *args, **constants):
        if name == "nearest":
            grids.append((grid[0], args[0].size))
            raise StopIteration
        launch(name, grid, *args, **constants)

    monkeypatch.setattr(ops, "launch", noting)
    with ops.session(), pytest.raises(StopIteration):
        ops.neighbours(ops.asarray(uniform(100_000, 2), "f4"), 20)
    assert grids == [(512, ops.block_entries)]


@pytest.mark.parametrize("count", [1, 33, 59])
def test_neighbours_with_ties_come_in_the_references_order(cuda, count):
    points = np.indices((4, 4, 4)).reshape(3, -1).T[2:-2].astype(float)
    ops = _backends.select(cuda)
    with ops.session():
        found = ops.neighbours(ops.as_csr(sp.csr_array(points)), count, tile_rows=7)
    np.testing.assert_array_equal(found.indices, Reference().neighbours(points, count).indices)


def test_a_graph_is_coloured_in_few_rounds_and_never_downloaded(machine):
    """Beyond `affinity_matrix_`, which is a result."""
    n = 1200
    band = sp.csr_array(sum(sp.eye_array(n, k=k) for k in range(-20, 21) if k), dtype="f4")
    given = _backends.select("cuda").sparse.csr_matrix(band)
    options = {
        "affinity": "adjacency",
        "init": "random",
        "max_iter": 1,
        "tol": 0,
        "random_state": 0,
    }
    model = gpunmf.SymNMF(2, **options).fit(given)
    assert machine.calls["D2H bytes"] < 40 * n < band.indices.nbytes / 3
    assert machine.launches("colour_round") <= 12 * graph_ops.ROUNDS_AT_ONCE
    expected = gpunmf.SymNMF(2, solver=gpunmf.solvers.SBSUM("colour"), **options).fit(band)
    assert_close(model.embedding_.get(), expected.embedding_, 1e-4)


@pytest.mark.parametrize("name", ["gene_programs", "ConsensusNMF"])
@pytest.mark.slow
def test_no_copy_grows_with_rows_times_restarts(machine, name):
    def more_restarts(rows):
        few, many = (counted(machine.calls, gpu_jobs.jobs(rows, 16, 2, n)[name]) for n in (2, 6))
        return [many[column] - few[column] for column in ("bytes up", "bytes down")]

    assert more_restarts(400) == pytest.approx(more_restarts(100), abs=400)


@pytest.mark.parametrize("name", ["dense", "KL", "a graph", "points"])
@pytest.mark.slow
def test_an_iteration_copies_nothing_that_grows_with_the_data(machine, name):
    def more_iterations(rows):
        few, many = (counted(machine.calls, gpu_jobs.jobs(rows, 16, n, 2)[name]) for n in (2, 4))
        return [many[column] - few[column] for column in ("bytes up", "bytes down", "waits")]

    assert more_iterations(400) == pytest.approx(more_iterations(100), abs=200)


@pytest.mark.parametrize("kind", [gpunmf.NMF, gpunmf.SymNMF])
def test_restarts_of_n_init_upload_no_start(machine, kind):
    uploaded = []
    for restarts in (2, 5):
        machine.calls.clear()
        kind(2, n_init=restarts, max_iter=1, tol=0, random_state=0, device="cuda").fit(
            uniform(500, 4)
        )
        uploaded.append(machine.uploaded)
    assert uploaded[1] - uploaded[0] < 500 * 2 * 8 / 4


@pytest.mark.parametrize("shape", [(140, 70), (200, 130)])
@pytest.mark.slow
def test_a_restart_on_the_compression_takes_few_sparse_products(machine, monkeypatch, shape):
    monkeypatch.setattr(compressed, "LEAST_WORK", 0)
    monkeypatch.setattr(compressed, "LEAST_SAVING", 0)
    X = gpu_jobs.counts(*shape)
    product = type(_backends.select("cuda")).sparse_product
    taken = []

    def counting(ops, X, F):
        taken[-1] += len(F)
        return product(ops, X, F)

    monkeypatch.setattr(type(_backends.select("cuda")), "sparse_product", counting)
    for restarts in (3, 6):
        taken.append(0)
        gpunmf.ConsensusNMF(4, n_init=restarts, random_state=0, device="cuda").fit(X)
    assert 2 <= (taken[1] - taken[0]) / 3 <= 6


@pytest.mark.slow
def test_the_peak_does_not_grow_with_the_restarts(machine, monkeypatch):
    monkeypatch.setattr(many_restarts, "LARGEST_GROUP", 2)
    few, many = (
        counted(machine.calls, gpu_jobs.jobs(1000, 8, 1, restarts)["ConsensusNMF"])["peak bytes"]
        for restarts in (4, 16)
    )
    assert many <= 1.05 * few


def test_restarts_that_would_not_fit_together_take_turns(machine):
    X = uniform(3000, 4).astype("f4")
    machine.leave_free(20 * 3000 * 2 * 4 + 200_000)
    model = gpunmf.ConsensusNMF(2, n_init=30, max_iter=1, tol=0, density_threshold=2, device="cuda")
    assert model.fit(X).components_.any()


def test_gene_programs_keeps_finished_restarts_on_each_device(device, tmp_path, monkeypatch):
    run_some = many_restarts.run_some

    def dying(problem, solver, k, starts, group, controls):
        if 36 in group:
            raise KeyboardInterrupt
        return run_some(problem, solver, k, starts, group, controls)

    monkeypatch.setattr(many_restarts, "run_some", dying)
    adata = anndata.AnnData(gpu_jobs.counts(20, 12))
    with pytest.raises(KeyboardInterrupt):
        gpunmf.gene_programs(adata, 2, n_init=40, max_iter=1, device=device, checkpoint=tmp_path)
    (saved,) = tmp_path.iterdir()
    assert len(gpunmf._archive.read(saved, "checkpoint")["restarts"]) == 20


@pytest.mark.parametrize("home", ["host", "device"])
def test_gene_programs_leaves_the_counts_to_the_gpu(machine, monkeypatch, home):
    X = untidy(gpu_jobs.counts(60, 30).toarray() * 2)
    expected = anndata.AnnData(X)
    options = {"n_init": 2, "n_genes": 10, "max_iter": 3, "tol": 0, "density_threshold": 2}
    gpunmf.gene_programs(expected, 2, **options)
    adata = anndata.AnnData(X if home == "host" else _backends.select("cuda").sparse.csr_matrix(X))
    monkeypatch.delattr("gpunmf._programs.genes.by_blocks")
    gpunmf.gene_programs(adata, 2, device="cuda", **options)
    assert_close(adata.obsm["X_nmf"], expected.obsm["X_nmf"], 1e-3)


@pytest.mark.parametrize("room", [36, 45, 53, 62, 70])
@pytest.mark.slow
def test_unsorted_indices_fit_in_any_room(machine, room):
    X = sp.csr_array(uniform(300, 100, 0.8).astype("f4"))
    backwards = sp.csr_array((X.data, X.shape[1] - 1 - X.indices, X.indptr), shape=X.shape)
    machine.leave_free(room * X.nnz)
    found = factorize(backwards, 2, 1, init="random", device="cuda")[1]
    assert_close(found, factorize(backwards, 2, 1, init="random")[1], 1e-4)


@pytest.mark.parametrize("opaque", [False, True])
def test_memory_that_another_allocator_holds_idle_is_used(machine, opaque):
    cupy = machine.cupy
    machine.leave_free(100_000_000)
    pool = cupy.cuda.MemoryPool()
    pool.malloc(94_000_000)
    with cupy.cuda.using_allocator((lambda size: pool.malloc(size)) if opaque else pool.malloc):
        assert 75_000_000 < _backends.select("cuda").free_memory() <= 100_000_000
    pool.free_all_blocks()


@pytest.mark.parametrize("limit", [300_000, 500_000, 700_000, 900_000])
@pytest.mark.parametrize("init", [None, "random"])
def test_a_limit_on_the_pool_near_the_size_of_X(machine, limit, init):
    pool = machine.cupy.get_default_memory_pool()
    pool.set_limit(size=limit + pool.total_bytes())
    try:
        found = factorize(uniform(200, 300), 2, 2, init=init, device="cuda")[1]
    finally:
        pool.set_limit(size=0)
    assert_close(found, factorize(uniform(200, 300), 2, 2, init=init)[1], 1e-6)


@pytest.mark.slow
def test_the_report_has_versions_results_and_both_timings(machine, tmp_path, monkeypatch):
    for name, value in {"ROWS": 40, "COLUMNS": 16, "ITERATIONS": 1, "RESTARTS": 2}.items():
        monkeypatch.setattr(gpu_report, name, value)
    monkeypatch.setattr(checks, "OPERATIONS", {"dot": checks.OPERATIONS["dot"]})
    (tmp_path / "tests.xml").write_text(
        '<testsuite><testcase name="a"/><testcase classname="c" name="b">'
        '<failure message="off by one"/></testcase></testsuite>'
    )
    gpu_report.write(tmp_path / "tests.xml", tmp_path / "report.md")
    text = (tmp_path / "report.md").read_text()
    for part in (
        "cupy-cuda13x: 14",
        "transposing by blocks",
        "All kernels agree",
        "1 of 2 passed",
        "c.b: off by one",
    ):
        assert part in text
    timings = [line.split("|")[2:4] for line in text.split("---|\n")[-1].split("\n") if line]
    assert np.array(timings, float).shape == (6, 2)
