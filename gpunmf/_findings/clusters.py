"""The findings of a symmetric NMF."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.memory import to_host
from gpunmf._backends.types import HostArray
from gpunmf._findings.factors import largest
from gpunmf._findings.records import Cluster, Clusters, Quality, named
from gpunmf._operands.on_disk import by_blocks

MEMBERS = 25


def modularity(graph: Any, labels: HostArray) -> float | None:
    """Newman's, with edges undirected and each unplaced node alone. None for negative weights."""
    n = len(labels)
    groups = np.where(labels < 0, labels.max() + 1 + np.arange(n), labels)
    ends = np.zeros(groups.max() + 1)
    within = 0.0
    for rows, block in by_blocks(graph):
        edges = sp.coo_array(block)
        if edges.data.min(initial=0) < 0:
            return None
        sources = rows.start + edges.row
        weights = edges.data.astype(float) * np.where(sources == edges.col, 2, 1)  # a loop's ends
        within += weights[groups[sources] == groups[edges.col]].sum()
        for side in (sources, edges.col):
            ends += np.bincount(groups[side], weights / 2, len(ends))
    total = ends.sum()
    return float(within / total - ((ends / total) ** 2).sum()) if total else None


def clusters_of(model: Any, names: Sequence[Any] | None, graph: Any = None) -> Clusters:
    """Without the user's `graph`, the modularity is that of the model's own."""
    labels = np.asarray(to_host(model.labels_))
    E = np.asarray(to_host(model.embedding_))
    sizes = np.bincount(labels[labels >= 0], minlength=E.shape[1])

    def cluster(label: int) -> Cluster:
        members = [named(names, i) for i in largest(E[:, label] * (labels == label), MEMBERS)]
        return Cluster(label, int(sizes[label]), float(sizes[label] / len(labels)), members)

    links = to_host(getattr(model, "affinity_matrix_", None)) if graph is None else graph
    whole = links is not None and links.shape == (len(labels), len(labels))
    return Clusters(
        clusters=list(map(cluster, largest(sizes, len(sizes)).tolist())),
        unplaced=int((labels < 0).sum()),
        quality=Quality.of(model)._replace(modularity=modularity(links, labels) if whole else None),
        of_given_graph=graph is not None,
        model=model,
    )
