"""The formats of particular fields, as each one's own library writes them."""

import gzip
import json
import warnings

import arff
import biom
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from gensim import corpora, matutils
from sklearn.datasets import dump_svmlight_file
from spectral.io import envi

from gpunmf import read_matrix

X = np.array([[1.0, 0, 2, 0, 7], [0, 3, 0, 4, 1], [5, 0, 0, 6, 0]])
ROWS = ["gut", "skin", "ohr ü"]
COLUMNS = list("abcde")
CUBE = np.random.default_rng(0).integers(1, 200, (3, 4, 5))


def check(found, rows=None, columns=None):
    assert sp.issparse(found.X)
    np.testing.assert_array_equal(found.X.toarray(), X)
    assert (found.row_names, found.column_names) == (rows, columns)


def write_biom_1(path):
    path.write_text(biom.Table(X.T, COLUMNS, ROWS).to_json("a test"))


def write_biom_2(path):
    with h5py.File(path, "w") as file:
        biom.Table(X.T, COLUMNS, ROWS).to_hdf5(file, "a test")


def write_corpus(kind):
    documents = list(matutils.Dense2Corpus(X.T))
    return lambda path: kind.serialize(str(path), documents, dict(enumerate(COLUMNS)))


def write_svmlight(zero_based):
    return lambda path: dump_svmlight_file(X, [1, -1, 1], str(path), zero_based=zero_based)


def write_arff(path):
    attributes = [(name, "NUMERIC") for name in COLUMNS]
    path.write_text(
        arff.dumps({"relation": "r", "attributes": attributes, "data": sp.coo_matrix(X)})
    )


WRITERS = {
    "biom 1": (".biom", write_biom_1, ROWS, COLUMNS),
    "biom 2": (".biom", write_biom_2, ROWS, COLUMNS),
    "lda-c": (".ldac", write_corpus(corpora.BleiCorpus), None, COLUMNS),
    "uci": (".uci", write_corpus(corpora.UciCorpus), None, COLUMNS),
    "gensim's matrix market": (".mm", write_corpus(corpora.MmCorpus), None, None),
    "svmlight from 0": (".svm", write_svmlight(True), None, None),
    "svmlight from 1": (".libsvm", write_svmlight(False), None, None),
    "arff": (".arff", write_arff, None, COLUMNS),
}


@pytest.mark.parametrize("suffix", [None, "", ".txt", ".data"])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_known_by_its_suffix_or_its_content(tmp_path, kind, suffix):
    usual, write, rows, columns = WRITERS[kind]
    write(path := tmp_path / f"counts{usual if suffix is None else suffix}")
    check(read_matrix(path), rows, columns)
    if kind != "biom 2":
        path.write_bytes(gzip.compress(path.read_bytes()))
        check(read_matrix(path), rows, columns)


def test_older_formats_with_no_suffix(tmp_path):
    for save in (np.save, np.savez, lambda file, X: scipy.io.savemat(file, {"X": X})):
        with open(path := tmp_path / "download", "wb") as file:
            save(file, X)
        np.testing.assert_array_equal(read_matrix(path).X, X)


def test_arff_with_names_classes_and_gaps(read):
    attributes = [("who", "STRING"), ("a", "REAL"), ("b", "INTEGER"), ("class", ["0", "1"])]
    rows = [["x y", 1.5, None, "1"], ["z", 2.5, 4, "0"]]
    content = arff.dumps({"relation": "r", "attributes": attributes, "data": rows})
    with pytest.warns(UserWarning, match="not declared numeric.*'class'"):
        found = read(content, "x.arff")
    np.testing.assert_array_equal(found.X, [[1.5, np.nan], [2.5, 4]])
    assert (found.row_names, found.column_names) == (["x y", "z"], ["a", "b"])
    assert read(content, "x.arff", columns="a:class").X[:, 2].tolist() == [1, 0]


def write_cube(path, **options):
    with warnings.catch_warnings(action="ignore"):
        envi.save_image(str(path), CUBE, **options)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize(("dtype", "byteorder"), [("u1", 0), ("u2", 1), ("i2", 0), ("f4", 1)])
def test_envi_cubes(tmp_path, interleave, dtype, byteorder):
    bands = ["400", "410", "420", "430", "440"]
    options = {"interleave": interleave, "dtype": dtype, "byteorder": byteorder}
    write_cube(tmp_path / "scene.hdr", metadata={"wavelength": bands}, **options)
    for name in ("scene.hdr", "scene.img"):
        found = read_matrix(tmp_path / name)
        np.testing.assert_array_equal(found.X, CUBE.reshape(12, 5))
        assert found.column_names == bands


def test_envi_library(tmp_path):
    header = {"spectra names": ["clay", "sand", "peat"], "wavelength": [1, 2, 3, 4, 5]}
    with warnings.catch_warnings(action="ignore"):
        envi.SpectralLibrary(X, header).save(str(tmp_path / "soils"))
    found = read_matrix(tmp_path / "soils.sli")
    assert (found.X.tolist(), found.row_names) == (X.tolist(), header["spectra names"])


@pytest.mark.parametrize(("lines", "cause"), [(4, "too short"), (2 * 10**9, "would take")])
def test_an_envi_header_that_overstates(tmp_path, lines, cause):
    write_cube(path := tmp_path / "scene.hdr", dtype="f8")
    path.write_text(path.read_text().replace("lines = 3", f"lines = {lines}"))
    with pytest.raises(ValueError, match=cause):
        read_matrix(path)


def biom_with(**parts):
    return json.dumps(json.loads(biom.Table(X.T, COLUMNS, ROWS).to_json("a test")) | parts)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("x.uci", "3\n99999999999\n1\n1 1 1\n", "a side must be"),
        ("x.uci", "3\n4\n99999999999999\n1 1 1\n", "would take"),
        ("x.uci", "3\n4\n2\n1 1 1\n", "declares 2 entries and has 1"),
        ("x.uci", "3\n4\n1\n1 5 1\n", "beyond"),
        ("x.uci", "3\n4\n1\n1 x 1\n", "document, word and count"),
        ("x.ldac", "1 99999999999:1\n", "a side must be"),
        ("x.ldac", "1 0:1\n3 0:1 1:1\n", "line 2"),
        ("x.svm", "1 99999999999:1\n", "damaged"),
        ("x.biom", biom_with(data=[[10**10, 0, 1]]), "Cannot read"),
        ("x.biom", "{}", "no BIOM table"),
    ],
    ids=lambda value: value[:20],
)
def test_false_sizes_are_refused(read, name, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, name)


def test_a_biom_index_out_of_range_is_refused(tmp_path):
    write_biom_2(path := tmp_path / "x.biom")
    with h5py.File(path, "r+") as file:
        file["sample/matrix/indices"][0] = 10**9
    with pytest.raises(ValueError, match="Cannot read"):
        read_matrix(path)
