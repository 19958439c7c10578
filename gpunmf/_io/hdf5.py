"""HDF5 files and zarr stores: AnnData, 10x's layout, loom, and plain arrays."""

import contextlib
import warnings
from dataclasses import replace
from typing import Any

import scipy.sparse as sp

from gpunmf._backends.machine import free_memory
from gpunmf._extras import require
from gpunmf._io import biom
from gpunmf._io.common import CELLS_AND_GENES, Matrix, Reading, as_csr, choose, require_shape, texts
from gpunmf._io.stores import items_of, require_room_for, shape_of, stored_size
from gpunmf._operands.on_disk import OnDisk

_TENX_PARTS = ("barcodes", "data", "indices", "indptr", "shape")
_LOOM_GENES = ("Gene", "var_names", "gene_names", "Accession")
_LOOM_CELLS = ("CellID", "obs_names", "cell_names")
LOOM_BLOCK = 1 << 23


def _stays_on_disk(reading: Reading, item: Any) -> bool:
    """One that is stored by columns is loaded if it can be; if not, `OnDisk` gives the cure."""
    size = stored_size(item)
    if "csc" in item.attrs.get("encoding-type", ""):
        return reading.may_stream and 2 * size > free_memory()
    return len(shape_of(item)) == 2 and reading.streams(size)


def _plain(reading: Reading, items: dict[str, Any]) -> Matrix:
    shapes = {name: shape_of(item) for name, item in items.items() if hasattr(item, "dtype")}
    item = items[name := choose(shapes, reading)]
    if _stays_on_disk(reading, item):
        require_shape(item.shape, 0)
        return Matrix(OnDisk.of(item), _kind=f"array {name!r}")
    require_room_for(item)
    return Matrix(item[...], _kind=f"array {name!r}")


def _tenx(reading: Reading, items: dict[str, Any], genomes: list[str]) -> Matrix:
    """It stores genes by cells in CSC, which is cells by genes in CSR."""
    shapes = {name: tuple(items[f"{name}/shape"][:2][::-1]) for name in genomes}
    group, shape = items[name := choose(shapes, reading)], shapes[name]
    parts = (group["data"], group["indices"], group["indptr"])
    names = [group["barcodes"], group["features/name" if "features" in group else "gene_names"]]
    names += [group[place] for place in ["features/feature_type"] if place in group]
    require_room_for(*names)
    if reading.streams(stored_size(*parts)):
        require_shape(shape, 0)
        X = OnDisk.of_csr(*parts, shape)
    else:
        require_room_for(*parts)
        require_shape(shape, len(group["data"]))
        X = as_csr(sp.csr_array(tuple(part[()] for part in parts), shape=shape))
    cells, genes, *types = (texts(item[()]) for item in names)
    kinds = types[0] if types else None
    return Matrix(X, cells, genes, "10x HDF5 file", CELLS_AND_GENES, _feature_types=kinds)


def _loom(reading: Reading, items: dict[str, Any]) -> Matrix:
    """Dense, and genes by cells; `key` may be the name of a layer."""
    places = {"matrix": "matrix"} | {name: f"layers/{name}" for name in items.get("layers", ())}
    shapes = {name: shape_of(items[place]) for name, place in places.items()}
    key = (reading.key or "matrix").removeprefix("layers/")
    item = items[places[name := choose(shapes, replace(reading, key=key))]]
    require_room_for(item)
    (genes, cells), sides = item.shape, []
    step = max(1, LOOM_BLOCK // max(1, genes))
    X = sp.vstack([sp.csr_array(item[:, low : low + step].T) for low in range(0, cells, step)])
    for group, choices in (("col_attrs", _LOOM_CELLS), ("row_attrs", _LOOM_GENES)):
        found = [items[place] for choice in choices if (place := f"{group}/{choice}") in items]
        require_room_for(*found)
        sides.append(texts(found[0][()]) if found else None)
    others = tuple(other for other in places if other != name)
    return Matrix(X, sides[0], sides[1], f"loom matrix {name!r}", CELLS_AND_GENES, others)


def _anndata_places(items: dict[str, Any]) -> dict[str, str]:
    places = {"X": "X", "raw": "raw/X" if "raw/X" in items else "raw.X"}
    places = {name: place for name, place in places.items() if place in items}
    for layer in items.get("layers", ()):
        places[f"layers/{layer}" if layer in ("X", "raw") else layer] = f"layers/{layer}"
    return places


def _anndata_key(key: str | None, places: dict[str, str]) -> str | None:
    if key is None:
        return "X" if "X" in places else None
    key = "raw" if key in ("raw.X", "raw/X") else key
    spellings = key, key.removeprefix("layers/"), f"layers/{key}"
    return next((name for name in spellings if name in places), key)


def _anndata(reading: Reading, items: dict[str, Any]) -> Matrix:
    """X by default; `key` may be "raw" or the name of a layer."""
    anndata, places = require("anndata", "io"), _anndata_places(items)
    shapes = {name: shape_of(items[place]) for name, place in places.items()}
    name = choose(shapes, replace(reading, key=_anndata_key(reading.key, places)))
    require_shape(shapes[name], 0)
    if (
        "encoding-type" in items[""].attrs
    ):  # today's layout, from which one matrix can be read alone
        item, sides = (
            items[places[name]],
            [items["obs"], items["raw/var" if name == "raw" else "var"]],
        )
        stays = _stays_on_disk(reading, item)
        require_room_for(*sides, *[item] * (not stays))
        cells, genes = map(anndata.io.read_elem, sides)
        X = OnDisk.of(item) if stays else anndata.io.read_elem(item)
    else:
        require_room_for(items[""])
        data = (anndata.read_zarr if reading.path.is_dir() else anndata.read_h5ad)(reading.path)
        source = data.raw if name == "raw" else data
        X = source.X if name in ("X", "raw") else data.layers[places[name].removeprefix("layers/")]
        cells, genes = data.obs, source.var
    return Matrix(
        as_csr(X) if sp.issparse(X) else X,
        texts(cells.index),
        texts(genes.index),
        f"AnnData matrix {name!r}",
        CELLS_AND_GENES,
        tuple(other for other in places if other != name),
        texts(genes["feature_types"]) if "feature_types" in genes else None,
        _obs=cells,
        _var=genes,
    )


def _read_tree(reading: Reading, root: Any, kind: str) -> Matrix:
    """What the tree holds decides, not the suffix; but a `key` can name any array in it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # anndata and zarr remark on old layouts and repeated names
        items = items_of(root)
        places = _anndata_places(items)
        in_anndata = places and _anndata_key(reading.key, places) in (None, *places)
        if kind == "h5ad" or ({"obs", "var"} <= items.keys() and in_anndata):
            return _anndata(reading, items)
        if {"matrix", "row_attrs", "col_attrs"} <= items.keys() and (
            kind == "loom" or reading.key is None
        ):
            return _loom(reading, items)
        if items.keys() >= set(biom.PARTS) and reading.key is None:
            return biom.of_hdf5(items)
        genomes = [name for name in items if all(f"{name}/{part}" in items for part in _TENX_PARTS)]
        return _tenx(reading, items, genomes) if genomes else _plain(reading, items)


def read_hdf5(reading: Reading, kind: str) -> Matrix:
    """The file stays open for as long as a matrix that was left in it."""
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(require("h5py", "io").File(reading.path, "r"))
        found = _read_tree(reading, file, kind)
        if isinstance(found.X, OnDisk):
            stack.pop_all()
    return found


def read_zarr(reading: Reading) -> Matrix:
    return _read_tree(reading, require("zarr", "io").open(str(reading.path), mode="r"), "zarr")
