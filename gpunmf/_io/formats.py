"""Which reader takes a file, and which options that reader has."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from gpunmf._io import (
    arff,
    arrays,
    biom,
    corpora,
    edges,
    envi,
    graphs,
    hdf5,
    market,
    matlab,
    pairs,
    sheets,
    tables,
)
from gpunmf._io.common import Matrix, Reading
from gpunmf._io.sniffing import sniffed
from gpunmf._io.text import Text


class Format(NamedTuple):
    """`options` are those that apply beside `drop`, `columns`, `missing` and `feature_type`."""

    read: Callable[[Reading], Matrix]
    options: tuple[str, ...]
    suffixes: tuple[str, ...] = ()
    may_be_gzipped: bool = True


_LAYOUTS = {"table": tables.read_table, "edges": edges.read_edges, "triplets": edges.read_triplets}
_TEXT = ("header", "row_names", "encoding", "decimal")


def _layout(text: Text, bare: bool = False) -> str:
    reading = text.reading
    if reading.format in _LAYOUTS:
        return reading.format
    return "table" if reading.row_names is not None else pairs.kind_of(text, bare)


def _read_text(reading: Reading, layout: str | None = None, bare: bool = False) -> Matrix:
    text = Text(reading)
    if layout in (None, "edges") and graphs.has_attributes(text):
        return graphs.read_attributed_edges(text)
    return _LAYOUTS[layout or _layout(text, bare)](text)


def _read_xlsx(reading: Reading) -> Matrix:
    text = sheets.sheet_as_text(reading)
    return _LAYOUTS[_layout(text)](text)


def _read_parquet(reading: Reading) -> Matrix:
    frame = sheets.parquet_frame(reading)
    if (layout := _layout(sheets.frame_as_text(reading, frame, whole=False))) == "table":
        return sheets.table_of(reading, frame)
    return _LAYOUTS[layout](sheets.frame_as_text(reading, frame, whole=True))


def _read_biom(reading: Reading) -> Matrix:
    return (
        hdf5.read_hdf5(reading, "h5") if sniffed(reading.path) == "h5" else biom.read_json(reading)
    )


def _text(layout: str, *suffixes: str) -> Format:
    options = tuple(name for name in _TEXT if layout == "table" or name != "row_names")
    return Format(functools.partial(_read_text, layout=layout), options, suffixes)


def _hdf5(kind: str, *suffixes: str) -> Format:
    return Format(functools.partial(hdf5.read_hdf5, kind=kind), ("key",), suffixes, False)


FORMATS = {
    "table": _text("table", ".sf", ".results", ".counts", ".all"),
    "edges": _text("edges", ".edges", ".edgelist", ".el"),
    "triplets": _text("triplets"),
    "gct": Format(tables.read_gct, ("encoding", "decimal"), (".gct",)),
    "xlsx": Format(
        _read_xlsx, ("key", "header", "row_names", "decimal"), (".xlsx", ".xlsm"), False
    ),
    "parquet": Format(_read_parquet, ("row_names",), (".parquet", ".pq"), False),
    "mtx": Format(market.read_mtx, ("encoding",), (".mtx",)),
    "npy": Format(arrays.read_npy, (), (".npy",)),
    "npz": Format(arrays.read_npz, ("key",), (".npz",), False),
    "mat": Format(matlab.read_mat, ("key",), (".mat",)),
    "h5": _hdf5("h5", ".h5", ".hdf5"),
    "h5ad": _hdf5("h5ad", ".h5ad"),
    "loom": _hdf5("loom", ".loom"),
    "zarr": Format(hdf5.read_zarr, ("key",)),
    "gml": Format(graphs.read_gml, ("encoding",), (".gml",)),
    "graphml": Format(graphs.read_graphml, (), (".graphml",)),
    "pajek": Format(graphs.read_pajek, ("encoding",), (".net", ".paj", ".pajek")),
    "biom": Format(_read_biom, (), (".biom",)),
    "envi": Format(envi.read_envi, (), (".bil", ".bip", ".bsq", ".sli"), False),
    "arff": Format(arff.read_arff, ("encoding",), (".arff",)),
    "svmlight": Format(corpora.read_svmlight, (), (".svmlight", ".libsvm", ".svm")),
    "ldac": Format(corpora.read_ldac, ("encoding",), (".ldac", ".lda-c", ".blei")),
    "uci": Format(corpora.read_uci, ("encoding",), (".uci",)),
}
_BY_SUFFIX = {
    "csv": Format(_read_text, _TEXT, (".csv", ".tsv", ".tab")),
    "txt": Format(functools.partial(_read_text, bare=True), _TEXT, (".txt", ".dat")),
    **FORMATS,
}
_FROM_R = "In R, write the matrix with Matrix::writeMM or write.csv"
_UNREAD = {
    (".rds", ".rda", ".rdata", ".qs", ".h5seurat"): ("R's own format", _FROM_R),
    (".xls", ".xlsb", ".ods", ".numbers"): ("a spreadsheet", "Save it as .xlsx or CSV"),
    (".sav", ".dta", ".sas7bdat"): ("an SPSS, Stata or SAS file", "Export it as CSV"),
    (".feather", ".arrow"): ("an Arrow file", "Save it with pandas' to_parquet"),
    (".pkl", ".pickle", ".joblib", ".pt"): ("a pickle, which can run code", "Use numpy.save"),
    (".tif", ".tiff", ".hdr", ".img", ".nc", ".nii", ".fits"): (
        "an image format",
        "Export the cube as ENVI, or with numpy.save as height x width x bands",
    ),
    (".h5mu",): ("a MuData file", "Export one modality with its write_h5ad"),
    (".gexf",): ("a GEXF graph", "Export it as GraphML"),
    (".zip", ".tar", ".tgz", ".bz2", ".xz", ".7z", ".zst"): ("an archive", "Unpack it first"),
}


def _by_content(path: Path, suffix: str, by_suffix: str | None, given: str | None) -> str | None:
    """For a suffix that is unknown, or that any text may have."""
    found = sniffed(path)
    for suffixes, (what, cure) in _UNREAD.items():
        if suffix in suffixes and given is None and found != "envi":
            raise ValueError(f"{suffix} is {what}, and is not read. {cure}.")
    if found in (None, "text"):
        return by_suffix or (found and "txt")
    return found


def format_of(reading: Reading) -> tuple[str, Format]:
    """A layout, or "cube", leaves it to the suffix or the content which kind of file holds it."""
    path, given = reading.path, reading.format
    if given in (None, "cube", *FORMATS) and path.is_dir():
        if any((path / name).exists() for name in (".zgroup", ".zarray", "zarr.json")):
            return "zarr", FORMATS["zarr"]
        return "folder", Format(market.read_folder, ("encoding",))
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    name = next((name for name, kind in _BY_SUFFIX.items() if suffix in kind.suffixes), None)
    if given in (None, "cube", *_LAYOUTS) and name in (None, "csv", "txt") and path.is_file():
        name = _by_content(path, suffix, name, given)
    if given in FORMATS and not (given in _LAYOUTS and name in ("xlsx", "parquet")):
        name = given
    if name is not None and given in (None, "cube", *FORMATS):
        return name, _BY_SUFFIX[name]
    raise ValueError(
        f"its format is unknown. Name one of {', '.join(FORMATS)} or cube, as format= (--format)."
    )
