"""Single charts. Each draws in `ax` if given, and returns the figure."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from gpunmf._backends.memory import to_host
from gpunmf._estimators.results import programs_key
from gpunmf._extras import require
from gpunmf._operands.containers import is_anndata
from gpunmf.plot._labels import legend, named_bars, plain, short

_PIXELS = 600


def _axes(ax: Any, size: tuple[float, float] = (6, 4)) -> Any:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]


def _whole_ticks(axis: Any) -> None:
    axis.set_major_locator(require("matplotlib.ticker", "plot").MaxNLocator(integer=True))


def _components_of(model: Any) -> Any:
    if is_anndata(model):
        raise TypeError("An AnnData's programmes are drawn by top_features and rank_curve.")
    return np.asarray(to_host(getattr(model, "components_", model)))


def _titles(model: Any, k: int, prefix: str = "") -> list[str]:
    """Known components' names, and the others' numbers."""
    known = [short(name) for name in getattr(model, "_component_names", ())][:k]
    return [*known, *(f"{prefix}{j}" for j in range(len(known), k))]


def convergence(models: Any, x: str = "seconds", *, ax: Any = None) -> Any:
    """The objective as fits went on.

    Parameters
    ----------
    models : a fitted estimator, a list of them, or a dict from names to them
        Each gives one curve.
    x : {"seconds", "iteration"}, default="seconds"
        The horizontal axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> X = np.array([[1.0, 0, 2], [2, 0, 4], [0, 3, 1], [1, 3, 3]])
    >>> figure = gpunmf.plot.convergence(gpunmf.NMF(1).fit(X), "iteration")
    """
    if x not in ("seconds", "iteration"):
        raise ValueError(f"x={x!r} is unknown. Use 'seconds' or 'iteration'.")
    if isinstance(models, Mapping):
        named = [(str(name), model) for name, model in models.items()]
    else:
        listed = list(models) if isinstance(models, Sequence) else [models]
        named = [
            (str(getattr(model, "solver", None) or type(model).__name__), model) for model in listed
        ]
    ax, histories = _axes(ax), [model.history_ for _, model in named]
    lines = [
        ax.plot(h[x], h["objective"], marker="o" if len(h[x]) == 1 else None)[0] for h in histories
    ]
    values = np.concatenate([history["objective"] for history in histories])
    if 0 < 10 * values.min() < values.max():
        ax.set_yscale("log")
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    if x == "iteration":
        _whole_ticks(ax.xaxis)
    ax.set(xlabel=x, ylabel="objective")
    if len(named) > 1:
        legend(ax, lines, [name for name, _ in named])
    return ax.figure


def components(
    model: Any, shape: tuple[int, int] | None = None, *, x: Any = None, ax: Any = None
) -> Any:
    """Components as images of `shape`, each on its own scale, or without it as spectra over `x`.

    Parameters
    ----------
    model : a fitted estimator, or an array of shape (n_components, n_features)
        Whose components to draw.
    shape : (height, width), optional
        Of the image that each component is.
    x : array of shape (n_features,), optional
        The features' places on the axis, such as wavelengths.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> figure = gpunmf.plot.components(np.eye(6)[:2], shape=(2, 3))
    """
    H = _components_of(model)
    if shape is None:
        ax = _axes(ax, (7, 4))
        lines = ax.plot(np.arange(H.shape[1]) if x is None else x, H.T)
        ax.set(xlabel="feature" if x is None else None, ylabel="weight")
        legend(
            ax,
            lines,
            _titles(model, len(H)),
            title="component",
            ncols=math.ceil(len(H) / 12),
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
        return ax.figure
    if math.prod(shape) != H.shape[1] or x is not None:
        raise ValueError(
            f"Images need a shape with {H.shape[1]} pixels, and no x; shape is {shape}."
        )
    across, (height, width) = math.ceil(math.sqrt(2 * len(H))), shape
    down = math.ceil(len(H) / (across := min(across, len(H))))
    sheet = np.full((down * (height + 1) - 1, across * (width + 1) - 1), np.nan)
    for j, row in enumerate(H):
        top, left = j // across * (height + 1), j % across * (width + 1)
        sheet[top : top + height, left : left + width] = row.reshape(shape) / (row.max() or 1)
    ax = _axes(ax, (7, min(10, 7 * sheet.shape[0] / sheet.shape[1])))
    ax.imshow(sheet, cmap="magma", vmin=0, vmax=1, interpolation="nearest")
    ax.set_axis_off()
    return ax.figure


class _Bars(NamedTuple):
    """Of one component, the highest first."""

    title: str
    names: list[Any]
    heights: Any


def _top_genes(genes: Any, scores: Any, n: int) -> list[_Bars]:
    pairs = enumerate(zip(genes, scores, strict=True))
    return [_Bars(f"program_{j}", list(names[:n]), heights[:n]) for j, (names, heights) in pairs]


def _heaviest(model: Any, names: Sequence[str] | None, n: int) -> list[_Bars]:
    prefix = "component "
    if hasattr(model, "top_scores"):
        return _top_genes(model.top_genes, model.top_scores, n)
    if is_anndata(model):
        key = programs_key(model, "model")
        kept = model.uns[key]
        if "top_scores" in kept and (names is None or f"{key}_scores" not in model.varm):
            return _top_genes(kept["top_genes"], kept["top_scores"], n)
        names = model.var_names if names is None else names
        model = model.varm[f"{key}_scores"].T
        prefix = "program_"
    H = _components_of(model)
    labels = list(
        getattr(model, "feature_names_in_", range(H.shape[1])) if names is None else names
    )
    if len(labels) != H.shape[1]:
        raise ValueError(
            f"There are {len(labels)} names for {H.shape[1]} features. Give one for each."
        )
    tops = np.argsort(-H, axis=1, kind="stable")[:, :n]
    return [
        _Bars(title, [labels[i] for i in top], row[top])
        for title, row, top in zip(_titles(model, len(H), prefix), H, tops, strict=True)
    ]


def top_features(
    model: Any, names: Sequence[str] | None = None, n: int = 8, *, ax: Any = None
) -> Any:
    """A bar chart of each component's `n` heaviest features.

    Parameters
    ----------
    model : a fitted estimator, an AnnData, or an array of shape (n_components, n_features)
        Whose components to draw. An AnnData's gene programmes are drawn by their scores.
    names : sequence of str, optional
        By default the model's `feature_names_in_`, or the features' numbers.
    n : int, default=8
        How many for each component.
    ax : sequence of axes, optional
        One for each of the first components.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> X = np.array([[1.0, 0, 2], [2, 0, 4], [0, 3, 1], [1, 3, 3]])
    >>> figure = gpunmf.plot.top_features(gpunmf.NMF(2).fit(X), ["CD4", "CD8A", "ACTB"], n=2)
    """
    charts = _heaviest(model, names, n)
    if ax is None:
        across = min(len(charts), 5 if len(charts) > 8 else 4)
        down = math.ceil(len(charts) / across)
        size = (2.5 * across, (0.7 + 0.2 * n) * down)
        ax = require("matplotlib.pyplot", "plot").subplots(
            down, across, figsize=size, layout="constrained"
        )[1]
    panels = np.ravel(ax)
    for panel, (title, labels, heights) in zip(panels, charts, strict=False):
        named_bars(panel, labels, heights)
        panel.set_title(title, fontsize=10, **plain(title))
    for panel in panels[len(charts) :]:
        panel.set_axis_off()
    return panels[0].figure


def program_ranks(by_rank: Mapping[str, Any], kept: int, ax: Any) -> Any:
    ranks = by_rank["rank"]
    for side, name, colour in ((ax, "stability", "C0"), (ax.twinx(), "error", "C1")):
        side.plot(ranks, by_rank[name], marker="o", color=colour)
        side.set_ylabel(name, color=colour)
    ax.axvline(kept, color="grey", linestyle=":")
    ax.set(xlabel="rank", xticks=ranks[:: math.ceil(len(ranks) / 12)], title=f"Rank {kept} is kept")
    return ax.figure


def rank_curve(result: Any, *, ax: Any = None) -> Any:
    """The scores of `gpunmf.select_rank`, with the best rank marked.

    Error bars are the standard error of each rank's difference from the least held-out error.

    Parameters
    ----------
    result : RankSelection or AnnData
        What `select_rank` returned, or what `gene_programs` has run on.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> rng = np.random.default_rng(0)
    >>> X = rng.poisson(20 * rng.gamma(0.5, size=(60, 2)) @ rng.gamma(0.5, size=(2, 30)))
    >>> figure = gpunmf.plot.rank_curve(gpunmf.select_rank(X, [1, 2, 3], random_state=0))
    """
    if is_anndata(result):
        kept = result.uns[programs_key(result, "result")]
        if "ranks" not in kept:
            raise ValueError(
                "These cells were projected, and no rank was tried. Pass the reference."
            )
        return program_ranks(kept["ranks"], kept["n_components"], _axes(ax))
    ax = _axes(ax)
    table = result.table
    names = [
        name
        for name in ("held_out_error", "training_error", "silhouette", "cophenetic")
        if name in table
    ]
    lines = [ax.plot(result.ranks, table[name], marker="o")[0] for name in names]
    if "standard_error" in table:
        spread = table["standard_error"]
        ax.errorbar(result.ranks, result.scores, spread, fmt="none", capsize=3, color="C0")
    lines.append(ax.axvline(result.best_rank, color="grey", linestyle=":"))
    legend(
        ax, lines, [name.replace("_", " ") for name in names] + [f"best rank: {result.best_rank}"]
    )
    _whole_ticks(ax.xaxis)
    ax.set(xlabel="rank", ylabel="error of an entry" if result.method == "cv" else "stability")
    return ax.figure


def similarity(matrix: Any, labels: Any = None, *, ax: Any = None) -> Any:
    """A similarity or consensus matrix, ordered by cluster. A large one is averaged into pixels.

    Parameters
    ----------
    matrix : a fitted `SymNMF`, or a square array or sparse matrix
        What to draw.
    labels : array, optional
        By default the model's. A dense matrix without them is ordered by average linkage.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> M = np.kron(np.eye(2), np.ones((3, 3)))  # two groups of three
    >>> figure = gpunmf.plot.similarity(M, labels=[0, 0, 0, 1, 1, 1])
    """
    labels = to_host(getattr(matrix, "labels_", None) if labels is None else labels)
    M = to_host(getattr(matrix, "affinity_matrix_", matrix))
    if M is None or M.shape[0] != M.shape[1] or (labels is None and sp.issparse(M)):
        raise ValueError(
            "A square matrix is needed, with labels if it is sparse. A model may have kept none: "
            "see its affinity_matrix_."
        )
    n, pixels = M.shape[0], min(M.shape[0], _PIXELS // 3 if sp.issparse(M) else _PIXELS)
    if labels is None:
        order = hierarchy.leaves_list(
            hierarchy.linkage(squareform(M.max() - M, checks=False), "average")
        )
    else:
        order = np.argsort(labels, kind="stable")
    bins = np.arange(n) * pixels // n
    mean = sp.csr_array((1 / np.bincount(bins)[bins], (bins, order)), shape=(pixels, n))
    image = mean @ (mean @ M).T
    image = image.toarray() if sp.issparse(image) else image
    ax = _axes(ax, (5.6, 4.6))
    top = np.quantile(image[image > 0], 0.98) if (image > 0).any() else None
    shown = ax.imshow(image, cmap="Blues", vmax=top, extent=(0, n, n, 0), interpolation="nearest")
    if labels is not None:
        edges = [
            0,
            *(1 + np.flatnonzero(np.diff(np.unique(labels, return_inverse=True)[1][order]))),
            n,
        ]
        for a, b in itertools.pairwise(edges):
            ax.plot([a, b, b, a, a], [a, a, b, b, a], color="tab:orange", linewidth=0.7)
    ax.set(xlabel="sample, by cluster", ylabel="sample, by cluster", xlim=(0, n), ylim=(n, 0))
    ax.figure.colorbar(shown, ax=ax, label="similarity", shrink=0.8)
    return ax.figure
