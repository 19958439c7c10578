"""The components of whatever a user holds: a model, an AnnData with programmes, or a table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpunmf._backends.memory import is_sparse, to_host
from gpunmf._backends.types import HostArray
from gpunmf._operands.containers import Labels, Named, Names, is_anndata, names_of
from gpunmf._operands.inputs import check_entries, clean
from gpunmf._operands.labels import are_names, are_places


class Profiles(NamedTuple):
    """A row for each component. One with no name has its number for a label."""

    values: HostArray
    labels: list[Any]
    features: Labels

    def transposed(self) -> "Profiles":
        labels = self.features or list(range(self.values.shape[1]))
        return Profiles(self.values.T, labels, self.labels if are_names(self.labels) else None)


def programs_key(adata: Any, name: str, preferred: str = "nmf") -> str:
    """The `key_added` of an AnnData's programmes: the preferred, the default, or the only one."""
    keys = [
        key
        for key, kept in adata.uns.items()
        if f"{key}_spectra" in adata.varm or (isinstance(kept, Mapping) and "top_scores" in kept)
    ]
    for key in (preferred, "nmf", *(keys if len(keys) == 1 else ())):
        if key in keys:
            return str(key)
    if not keys:
        raise ValueError(f"{name} is an AnnData with no programmes. Run gene_programs on it first.")
    raise ValueError(
        f"{name} has several sets of programmes, {keys}. Pass a copy that keeps one in its uns."
    )


def _programs_of(adata: Any, name: str, by_symbol: bool) -> Named:
    """Projected cells have the reference's spectra, of its selected genes."""
    key = programs_key(adata, name)
    kept = adata.uns[key]
    names = list(kept["names"]) if "names" in kept else None
    if f"{key}_spectra" not in adata.varm:
        genes = kept["reference"]["symbols" if by_symbol else "genes"]
        return Named(kept["reference"]["spectra"], Names(names, list(genes)))
    column = kept.get("params", {}).get("gene_symbols")
    genes = adata.var[column].astype(str) if by_symbol and column in adata.var else adata.var_names
    return Named(np.asarray(adata.varm[f"{key}_spectra"]).T, Names(names, genes.tolist()))


def _as_named(source: Any, name: str, by_symbol: bool) -> Any:
    if is_anndata(source):
        return _programs_of(source, name, by_symbol)
    if hasattr(source, "column_names") and hasattr(source, "X"):
        return Named(source.X, Names(source.row_names, source.column_names))
    if not hasattr(source, "get_params"):
        return source
    if not hasattr(source, "components_"):
        raise ValueError(f"{name} is a {type(source).__name__} with no components_. Fit an NMF.")
    k = source.components_.shape[0]
    known = list(getattr(source, "_component_names", ()))[:k]
    features = list(getattr(source, "feature_names_in_", ())) or None
    return Named(source.components_, Names([*known, *range(len(known), k)], features))


def profiles_of(source: Any, name: str, by_symbol: bool = False) -> Profiles:
    """`name` is the argument's, for messages. `by_symbol` heeds an AnnData's `gene_symbols`."""
    source = _as_named(source, name, by_symbol)
    values = to_host(clean(source, name))
    check_entries(values, None, name, signed=True)
    values = np.asarray(values.toarray() if is_sparse(values) else values, float)
    rows, columns = names_of(source)
    counted = not columns or are_places(columns)
    return Profiles(values, rows or list(range(len(values))), None if counted else columns)
