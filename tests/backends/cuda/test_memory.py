"""What stays on a GPU, what crosses to it, and what stays pinned."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpunmf
from gpunmf import _backends
from gpunmf._backends.cuda import structure, transfers
from tests.problems import assert_close, factorize, uniform, untidy

X = sp.csr_array(uniform(2900, 300, 0.7).astype(np.float32))
SIZE = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
QUICK = {"k": 2, "iterations": 3, "init": "random"}


class Untouchable(sp.csr_array):
    """Neither sliced nor transposed."""

    __getitem__ = tocsc = transpose = None


def fit_counting(machine, given, *counters, **options):
    """The product, and each counter's growth in each iteration after the first."""
    seen = []

    def count(_):
        seen.append([machine.calls[name] for name in counters])

    W, H, _ = factorize(given, device="cuda", callback=count, **QUICK | options)
    return _backends.memory.to_host(W) @ _backends.memory.to_host(H), np.diff(seen, axis=0).T


def on_cpu(given, **options):
    return np.matmul(*factorize(given, **QUICK | options)[:2])


@pytest.mark.parametrize("home", ["host", "device"])
@pytest.mark.slow
def test_at_half_of_the_device_nothing_is_sent_or_transposed_again(machine, home):
    machine.leave_free(2 * SIZE)
    given = X if home == "host" else _backends.select("cuda").sparse.csr_matrix(X)
    product, (uploaded, transposed) = fit_counting(
        machine, given, "H2D bytes", "cusparseCsr2cscEx2"
    )
    assert uploaded.max() < SIZE / 1000  # sweep counts and momenta
    assert transposed.max() == 0
    assert_close(product, on_cpu(X), 1e-4)


@pytest.mark.parametrize("options", [{}, {"beta_loss": 1}], ids=str)
@pytest.mark.slow
def test_at_twice_the_device_the_rest_crosses_once_with_no_host_work(machine, options):
    expected = on_cpu(X, **options)
    machine.leave_free(SIZE // 2)
    counters = ("H2D bytes", "bytes on a second stream", "cudaHostAlloc")
    product, (uploaded, overlapped, pinned) = fit_counting(
        machine, Untouchable(X), *counters, **options
    )
    assert SIZE / 4 < overlapped.min() <= uploaded.max() < 0.65 * SIZE  # narrowed, and some stays
    assert pinned.max() == 0
    assert_close(product, expected, 1e-4)


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.asfortranarray,
        untidy,
        lambda X: sp.csc_array(X * 1e30),
        lambda X: (9 * X).astype(int),
    ],
)
@pytest.mark.slow
def test_any_matrix_can_be_split_into_blocks(machine, monkeypatch, convert):
    monkeypatch.setattr("gpunmf._operands.gpu_blocks.BLOCK_SHARE", 16)
    given = convert(uniform(300, 100, 0.8))
    machine.leave_free(200_000)
    product, (uploaded,) = fit_counting(machine, given, "H2D bytes")
    assert 10_000 < uploaded.max() < (12 * 24_000 if sp.issparse(given) else given.nbytes)
    assert_close(product, on_cpu(given))


def test_a_checkpoint_of_a_split_matrix_resumes_on_the_cpu(machine, tmp_path):
    machine.leave_free(2 * SIZE)
    factorize(X, device="cuda", checkpoint=tmp_path / "fit.npz", **QUICK | {"iterations": 1})
    assert_close(on_cpu(X, checkpoint=tmp_path / "fit.npz"), on_cpu(X), 1e-4)


def test_more_entries_than_32_bits_count(machine, monkeypatch):
    """With that limit lowered: cuSPARSE gets blocks, and the kernels 64-bit row pointers."""
    monkeypatch.setattr(structure, "TRANSPOSE_ENTRIES", 400)
    monkeypatch.setattr(structure, "MOST_IN_32_BITS", 400)
    given, ops = sp.csr_array(uniform(40, 30, 0.7)), _backends.select("cuda")
    flipped = ops.transpose(held := ops.as_csr(given))
    assert (held.indptr.dtype, flipped.indptr.dtype, flipped.indices.dtype) == ("i8", "i8", "i4")
    assert machine.calls["cusparseCsr2cscEx2"] > 8
    assert_close(ops.native(flipped).get(), given.T)
    assert_close(fit_counting(machine, given)[0], on_cpu(given))


def test_a_large_upload_leaves_little_pinned(machine):
    ops, given = _backends.select("cuda"), uniform(2200, 1000)
    for view in (given, given.T, given[::2, ::3], given.astype(">f4")):
        with ops.session():
            np.testing.assert_array_equal(ops.asarray(view).get(), view)
    assert sum(machine.driver.pinned.values()) < 3 * transfers.BUFFER_BYTES < given.nbytes / 2


def test_running_out_of_memory_says_how_much_and_what_to_try(machine):
    machine.leave_free(10**8)
    with pytest.raises(
        MemoryError,
        match=r"needs about 2\.6 GB on cuda:0, where 9\d\.\d MB is free\. Try a smaller",
    ):
        gpunmf.NMF(1000, device="cuda", init="random").fit(sp.eye_array(20_000, format="csr"))
    machine.cupy.get_default_memory_pool().free_all_blocks()
    machine.leave_free(1000)
    with pytest.raises(MemoryError, match=r"cuda:0 ran out of memory.*bytes.*Try float32"):
        factorize(uniform(), device="cuda")
