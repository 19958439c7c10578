"""Whole fits with device="cuda": transfers, launches, kinds of array, and what is missing."""

import importlib
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import gpunmf
from gpunmf._backends import checks
from gpunmf._backends.cuda import arrays, discovery
from gpunmf._cli.main import main
from tests.cuda.host import link
from tests.problems import FORMS, assert_close, embed, factorize, random_symmetric, uniform, untidy

U = uniform(14, 11, 0.8)


@pytest.mark.parametrize("form", FORMS)
def test_X_is_uploaded_once_and_an_iteration_waits_once(machine, form):
    X, seen = uniform(200, 50), []
    size = X.nbytes * (1 if form is np.asarray else 1.5)
    factorize(
        form(X),
        2,
        6,
        device="cuda",
        callback=lambda _: seen.append((machine.waits, machine.uploaded)),
    )
    waits, uploaded = np.diff(seen, axis=0).T
    assert size <= machine.uploaded < 1.4 * size
    assert set(waits) == {1}
    assert uploaded.max() < 200  # bytes of sweep counts and momenta


@pytest.mark.slow
def test_launches_do_not_grow_with_rank_or_restarts(machine):
    def per_iteration(n, k, restarts):
        seen, options = [], {"device": "cuda", "n_init": restarts, "init": "random"}
        factorize(
            uniform(n, 20), k, 6, callback=lambda _: seen.append(machine.launches()), **options
        )
        return np.diff(seen).min()

    assert {
        per_iteration(*shape) for shape in ((20, 2, 2), (20, 23, 2), (150, 2, 2), (20, 2, 5))
    } == {8}
    assert per_iteration(20, 2, 1) == 4


@pytest.mark.slow
def test_a_coloured_sweep_stays_on_the_device(machine):
    waits, M = [], sp.csr_array(random_symmetric(40, 0.1))
    embed(M, device="cuda", init="random", callback=lambda _: waits.append(machine.waits))
    assert set(np.diff(waits)) == {1}
    assert machine.launches("bsum_unrolled") == machine.launches("block_step") > 10


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_the_host_neither_checks_nor_normalises_a_matrix(cuda, monkeypatch, form):
    M = form(np.triu(random_symmetric(12, 0.7)))
    with pytest.warns(UserWarning, match="not symmetric"):
        expected = embed(M, 2, 2, affinity="adjacency", solver="anls", init="random")
    for name in (
        "_engine.graphs.normalised",
        "_engine.graphs.symmetrised",
        "_operands.inputs.tidy",
    ):
        monkeypatch.setattr(f"gpunmf.{name}", None)
    with pytest.warns(UserWarning, match="not symmetric"):
        model = embed(M, 2, 2, affinity="adjacency", solver="anls", init="random", device=cuda)
    assert_close(model.affinity_matrix_, expected.affinity_matrix_)
    assert_close(model.embedding_, expected.embedding_)


def test_a_graphs_checkpoint_moves_between_devices(cuda, tmp_path):
    M, options = (
        sp.csr_array(random_symmetric(12, 0.7)),
        {"affinity": "adjacency", "solver": "anls"},
    )
    for iterations, device in ((2, cuda), (4, "cpu"), (6, cuda)):
        E = embed(
            M, 2, iterations, device=device, checkpoint=tmp_path / "fit", **options
        ).embedding_
    assert_close(E, embed(M, 2, 6, **options).embedding_, 1e-7)


@pytest.mark.parametrize("home", ["host", "device"])
@pytest.mark.slow
def test_a_negative_entry_after_a_stored_zero_is_not_dropped(cuda, home):
    M = sp.csr_matrix(random_symmetric(8))
    M[0, 1] = M[1, 0] = -5
    M.data[0] = 0
    given = M if home == "host" else importlib.import_module("cupyx.scipy.sparse").csr_matrix(M)
    with pytest.raises(ValueError, match="has -5 at row 0, column 1"):
        factorize(given, device=cuda)
    got, expected = (
        embed(X, 2, 2, solver="anls", init="random", device=d)
        for X, d in ((given, cuda), (M, "cpu"))
    )
    assert got.reconstruction_err_ == pytest.approx(expected.reconstruction_err_)
    assert given.nnz == 64


def test_indices_outside_the_shape_are_refused(cuda):
    for part, place, value in (("indices", -1, 11), ("indices", 0, -1), ("indptr", 3, 0)):
        X = sp.csr_array(U)
        getattr(X, part)[place] = value
        with pytest.raises(ValueError, match="outside its shape"):
            factorize(X, device=cuda)


@pytest.mark.parametrize("form", [*FORMS, untidy])
@pytest.mark.parametrize("home", ["host", "device"])
@pytest.mark.slow
def test_subnormal_float32_gives_the_cpus_result(cupy, form, home):
    X = given = form((U * 1e-39).astype(np.float32))
    if home == "device":
        given = (
            cupy.asarray(X)
            if form is np.asarray
            else importlib.import_module("cupyx.scipy.sparse").csr_matrix(X)
        )
    (W, H, model), expected = factorize(given, 2, 3, device="cuda"), factorize(X, 2, 3)
    assert model.reconstruction_err_ == pytest.approx(
        expected[2].reconstruction_err_, rel=1e-3, abs=0
    )
    assert_close(
        cupy.asnumpy(W).astype(float) @ cupy.asnumpy(H),
        expected[0].astype(float) @ expected[1],
        1e-3,
    )


