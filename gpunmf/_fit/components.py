"""The sizes of fitted components, their shares and their top features."""

from typing import Any

import numpy as np

from gpunmf._backends.types import HostArray

NORMS = {"sum": 1, "norm": 2, "max": np.inf}


def sizes(components: HostArray, how: str) -> HostArray:
    """What to divide each component by; 1 for one that is zero."""
    largest = components.max(axis=1).astype(float)
    largest[largest == 0] = 1
    found = np.linalg.norm(components / largest[:, None], NORMS[how], axis=1)
    return largest * np.where(found > 0, found, 1)


def shares(mass_W: HostArray, mass_H: HostArray) -> HostArray:
    """Of the sum of W H, from each component's sums in the two factors. Equal, if all are zero."""
    totals = mass_W / (mass_W.max() or 1) * (mass_H / (mass_H.max() or 1))
    return totals / totals.sum() if totals.any() else np.full(len(totals), 1 / len(totals))


def specificity(components: HostArray) -> HostArray:
    """p log(p / p̄), for components p that each sum to 1 and their mean p̄."""
    p = components / sizes(components, "sum")[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(p > 0, p * np.log(p / p.mean(axis=0)), -np.inf)


def top_features(components: HostArray, names: Any, n: int, by: str) -> list[list[Any]]:
    scores = specificity(components) if by == "specificity" else components
    order = np.lexsort((-components, -scores), axis=1)[:, :n]
    tops = [top[row[top] > 0] for row, top in zip(components, order, strict=True)]
    return [(top if names is None else np.asarray(names)[top]).tolist() for top in tops]
