"""Objects that hold a matrix and its names: data frames, AnnData and graphs.

None of their libraries is imported here. An object of theirs shows that it already is.
"""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpunmf._backends.memory import is_sparse, on_gpu
from gpunmf._backends.sparse_check import checked_sparse
from gpunmf._operands.on_disk import OnDisk

Data: TypeAlias = Any
"""What a user passes for a matrix, until `clean` has found out what it is."""
Labels: TypeAlias = list[Any] | None


class NotAMatrixError(TypeError, ValueError):
    pass


class Names(NamedTuple):
    rows: Labels = None
    columns: Labels = None


@dataclass(frozen=True, eq=False)
class Named:
    """A matrix of any kind with names, as a file gives them."""

    X: Data
    names: Names


def _is(thing: object, module: str, *kinds: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(thing, tuple(getattr(loaded, kind) for kind in kinds))


def is_graph(X: Data) -> bool:
    return _is(X, "networkx", "Graph")


def is_anndata(X: Data) -> bool:
    return _is(X, "anndata", "AnnData")


def names_of(X: Data) -> Names:
    if isinstance(X, Named):
        return X.names
    if _is(X, "pandas", "DataFrame"):
        return Names(X.index.tolist(), X.columns.tolist())
    if is_anndata(X):
        return Names(X.obs_names.tolist(), X.var_names.tolist())
    if _is(X, "polars", "DataFrame"):
        return Names(None, X.columns)
    return Names(list(X), list(X)) if is_graph(X) else Names()


def _from_pandas(frame: Any) -> Any:
    pandas, kinds = sys.modules["pandas"], list(frame.dtypes)
    if kinds and all(
        isinstance(kind, pandas.SparseDtype) and kind.fill_value == 0 for kind in kinds
    ):
        return frame.sparse.to_coo()
    if all(pandas.api.types.is_numeric_dtype(kind) and kind.kind != "c" for kind in kinds):
        dtype = np.float32 if all(str(kind).lower() == "float32" for kind in kinds) else np.float64
        native = all(isinstance(kind, np.dtype) for kind in kinds)
        return frame.to_numpy(dtype) if native else frame.to_numpy(dtype, na_value=np.nan)
    return frame.to_numpy()


def _from_polars(frame: Any, name: str) -> Any:
    polars = sys.modules["polars"]
    for column, kind in frame.schema.items():
        if not kind.is_numeric() and kind != polars.Boolean:
            raise ValueError(f"Column {column!r} of {name} holds {kind}, not numbers. Drop it.")
    narrow = all(kind == polars.Float32 for kind in frame.dtypes)
    return frame.cast(polars.Float32 if narrow else polars.Float64).to_numpy()


def _advice(X: object) -> str:
    if isinstance(X, str | os.PathLike):
        return "To read a file, pass gpunmf.read_matrix(path).X"
    if hasattr(X, "to_memory"):
        return "Pass its .to_memory()"
    if hasattr(type(X), "collect"):
        return "Pass its .collect()"
    if hasattr(X, "X"):
        return "Pass its .X"
    return "Pass an array, a sparse matrix, a pandas or Polars frame, AnnData or a NetworkX graph"


def check_viewed(adata: Any) -> None:
    """A view of an AnnData cuts its matrices out of the whole's as soon as they are asked for."""
    whole = getattr(adata, "_adata_ref", None)
    if whole is not None:
        for matrix in (whole.X, *whole.layers.values()):
            if is_sparse(matrix):
                checked_sparse(matrix, "A matrix of the AnnData")


def _of_anndata(adata: Any) -> Any:
    """A backed view's own X would be read whole."""
    if adata.isbacked and adata.is_view and hasattr(adata, "_adata_ref"):
        return unwrapped(adata._adata_ref, "X")[adata._oidx, adata._vidx]
    check_viewed(adata)
    return adata.X


def unwrapped(X: Data, name: str) -> Any:
    """A container's matrix, an array-like as it is or as `OnDisk`, and else an error."""
    if type(X) is np.ndarray:
        return X
    if isinstance(X, Named):
        return unwrapped(X.X, name)
    if is_anndata(X) and (X := _of_anndata(X)) is None:
        raise ValueError(f"{name} is an AnnData with no X. Pass one of its layers.")
    if isinstance(X, OnDisk):
        return X
    if _is(X, "anndata.abc", "CSRDataset", "CSCDataset"):
        return OnDisk.of(X.group)
    if _is(X, "h5py", "Dataset") or _is(X, "zarr", "Array") or _is(X, "dask.array", "Array"):
        return OnDisk.of(X)
    if _is(X, "pandas", "DataFrame"):
        return _from_pandas(X)
    if _is(X, "polars", "DataFrame"):
        return _from_polars(X, name)
    if is_graph(X):
        if len(X) == 0:
            raise ValueError(f"{name} is a graph with no nodes.")
        return sys.modules["networkx"].to_scipy_sparse_array(X, dtype=float)
    protocols = ("__array__", "__array_interface__", "__array_namespace__", "__dlpack__")
    is_array = is_sparse(X) or on_gpu(X) or any(hasattr(X, protocol) for protocol in protocols)
    is_list = isinstance(X, Sequence) and not isinstance(X, str | bytes)
    if (is_array and not hasattr(X, "to_memory")) or is_list:
        return X
    raise NotAMatrixError(f"{name} is a {type(X).__name__}, not a matrix. {_advice(X)}.")
