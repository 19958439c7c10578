"""Array, Matrix Market, MATLAB and HDF5 files, as their own libraries write them."""

import gzip
import io
import subprocess
import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

from gpunmf import read_matrix
from tests.problems import dense, uniform

X = np.floor(9 * uniform(5, 4, 0.6))
CELLS, GENES = [f"cell{i}" for i in range(5)], [f"gene{j}" for j in range(4)]


def check(found, sparse, rows=None, columns=None):
    np.testing.assert_array_equal(dense(found.X), X)
    assert (sp.issparse(found.X), found.row_names, found.column_names) == (sparse, rows, columns)


def zipped(path):
    (new := path.with_name(path.name + ".gz")).write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    return new


def test_numpy_files(tmp_path):
    np.save(tmp_path / "x.npy", X)
    np.savez(tmp_path / "one.npz", X=X, y=X[:, 0])
    np.savez(tmp_path / "two.npz", other=X.T, X=X)
    sp.save_npz(tmp_path / "sparse.npz", sp.coo_array(X))
    check(read_matrix(tmp_path / "x.npy"), False)
    check(read_matrix(zipped(tmp_path / "x.npy")), False)
    check(read_matrix(tmp_path / "one.npz"), False)
    check(read_matrix(tmp_path / "two.npz", key="X"), False)
    check(read_matrix(tmp_path / "sparse.npz"), True)
    with pytest.raises(ValueError, match=r"several matrices: 'other' \(4 x 5\), 'X' \(5 x 4\)"):
        read_matrix(tmp_path / "two.npz")
    with pytest.raises(ValueError, match="option header does not apply"):
        read_matrix(tmp_path / "one.npz", header=True)
    np.save(tmp_path / "objects.npy", X.astype(object))
    with pytest.raises(ValueError, match="pickled"):
        read_matrix(tmp_path / "objects.npy")


def test_matrix_market_with_names_and_10x_folders(tmp_path):
    scipy.io.mmwrite(tmp_path / "news.mtx", sp.coo_array(X))
    (tmp_path / "news.terms").write_text("\n".join(GENES))
    check(read_matrix(tmp_path), True, None, GENES)
    (folder := tmp_path / "10x").mkdir()
    scipy.io.mmwrite(folder / "matrix.mtx", sp.coo_array(X.T))
    (folder / "barcodes.tsv").write_text("\n".join(CELLS) + "\n")
    (folder / "features.tsv").write_text(
        "".join(f"ENSG\t{gene}\tGene Expression\n" for gene in GENES)
    )
    check(read_matrix(folder), True, CELLS, GENES)
    for path in list(folder.iterdir()):
        zipped(path)
    check(read_matrix(folder), True, CELLS, GENES)
    (folder / "barcodes.tsv").write_text("one\n")
    with pytest.raises(ValueError, match="1 names for a side of length 5"):
        read_matrix(folder)


def test_matlab(tmp_path):
    scipy.io.savemat(
        tmp_path / "x.mat", {"A": sp.csc_array(X), "y": X[:, :1], "words": np.array(GENES, object)}
    )
    check(read_matrix(tmp_path / "x.mat"), True, None, GENES)
    with pytest.raises(ValueError, match="no matrix 'B', only: 'A'"):
        read_matrix(tmp_path / "x.mat", key="B")


def write_10x(path, groups, names, **changes):
    csr = sp.csr_array(X)
    parts = {"data": csr.data, "indices": csr.indices, "indptr": csr.indptr, "shape": X.shape[::-1]}
    with h5py.File(path, "w") as file:
        for group in groups:
            for name, value in (
                parts | changes | {"barcodes": np.array(CELLS, "S"), names: np.array(GENES, "S")}
            ).items():
                file[f"{group}/{name}"] = value
    return path


def test_10x_hdf5(tmp_path):
    check(
        read_matrix(write_10x(tmp_path / "v3.h5", ["matrix"], "features/name")), True, CELLS, GENES
    )
    check(
        read_matrix(write_10x(tmp_path / "v2.h5", ["hg19", "mm10"], "gene_names"), key="mm10"),
        True,
        CELLS,
        GENES,
    )
    with pytest.raises(ValueError, match=r"several matrices: 'hg19'.*'mm10'"):
        read_matrix(tmp_path / "v2.h5")
    with pytest.raises(ValueError, match="indices must be <"):
        read_matrix(
            write_10x(
                tmp_path / "bad.h5",
                ["matrix"],
                "features/name",
                indices=sp.csr_array(X).indices + 9,
            )
        )


def write_scaled_h5ad(path):
    data = anndata.AnnData(
        sp.csr_matrix(X), obs=pd.DataFrame(index=CELLS), var=pd.DataFrame(index=GENES)
    )
    data.raw, data.layers["counts"] = data.copy(), X
    data.X = X - X.mean()
    data.write_h5ad(path)
    return path


def test_anndata(tmp_path):
    path = write_scaled_h5ad(tmp_path / "x.h5ad")
    assert read_matrix(path).X.min() < 0
    check(read_matrix(path, key="raw"), True, CELLS, GENES)
    check(read_matrix(path, key="counts"), False, CELLS, GENES)


@pytest.mark.parametrize("suffix", ["npy", "npz", "mtx", "mat", "h5", "h5ad", "gct", "xlsx"])
def test_junk_gets_a_message(tmp_path, suffix):
    (path := tmp_path / f"junk.{suffix}").write_bytes(bytes(range(1, 120)) * 3)
    with pytest.raises(ValueError, match=f"Cannot read .*junk.{suffix}: "):
        read_matrix(path)


CAPPED = """
import resource, sys, gpunmf, h5py, pandas, anndata
read = gpunmf.read_matrix
used = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmData" in line)
resource.setrlimit(resource.RLIMIT_DATA, (1024 * used + 300_000_000,) * 2)
for path in sys.argv[1:]:
    try:
        print(read(path).X.shape)
    except ValueError as error:
        print(error)
"""


def test_impossible_sizes_are_refused_under_a_memory_cap(tmp_path):
    banner = "%%MatrixMarket matrix {} real general\n{}\n1 1 1\n"
    sizes = [
        ("coordinate", "9999999999999 5 1"),
        ("coordinate", "2000000000 5 1"),
        ("coordinate", "5 5 99999999999"),
        ("array", "900000 900000"),
    ]
    for i, size in enumerate(sizes):
        (tmp_path / f"{i}.mtx").write_text(banner.format(*size))
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    (tmp_path / "4.npy").write_bytes(header.getvalue())
    (tmp_path / "5.npy.gz").write_bytes(gzip.compress(header.getvalue()))
    sp.save_npz(tmp_path / "6.npz", sp.coo_array(([1.0], ([0], [0])), shape=(2 * 10**9, 5)))
    with h5py.File(tmp_path / "7.h5", "w") as file:
        file.create_dataset("X", (10**6, 10**6), "f8", chunks=(10, 10))
    write_10x(tmp_path / "8.h5", ["matrix"], "features/name", shape=(10**12, 5))
    (tmp_path / "9.txt").write_text("1 9999999999999999\n")
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *sorted(tmp_path.iterdir())],
        capture_output=True,
        text=True,
        timeout=60,
    )
    lines = done.stdout.splitlines()
    assert ["declare" in line for line in lines[:9]] == [True] * 9, done
    assert lines[9] == "(2, 2)"
