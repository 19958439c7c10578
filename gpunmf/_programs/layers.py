"""The counts of an AnnData, left where they are: in memory, on a GPU or on disk."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpunmf._backends.types import HostArray
from gpunmf._operands.containers import check_viewed, is_anndata
from gpunmf._operands.inputs import clean
from gpunmf._programs.counts import Counts, likeliest_counts


class Layer(NamedTuple):
    """`places` are those of the AnnData's genes among the counts'."""

    counts: Counts
    places: HostArray


def _others(adata: Any) -> list[str]:
    return [*adata.layers, *([] if adata.raw is None else ["raw"])]


def _source(adata: Any, layer: str | None) -> Any:
    if layer in adata.layers:
        return adata.layers[layer]
    if layer is None:
        if adata.isbacked and not adata.file.is_open:  # as `to_memory` leaves it
            adata.file.open()
        if adata.isbacked and "X" not in adata.file:
            raise ValueError(f"adata has no X. Pass one of {_others(adata)} as layer.")
        return adata
    if layer != "raw" or adata.raw is None:
        raise ValueError(
            f"adata has no layer {layer!r}. Use one of {_others(adata)}, or None for X."
        )
    return adata.raw.X


def _matrix(adata: Any, layer: str | None) -> Any:
    return clean(_source(adata, layer), "adata", untidy=True, on_disk=True)


def _cure(adata: Any, layer: str | None) -> str:
    others = [other for other in (None, *_others(adata)) if other != layer]
    for other in likeliest_counts(others, lambda other: _matrix(adata, other)):
        return f"Pass layer={other!r}, which holds counts."
    return "Keep the counts in a layer before normalising, and pass its name as layer=."


def _places_in_raw(adata: Any) -> HostArray:
    names = adata.raw.var_names
    if not (names.is_unique and adata.var_names.is_unique and adata.var_names.isin(names).all()):
        raise ValueError("adata.raw's genes cannot be matched by name. Pass adata.raw.to_adata().")
    return np.asarray(names.get_indexer(adata.var_names))


def _with_columns_of(whole: pd.DataFrame, var: pd.DataFrame) -> pd.DataFrame:
    """The values in `var` are the later ones, so they stand where both have a column."""
    merged = whole.astype(object)
    merged.loc[var.index, var.columns] = var.astype(object)
    return merged


def layer_of(adata: Any, layer: str | None) -> Layer:
    """`raw` keeps all its genes, so that each cell's total is whole."""
    if not is_anndata(adata):
        raise TypeError(f"adata is a {type(adata).__name__}. Pass anndata.AnnData(counts).")
    if adata.isbacked and adata.is_view:
        raise ValueError(
            "adata is a view of a backed AnnData, which cannot hold results. Pass "
            "adata.copy(filename), or adata.to_memory()."
        )
    check_viewed(adata)
    X = _matrix(adata, layer)
    var = adata.var
    places = np.arange(adata.n_vars)
    offered = None
    if layer == "raw" and layer not in adata.layers and not adata.raw.var_names.equals(var.index):
        places = _places_in_raw(adata)
        whole = adata.raw.var
        offered = whole.index.isin(var.index)
        var = _with_columns_of(whole, var)
    name = "adata.X" if layer is None else f"The layer {layer!r}"
    names = var.index.tolist()
    return Layer(
        Counts(X, names, name, lambda: _cure(adata, layer), adata.obs, var, offered), places
    )
