"""HDF5 and zarr data are streamed by rows, and give the result of data in memory."""

import warnings

import anndata
import h5py
import numpy as np
import pytest
import scipy.sparse as sp
import zarr

import gpunmf
from gpunmf._backends.cpu.backend import Cpu
from gpunmf._operands.on_disk import OnDisk
from tests.problems import assert_close, factorize, low_rank, uniform

X = low_rank(160, 20) * (uniform(160, 20) < 0.6)


def backed(folder, matrix):
    anndata.AnnData(matrix).write_h5ad(folder / "x.h5ad")
    return anndata.read_h5ad(folder / "x.h5ad", backed="r")


def in_zarr(folder, matrix):
    with warnings.catch_warnings(action="ignore"):
        anndata.AnnData(matrix).write_zarr(folder / "x.zarr")
    stored = zarr.open(str(folder / "x.zarr"), mode="r")["X"]
    return anndata.AnnData(anndata.io.sparse_dataset(stored)) if sp.issparse(matrix) else stored


STORES = {
    "h5ad, CSR": lambda folder: backed(folder, sp.csr_matrix(X)),
    "h5ad, dense": lambda folder: backed(folder, X),
    "h5py": lambda folder: h5py.File(folder / "x.h5", "w").create_dataset("X", data=X),
    "zarr, CSR": lambda folder: in_zarr(folder, sp.csr_matrix(X)),
    "zarr, dense": lambda folder: in_zarr(folder, X),
}


@pytest.fixture
def largest_read(monkeypatch):
    """The most entries that h5py or zarr has given at once."""
    sizes = []
    for kind in (h5py.Dataset, zarr.Array):

        def spying(self, *args, read=kind.__getitem__, **options):
            sizes.append(np.size(found := read(self, *args, **options)))
            return found

        monkeypatch.setattr(kind, "__getitem__", spying)
        monkeypatch.setattr(kind, "__array__", None)
    return lambda: max(sizes)


@pytest.mark.parametrize("store", STORES)
def test_nmf_and_minibatch_never_read_it_whole(tmp_path, store, largest_read):
    stored = STORES[store](tmp_path)
    W, H, model = factorize(stored, iterations=3)
    expected_W, expected_H, expected = factorize(X, iterations=3)
    assert_close(W @ H, expected_W @ expected_H, 1e-7)
    assert_close(model.transform(stored), expected.transform(X), 1e-5)
    options = {"batch_size": 8, "max_iter": 2, "tol": 0, "random_state": 0}
    assert_close(
        *(gpunmf.MiniBatchNMF(3, **options).fit(given).components_ for given in (stored, X)), 1e-6
    )
    assert largest_read() <= X.size / 8


@pytest.mark.parametrize("options", [{"beta_loss": 1}, {"n_init": 2}], ids=str)
def test_options_on_both_devices(tmp_path, device, options):
    found = factorize(STORES["h5ad, CSR"](tmp_path), iterations=2, device=device, **options)
    assert_close(found[1], factorize(X, iterations=2, **options)[1], 1e-6)


def test_a_view_of_backed_data(tmp_path, largest_read):
    rows, columns = np.arange(160)[::-2], np.arange(20) % 3 > 0
    view = STORES["h5ad, CSR"](tmp_path)[rows, columns]
    assert_close(factorize(view)[0], factorize(X[rows][:, columns])[0], 1e-6)
    assert largest_read() < X.size / 8


def test_what_cannot_stream_says_so(tmp_path):
    stored = STORES["h5py"](tmp_path)
    with pytest.warns(UserWarning, match="read from disk whole"):
        found = factorize(stored, missing_values=0)
    assert_close(found[1], factorize(X, missing_values=0)[1])
    stored[150, 3] = -1
    with pytest.raises(ValueError, match="row 150, column 3"):
        factorize(stored)
    with pytest.raises(ValueError, match=r"CSC.*tocsr\(\)"):
        factorize(backed(tmp_path, sp.csc_matrix(X)))


@pytest.mark.parametrize("spills", [False, True])
@pytest.mark.parametrize("loss", ["frobenius", "kullback-leibler"])
def test_blocks_are_transposed_only_if_needed_and_a_spill_keeps_that(monkeypatch, loss, spills):
    S = sp.csr_array(X)
    matrix = OnDisk(lambda a, b: S[a:b], np.arange(160), 20, S.dtype, True, 12, spills=spills)
    options = {"beta_loss": loss, "init": "random"}
    expected = factorize(S, 3, 4, **options)[1]
    transpose, rows = Cpu.transpose, []
    monkeypatch.setattr(Cpu, "transpose", lambda o, A: rows.append(A.shape[0]) or transpose(o, A))
    assert_close(factorize(matrix, 3, 4, **options)[1], expected)
    if loss == "frobenius":
        assert not rows
    else:
        assert (sum(rows) == len(X)) == spills
