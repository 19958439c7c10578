"""10x's HDF5 files, plain HDF5 arrays, and AnnData."""

import math
import warnings
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from gpunmf._extras import require
from gpunmf._io.arrays import CELLS_AND_GENES
from gpunmf._io.common import Matrix, as_csr, choose, require_room, require_shape, texts


def _items(group: Any) -> dict[str, Any]:
    """All that is stored under a group. Links, which may leave the file, are not followed."""
    found: dict[str, Any] = {"": group}
    if hasattr(group, "visititems"):
        group.visititems(found.__setitem__)
    return found


def _require_room_for(*groups: Any) -> None:
    datasets = [
        item for group in groups for item in _items(group).values() if getattr(item, "shape", None)
    ]
    if any(item.external or item.is_virtual for item in datasets):
        raise ValueError("it takes its data from other files. Save it again as one file.")
    require_room(
        2 * sum(math.prod(item.shape) * item.dtype.itemsize for item in datasets),
        "its declared arrays",
    )


def _shape(item: Any) -> tuple[int, ...]:
    found = item.attrs.get("shape", item.attrs.get("h5sparse_shape", getattr(item, "shape", None)))
    return () if found is None else tuple(int(side) for side in found)


def read_h5(path: Path, key: str | None) -> Matrix:
    with require("h5py", "io").File(path, "r") as file:
        items = _items(file)
        parts = ("barcodes", "data", "indices", "indptr", "shape")
        counts = [name for name in items if all(f"{name}/{part}" in items for part in parts)]
        if not counts:
            name = choose(
                {name: _shape(item) for name, item in items.items() if hasattr(item, "dtype")}, key
            )
            _require_room_for(items[name])
            return Matrix(items[name][()], _kind=f"HDF5 array {name!r}")
        group = items[
            choose({name: tuple(items[f"{name}/shape"][:2][::-1]) for name in counts}, key)
        ]
        _require_room_for(group)
        genes, cells = group["shape"][:2]
        require_shape((cells, genes), len(group["data"]))
        X = as_csr(
            sp.csr_array(
                (group["data"][()], group["indices"][()], group["indptr"][()]), shape=(cells, genes)
            )
        )
        names = group["features/name" if "features" in group else "gene_names"]
        return Matrix(
            X, texts(group["barcodes"][()]), texts(names[()]), "10x HDF5 file", CELLS_AND_GENES
        )


def read_h5ad(path: Path, key: str | None) -> Matrix:
    """X by default; `key` may be "raw" or the name of a layer."""
    anndata = require("anndata", "io")
    with require("h5py", "io").File(path, "r") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # anndata remarks on old layouts and repeated names
        items = _items(file)
        places = {"X": "X", "raw": "raw/X" if "raw/X" in items else "raw.X"}
        places |= {name: f"layers/{name}" for name in items.get("layers", ()) if name not in places}
        places = {name: place for name, place in places.items() if place in items}
        key = "raw" if key in ("raw.X", "raw/X") else key and key.removeprefix("layers/")
        name = choose(
            {name: _shape(items[place]) for name, place in places.items()},
            key or ("X" if "X" in places else None),
        )
        require_shape(_shape(items[places[name]]), 0)
        if "encoding-type" in file.attrs:  # today's layout, from which one matrix can be read alone
            wanted = [
                items[place]
                for place in (places[name], "obs", "raw/var" if name == "raw" else "var")
            ]
            _require_room_for(*wanted)
            X, cells, genes = map(anndata.io.read_elem, wanted)
        else:
            _require_room_for(file)
            data = anndata.read_h5ad(path)
            source = data.raw if name == "raw" else data
            X = source.X if name in ("X", "raw") else data.layers[name]
            cells = data.obs
            genes = source.var
    others = tuple(other for other in places if other != name)
    X = as_csr(X) if sp.issparse(X) else X
    return Matrix(
        X,
        texts(cells.index),
        texts(genes.index),
        f"AnnData matrix {name!r}",
        CELLS_AND_GENES,
        others,
    )
