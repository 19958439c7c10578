"""Whole fits with device="cuda": transfers, launches, kinds of array, and what is missing."""

import importlib
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import gpunmf
from gpunmf._backends import checks
from gpunmf._backends.cuda import arrays
from gpunmf._cli.main import main
from tests.problems import FORMS, assert_close, embed, factorize, random_symmetric, uniform, untidy

U = uniform(14, 11, 0.8)


@pytest.mark.parametrize("form", FORMS)
def test_X_is_uploaded_once_and_an_iteration_reads_once(machine, form):
    X, reads = uniform(60, 50), []

    def count(_):
        reads.append((machine.reads, sum(machine.uploads)))

    factorize(form(X), 2, 6, device="cuda", callback=count)
    assert [size for size in machine.uploads if size >= X.nbytes] == [X.nbytes]
    steps = np.diff(reads, axis=0)
    assert set(steps[:, 0]) == {1}
    assert steps[:, 1].max() < 100  # bytes of sweep counts and momenta


def test_launches_do_not_grow_with_rank_rows_or_restarts(machine):
    def per_iteration(n, k, restarts):
        seen = []

        def count(_):
            seen.append((machine.launches.total(), machine.calls))

        factorize(
            uniform(n, 20), k, 6, device="cuda", n_init=restarts, init="random", callback=count
        )
        counts = np.diff(seen, axis=0)
        assert (counts.max(axis=0) <= [10, 80]).all()  # with a dropped momentum and a rescaling
        return counts.min(axis=0).tolist()

    assert (
        per_iteration(20, 2, 2)
        == per_iteration(20, 12, 2)
        == per_iteration(150, 2, 2)
        == per_iteration(20, 2, 5)
    )
    assert per_iteration(20, 2, 1)[0] == per_iteration(20, 2, 2)[0] == 8


def test_a_coloured_sweep_stays_on_the_device(machine):
    reads = []
    embed(
        sp.csr_array(random_symmetric(40, 0.1)),
        device="cuda",
        init="random",
        callback=lambda _: reads.append(machine.reads),
    )
    assert set(np.diff(reads)) == {1}
    assert machine.launches["propose_rows"] == machine.launches["block_step"] > 10


@pytest.mark.parametrize(
    "kind", ["C", "F", "strided", "integer", "csr_matrix", "csc_matrix", "coo_matrix", "untidy"]
)
def test_device_arrays_go_in_and_come_out(cuda, kind):
    cupy, sparse = importlib.import_module("cupy"), importlib.import_module("cupyx.scipy.sparse")
    X = np.floor(9 * U)
    given = {
        "C": lambda: cupy.asarray(X),
        "F": lambda: cupy.asfortranarray(cupy.asarray(X)),
        "strided": lambda: cupy.asarray(np.repeat(X, 2, 1))[:, ::2],
        "integer": lambda: cupy.asarray(X.astype(int)),
        "untidy": lambda: sparse.csr_matrix(sp.csr_matrix(untidy(X))),
    }.get(kind, lambda: getattr(sparse, kind)(sp.csr_matrix(X)))()
    stored = getattr(given, "nnz", None)
    (W, H, model), expected = factorize(given, 2, 3), factorize(X, 2, 3)
    assert all(isinstance(a, cupy.ndarray) for a in (W, H, model.inverse_transform(W)))
    assert_close(model.inverse_transform(W).get(), expected[0] @ expected[1])
    assert_close(model.transform(X[:2]), expected[2].transform(X[:2]))
    assert_close(factorize(given, 2, 3, device="cpu")[0].get(), expected[0])
    assert getattr(given, "nnz", None) == stored


@pytest.mark.parametrize(
    "affinity", ["nearest_neighbors", "rbf", "linear", "adjacency", "precomputed"]
)
def test_symmetric_fits_take_device_arrays(cuda, affinity):
    cupy, M = importlib.import_module("cupy"), random_symmetric(12, 0.7)
    options = {"affinity": affinity, "solver": "anls", "init": "random"}
    for given in (
        cupy.asarray(M),
        importlib.import_module("cupyx.scipy.sparse").csr_matrix(sp.csr_matrix(M)),
    ):
        model, expected = embed(given, 2, 2, **options), embed(M, 2, 2, **options)
        assert_close(model.embedding_.get(), expected.embedding_)
        np.testing.assert_array_equal(model.labels_.get(), expected.labels_)


def test_models_fitted_on_a_gpu_open_on_a_cpu(cuda, tmp_path):
    cupy = importlib.import_module("cupy")
    _, H, model = factorize(cupy.asarray(U), 2, 2, device=cuda)
    model.save(tmp_path / "model.npz")
    loaded = gpunmf.load(tmp_path / "model.npz")
    assert (type(loaded.components_), loaded.device) == (np.ndarray, None)
    np.testing.assert_array_equal(loaded.components_, H.get())
    online = gpunmf.OnlineSymNMF(2, device=cuda, init="random").fit([random_symmetric(8)] * 2)
    assert (
        pickle.loads(pickle.dumps(online))
        .set_params(device="cpu")
        .partial_fit(random_symmetric(8))
        .n_iter_
        == 3
    )