def test_inverse_transform_has_the_cpus_type(cupy):
    W, _, model = factorize(U, 2, 2)
    narrow = sp.csr_matrix(W.astype(np.float32))
    for given in (
        cupy.asarray(narrow.toarray()),
        importlib.import_module("cupyx.scipy.sparse").csr_matrix(narrow),
    ):
        got, expected = model.inverse_transform(given).get(), model.inverse_transform(narrow)
        assert got.dtype == expected.dtype == np.float64
        assert_close(got, expected)


def test_frames_come_out_of_device_arrays(cupy):
    model = gpunmf.NMF(2, random_state=0).set_output(transform="pandas")
    W, expected = (
        model.fit_transform(cupy.asarray(U)),
        gpunmf.NMF(2, random_state=0).fit_transform(U),
    )
    assert list(W.columns) == list(model.transform(cupy.asarray(U)).columns) == ["nmf0", "nmf1"]
    assert_close(W.to_numpy(), expected, 1e-6)


def test_large_integer_data_warns_once_of_float64(cuda, monkeypatch):
    monkeypatch.setattr("gpunmf._fit.context.MANY_ENTRIES", 100)
    counts = (9 * U).astype(int)
    for given in (counts, sp.csr_array(counts), pd.DataFrame(counts)):
        with pytest.warns(UserWarning, match=r"Pass X\.astype\(np\.float32\)") as caught:
            factorize(given, 2, 2, device=cuda, n_init=2)
        assert len(caught) == 1
    for given, device in ((counts[:5], cuda), (counts, "cpu"), (counts.astype(float), cuda)):
        factorize(given, 2, 2, device=device)  # any warning is an error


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
@pytest.mark.slow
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


def test_choosing_among_gpus(machine):
    seen = []
    for device in ("cuda:1", "auto"):
        factorize(
            U,
            2,
            1,
            device=device,
            callback=lambda _: seen.append((machine.cupy.cuda.Device().id, machine.launches() > 0)),
        )
    assert (seen, machine.cupy.cuda.Device().id) == ([(1, True), (0, True)], 0)
    with pytest.raises(RuntimeError, match="cuda:2' does not exist"):
        factorize(U, device="cuda:2")
    with pytest.raises(ValueError, match="X is on cuda:0"):
        factorize(importlib.import_module("cupy").asarray(U), device="cuda:1")


def test_a_model_on_another_gpu_than_the_current_one(machine):
    with machine.cupy.cuda.Device(1):
        given = machine.cupy.asarray(U)
    W, H, model = factorize(given, 2, 3)
    expected = factorize(U, 2, 3)[2].transform(U)
    for X, home in ((given, 1), (machine.cupy.asarray(U), 0)):
        found = model.transform(X)
        assert found.device.id == home
        assert_close(found.get(), expected, 1e-6)
    assert W.device.id == H.device.id == model.inverse_transform(W).device.id == 1
    online = gpunmf.MiniBatchNMF(2).partial_fit(given).partial_fit(given)
    assert online.components_.device.id == 1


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
@pytest.mark.slow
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
        "gpunmf._backends.cuda.backend.Cuda.dot",
        lambda self, A, B: (A.astype(float) * B).sum(axis=(1, 2)) * 1.01,
    )
    monkeypatch.setattr(checks, "OPERATIONS", {n: checks.OPERATIONS[n] for n in ("gram", "dot")})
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
    machine.settings.devices = 0
    monkeypatch.setattr(checks, "OPERATIONS", {operation: checks.OPERATIONS[operation]})
    monkeypatch.setattr(f"gpunmf._backends.cpu.{kernel}", lambda *args: args[-2].fill(0))
    assert main(["doctor"]) == 1
    assert "MISMATCH" in capsys.readouterr().out


def test_doctor_fails_if_there_is_a_gpu_on_which_cublas_does_not_work(machine, monkeypatch, capsys):
    for name in [name for name in link.FUNCTIONS if "gemm" in name.lower()]:
        monkeypatch.delitem(link.FUNCTIONS, name)
    monkeypatch.setattr(discovery, "_try_libraries", discovery._try_libraries.__wrapped__)
    monkeypatch.setattr(checks, "OPERATIONS", {"dot": checks.OPERATIONS["dot"]})
    assert main(["doctor"]) == 1
    out = capsys.readouterr().out
    assert ("a small product failed on GPU 0" in out, "All kernels agree" in out) == (True, False)


def test_doctor_without_a_gpu_checks_the_cpu(machine, capsys):
    machine.settings.devices = 0
    assert main(["doctor"]) == 0
    out = capsys.readouterr().out
    assert all(
        text in out
        for text in ("no NVIDIA driver or device", "Kernels on cpu", "threads", "All kernels agree")
    )
