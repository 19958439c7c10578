"""The commands' `summary.png`."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpunmf import plot
from gpunmf._backends.types import HostArray
from gpunmf._io.common import Matrix
from gpunmf._io.layout import as_floats, is_ordered
from gpunmf._programs.job import Programs

MOST_PANELS, MOST_ROWS = 12, 600
LEAST_BANDS, SMOOTH = 16, 0.9


def size_of_fit(k: int) -> tuple[float, float]:
    return 14, max(6.5, 1.4 + 2.3 * math.ceil(min(k, MOST_PANELS) / 4))


def _panels(figure: Any, k: int, title: str) -> Any:
    figure.suptitle(title + (f" of the first {MOST_PANELS}" if k > MOST_PANELS else ""))
    across = min(k, 4 if k > 6 else 3)
    return figure.subplots(math.ceil(min(k, MOST_PANELS) / across), across)


def _spectral_axis(data: Matrix, H: HostArray) -> HostArray | None:
    """If the features are points on a scale: named by numbers in order, or unnamed and smooth."""
    named = as_floats(data.column_names or ())
    numbered = np.arange(H.shape[1])
    if (
        is_ordered(named)
        and not np.array_equal(named, numbered)
        and data._kind != "list of entries"
    ):
        return named
    if data._image:
        return numbered
    centred = H - H.mean(axis=1, keepdims=True)
    smooth = (centred[:, 1:] * centred[:, :-1]).sum() > SMOOTH * (centred**2).sum()
    return numbered if H.shape[1] >= LEAST_BANDS and smooth else None


def _draw_usage(ax: Any, W: HostArray) -> None:
    """Samples in their own order, averaged into pixels."""
    starts = np.unique(np.arange(min(len(W), MOST_ROWS)) * len(W) // min(len(W), MOST_ROWS))
    means = np.add.reduceat(W, starts) / np.diff(starts, append=len(W))[:, None]
    largest = means.max(axis=0)
    shown = (means / np.where(largest > 0, largest, 1)).T
    extent = (0, len(W), W.shape[1] - 0.5, -0.5)
    ax.imshow(shown, cmap="magma", aspect="auto", interpolation="nearest", extent=extent, vmin=0)
    ax.set(xlabel="sample", ylabel="component", title="W, each component on its own scale")
    ax.yaxis.get_major_locator().set_params(integer=True)


def draw_fit(figure: Any, model: Any, W: HostArray, data: Matrix) -> None:
    left, right = figure.subfigures(1, 2, width_ratios=[1, 1.1 if data._image else 2])
    upper, lower = left.subplots(2, 1, height_ratios=[1, 2])
    plot.convergence(model, "iteration", ax=upper)
    upper.set_title("Convergence")
    if data._image:
        plot.components(W.T[:MOST_PANELS], data._image, ax=lower)
        lower.set_title("W as maps, in rows from component 0")
    else:
        _draw_usage(lower, W)
    if (axis := _spectral_axis(data, model.components_)) is not None:
        right.suptitle("Components")
        first = SimpleNamespace(
            components_=model.components_[:MOST_PANELS], _component_names=model._component_names
        )
        plot.components(first, x=axis, ax=right.subplots())
    else:
        panels = _panels(right, model.n_components_, "Heaviest features")
        plot.top_features(model, ax=panels)


def draw_clusters(figure: Any, model: Any) -> None:
    left, middle, right = figure.subplots(1, 3)
    plot.convergence(model, "iteration", ax=left)
    middle.bar(*np.unique(model.labels_, return_counts=True))
    middle.set(xlabel="cluster (-1: none)", ylabel="samples")
    middle.xaxis.get_major_locator().set_params(integer=True)
    if model.affinity_matrix_ is None:
        right.set_axis_off()
    else:
        plot.similarity(model, ax=right)


def draw_programs(figure: Any, found: Programs) -> None:
    left, right = figure.subfigures(1, 2, width_ratios=[1, 2])
    upper, lower = left.subplots(2, 1, height_ratios=[1, 1.6])
    k = len(found.spectra)
    plot._program_ranks(found.by_rank, k, upper)
    plot.similarity(1 - found.merged.distances**2 / 2, found.merged.labels, ax=lower)
    lower.set(xlabel="restarts' components, by programme", ylabel=None, title="Agreement")
    lower.set_aspect("auto")  # a fixed shape would push the upper panel's label off the figure
    panels = _panels(right, k, "Top genes by score")
    plot.top_features(found.reference, ax=panels)