@pytest.mark.parametrize("form", FORMS)
def test_a_host_matrix_larger_than_the_gpu_is_streamed(machine, form):
    X = uniform(40, 30)
    machine.free = X.nbytes
    W = factorize(form(X), 2, 2, device="cuda", init="random")[0]
    assert max(machine.uploads) <= X.nbytes / 8
    assert_close(W, factorize(X, 2, 2, init="random")[0])


def test_running_out_of_memory_says_how_much_and_what_to_try(machine):
    machine.free = 10**8
    with pytest.raises(
        MemoryError, match=r"needs about 2\.6 GB on cuda:0, where 100\.0 MB is free\. Try a smaller"
    ):
        gpunmf.NMF(1000, device="cuda", init="random").fit(sp.eye_array(20_000, format="csr"))
    machine.largest_array = 1000
    with pytest.raises(MemoryError, match=r"cuda:0 ran out of memory.*1,232 bytes.*Try float32"):
        factorize(U, device="cuda")


def test_choosing_among_gpus(machine):
    seen = []
    for device in ("cuda:1", "auto"):
        factorize(
            U,
            2,
            1,
            device=device,
            callback=lambda _: seen.append((machine.current, machine.launches.total() > 0)),
        )
    assert (seen, machine.current) == ([(1, True), (0, True)], 0)
    with pytest.raises(RuntimeError, match="cuda:2' does not exist"):
        factorize(U, device="cuda:2")
    with pytest.raises(ValueError, match="X is on cuda:0"):
        factorize(importlib.import_module("cupy").asarray(U), device="cuda:1")


def test_phases_are_named_for_the_profiler_if_it_is_there(machine, monkeypatch):
    nvtx, names = importlib.import_module("nvtx"), []
    annotate = nvtx.annotate
    monkeypatch.setattr(
        nvtx, "annotate", lambda name, **options: names.append(name) or annotate(name, **options)
    )
    expected = factorize(U, 2, 1, device="cuda")[0]
    assert names == ["validate", "place", "start", "iterate", "finish"]
    monkeypatch.setitem(sys.modules, "nvtx", None)
    monkeypatch.setattr(arrays, "_nvtx", arrays._nvtx.__wrapped__)
    np.testing.assert_array_equal(factorize(U, 2, 1, device="cuda")[0], expected)


@pytest.mark.parametrize(
    ("setup", "missing"),
    [
        ("import cupy", "no NVIDIA driver or device"),
        ("sys.modules['cupy'] = None", "CuPy is not installed"),
    ],
)
def test_without_a_gpu_cuda_says_what_is_missing_and_auto_uses_the_cpu(monkeypatch, setup, missing):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    fit = "gpunmf.NMF(1, device={!r}).fit([[1.0, 2.0]]).reconstruction_err_"
    script = (
        f"import sys, gpunmf; {setup}; print({fit.format('auto')} < 1e-9); {fit.format('cuda')}"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "True\n"
    assert missing in done.stderr.splitlines()[-1]


def test_doctor_checks_the_gpu_that_it_finds_and_fails_on_a_mismatch(machine, monkeypatch, capsys):
    monkeypatch.setattr(
        "gpunmf._backends.cuda.backend.Cuda.dot", lambda self, A, B: (A * B).sum(axis=(1, 2)) * 1.01
    )
    assert main(["doctor"]) == 1
    out = capsys.readouterr().out
    assert "Kernels on cuda:0" in out
    assert [line.split()[0] for line in out.splitlines() if "MISMATCH" in line] == ["dot"]


@pytest.mark.parametrize(
    ("kernel", "operation"), [("products.gram", "gram"), ("dense.product", "dense_product")]
)
def test_doctor_reaches_the_kernels_that_tiny_inputs_skip(
    machine, monkeypatch, capsys, kernel, operation
):
    machine.devices = 0
    monkeypatch.setattr(checks, "OPERATIONS", {operation: checks.OPERATIONS[operation]})
    monkeypatch.setattr(f"gpunmf._backends.cpu.{kernel}", lambda *args: args[-2].fill(0))
    assert main(["doctor"]) == 1
    assert "MISMATCH" in capsys.readouterr().out


def test_doctor_without_a_gpu_checks_the_cpu(machine, capsys):
    machine.devices = 0
    assert main(["doctor"]) == 0
    out = capsys.readouterr().out
    assert all(
        text in out
        for text in ("no NVIDIA driver or device", "Kernels on cpu", "threads", "All kernels agree")
    )
