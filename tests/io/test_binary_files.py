"""Array, Matrix Market, MATLAB and HDF5 files, as their own libraries write them."""

import contextlib
import gzip
import io
import json
import subprocess
import sys
import warnings

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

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
    with pytest.raises(ValueError, match="indices outside its shape"):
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


def test_anndata_under_other_names_and_in_zarr(tmp_path):
    data = anndata.read_h5ad(write_scaled_h5ad(tmp_path / "x.h5"))
    check(read_matrix(tmp_path / "x.h5", key="counts"), False, CELLS, GENES)
    assert read_matrix(tmp_path / "x.h5").row_names == CELLS
    data.layers["raw"] = 2 * X
    with warnings.catch_warnings(action="ignore"):
        data.write_zarr(tmp_path / "x.zarr")
    check(read_matrix(tmp_path / "x.zarr", key="raw"), True, CELLS, GENES)
    assert read_matrix(tmp_path / "x.zarr", key="layers/raw").X.sum() == 2 * X.sum()
    with pytest.raises(ValueError, match="Unzip"):
        read_matrix(zipped(write_scaled_h5ad(tmp_path / "x.h5ad")))


def test_loom(tmp_path):
    with h5py.File(tmp_path / "x.loom", "w") as file:
        file["matrix"], file["layers/spliced"] = X.T, 2 * X.T
        file["row_attrs/Gene"], file["col_attrs/CellID"] = GENES, CELLS
    check(read_matrix(tmp_path / "x.loom"), True, CELLS, GENES)
    assert read_matrix(tmp_path / "x.loom", key="spliced").X.sum() == 2 * X.sum()


def test_lists_beside_a_matrix_and_types_of_features(tmp_path):
    scipy.io.mmwrite(tmp_path / "GSM1_counts.mtx", sp.coo_array(X.T))
    (tmp_path / "GSM1_barcodes.tsv").write_text("\n".join(CELLS))
    (tmp_path / "GSM2_genes.tsv").write_text("of another sample")
    with pytest.warns(UserWarning, match="without the names in 'GSM1_barcodes.tsv'"):
        assert read_matrix(tmp_path).X.shape == X.T.shape
    (tmp_path / "peaks.bed").write_text("".join(f"chr1\t{j}\t9\n" for j in range(4)))
    check(read_matrix(tmp_path), True, CELLS, [f"chr1:{j}-9" for j in range(4)])
    types = ["Gene Expression"] * 3 + ["Antibody Capture"]
    lines = (f"E\t{gene}\t{kind}\n" for gene, kind in zip(GENES, types, strict=True))
    (tmp_path / "GSM1_genes.tsv").write_text("".join(lines))
    with pytest.warns(UserWarning, match="3 'Gene Expression', 1 'Antibody Capture'.*feature_type"):
        check(read_matrix(tmp_path), True, CELLS, GENES)
    found = read_matrix(tmp_path, feature_type="Gene Expression")
    assert (found.column_names, dense(found.X).tolist()) == (GENES[:3], X[:, :3].tolist())
    with pytest.raises(ValueError, match="no features of type 'Peaks'"):
        read_matrix(tmp_path, feature_type="Peaks")


def test_integers_that_r_wrote_in_scientific_notation(read):
    content = "%%MatrixMarket matrix coordinate integer general\n1 2 2\n1 1 1e+05\n1 2 3\n"
    assert dense(read(content, "x.mtx").X).tolist() == [[100_000, 3]]


@contextlib.contextmanager
def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        yield file
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def test_matlab_structs_and_version_73(tmp_path):
    scipy.io.savemat(path := tmp_path / "x.mat", {"s": {"note": "n", "in": {"A": sp.csc_array(X)}}})
    check(read_matrix(path), True)
    csc = sp.csc_array(X)
    with matlab_73(path) as file:
        file.create_dataset("s/dense", data=X.T).attrs["MATLAB_class"] = b"double"
        file["A/data"], file["A/ir"], file["A/jc"] = csc.data, csc.indices, csc.indptr
        file["A"].attrs.update(MATLAB_class=b"double", MATLAB_sparse=len(X))
        for gene in GENES:
            letters = file.create_dataset(f"#refs#/{gene}", data=np.uint16([*map(ord, gene)]))
            letters.attrs["MATLAB_class"] = b"char"
        cell = [[file[f"#refs#/{gene}"].ref for gene in GENES]]
        file.create_dataset("genes", data=cell, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = (
            b"cell"
        )
    check(read_matrix(path, key="A"), True, None, GENES)
    check(read_matrix(path, key="s.dense"), False, None, GENES)


def test_a_cube_is_pixels_by_bands_when_asked(tmp_path):
    cube = np.arange(24.0).reshape(2, 3, 4)
    np.save(tmp_path / "x.npy", cube)
    scipy.io.savemat(tmp_path / "x.mat", {"scene": cube, "labels": cube[..., 0]})
    with pytest.raises(ValueError, match="format='cube'"):
        read_matrix(tmp_path / "x.npy")
    with pytest.warns(UserWarning, match="cube beside it, pass key='scene'"):
        np.testing.assert_array_equal(read_matrix(tmp_path / "x.mat").X, cube[..., 0])
    for name in ("x.npy", "x.mat"):
        np.testing.assert_array_equal(read_matrix(tmp_path / name, format="cube").X[4], cube[1, 1])
    with pytest.warns(UserWarning, match="height x width x bands"):
        assert read_matrix(tmp_path / "x.mat", key="scene").X.shape == (6, 4)


def test_workbooks(tmp_path):
    frame = pd.DataFrame(X, CELLS, GENES)
    with pd.ExcelWriter(path := tmp_path / "x.xlsx") as book:
        frame.to_excel(book, sheet_name="counts", startrow=2, startcol=1)
        book.sheets["counts"]["B1"] = "Counts by cell"
        frame.rename(index={"cell0": "=1+1"}).to_excel(book, sheet_name="other")
    check(read_matrix(path, key="counts"), False, CELLS, GENES)
    check(read_matrix(path, key="other"), False, ["=1+1", *CELLS[1:]], GENES)
    with pytest.raises(ValueError, match="several sheets: 'counts', 'other'"):
        read_matrix(path)


def test_parquet(tmp_path):
    frame, path = pd.DataFrame(X, CELLS, GENES), tmp_path / "x.parquet"
    frame.astype("float32").assign(kind="a").to_parquet(path)
    with pytest.warns(UserWarning, match="the column 'kind'"):
        check(found := read_matrix(path), False, CELLS, GENES)
    assert found.X.dtype == np.float32
    frame.stack().rename("n").reset_index().to_parquet(path)
    check(read_matrix(path, format="triplets"), True, CELLS, GENES)


def test_a_format_that_is_not_read_is_named(read):
    with pytest.raises(ValueError, match=r"\.rds is R's own format.*writeMM"):
        read(b"X\n", "x.RDS")


def test_a_zarr_store_cannot_run_a_pickle(tmp_path):
    (store := tmp_path / "x.zarr").mkdir()
    layout = {"shape": [1, 1], "chunks": [1, 1], "dtype": "<f8", "order": "C", "fill_value": 0}
    codecs = {"zarr_format": 2, "compressor": None, "filters": [{"id": "pickle"}]}
    (store / ".zarray").write_text(json.dumps(layout | codecs))
    with pytest.raises(ValueError, match="pickle"):
        read_matrix(store)


@pytest.mark.parametrize(
    "suffix",
    [
        "npy",
        "npz",
        "mtx",
        "mat",
        "h5",
        "h5ad",
        "gct",
        "xlsx",
        "parquet",
        "loom",
        "gml",
        "graphml",
        "net",
    ],
)
def test_junk_gets_a_message(tmp_path, suffix):
    (path := tmp_path / f"junk.{suffix}").write_bytes(bytes(range(1, 120)) * 3)
    with pytest.raises(ValueError, match=f"Cannot read .*junk.{suffix}: "):
        read_matrix(path)


CAPPED = """
import resource, sys, gpunmf, h5py, pandas, anndata, openpyxl, zarr
read = gpunmf.read_matrix
used = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmData" in line)
resource.setrlimit(resource.RLIMIT_DATA, (1024 * used + 300_000_000,) * 2)
for path in sys.argv[1:]:
    try:
        print(read(path).X.shape)
    except ValueError as error:
        print(error)
"""


@pytest.mark.slow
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
    with h5py.File(tmp_path / "80.loom", "w") as file:
        file.create_dataset("matrix", (10**6, 10**6), "f4", chunks=(10, 10))
        file.create_group("row_attrs"), file.create_group("col_attrs")
    with matlab_73(tmp_path / "81.mat") as file:
        file.create_dataset("X", (10**6, 10**6), "f8", chunks=(10, 10)).attrs["MATLAB_class"] = (
            "double"
        )
    zarr.open(
        str(tmp_path / "82.zarr"), mode="w", shape=(10**6, 10**6), chunks=(10, 10), dtype="f8"
    )
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "83.xlsx")
    (tmp_path / "9.txt").write_text("1 9999999999999999\n")
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *sorted(tmp_path.iterdir())],
        capture_output=True,
        text=True,
        timeout=60,
    )
    lines = done.stdout.splitlines()
    assert ["declare" in line for line in lines[:13]] == [True] * 13, done
    assert lines[13] == "(2, 2)"
