"""One figure of a whole result."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpunmf._extras import require
from gpunmf._findings.axes import Kind
from gpunmf._findings.gathering import findings_of
from gpunmf._findings.records import Clusters, Component, Factors, Findings, Ranks
from gpunmf.plot import _charts
from gpunmf.plot._labels import named_bars, plain, short
from gpunmf.plot._profiles import GREY, draw_profile, magnified
from gpunmf.plot._samples import colours, draw_contributions, draw_map

WIDTH = 13
MOST_PANELS = 12
MOST_CLUSTERS = 20
TOP_FEATURES = 8
OVERVIEW_HEIGHT = 3.2
_PANEL_HEIGHTS = {Kind.MUTATIONS: 1.6, Kind.SPECTRUM: 1.7, Kind.MANY: 2.0}
_CAPTIONS = {
    Kind.SPECIES: "each one's share of every {feature}",
    Kind.MANY: "each one's top {feature}s",
}

NewFigure = Callable[..., Any]


def percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.0005 or share == 0 else "<0.1%"


def _title(component: Component) -> str:
    title = f"{short(component.name)}: {percent(component.share)}"
    if component.is_faint:
        return f"{title}, all but zero"
    if component.match is not None:
        return f"{title}, like {short(component.match.name, 14)} ({component.match.cosine:.2f})"
    return title if component.stability is None else f"{title}, stability {component.stability:.2f}"


def _heading(factors: Factors, shown: int) -> str:
    k = len(factors.components) + len(factors.absent)
    word = factors.words.component
    heading = f"The {shown} largest of {k} {word}s" if shown < k else f"The {word}s, largest first"
    caption = _CAPTIONS.get(factors.axis.kind, "").format(feature=factors.words.feature)
    return f"{heading}: {caption}" if caption else heading


def _draw_panel(ax: Any, factors: Factors, component: Component, colour: Any) -> None:
    if factors.axis.kind is Kind.MANY:
        heights = component.top.heights[:TOP_FEATURES]
        named_bars(ax, component.top.names, heights, GREY if component.is_faint else colour)
        ax.set_xlim(0, 1.05 * (np.max(heights, initial=0) or 1) * magnified(component))
    else:
        draw_profile(ax, factors, component, colour)
    title = _title(component)
    ax.set_title(title, size=9.5, loc="left", **plain(title))


def has_progress(factors: Factors) -> bool:
    """Whether there is more to draw than one point."""
    if factors.by_rank is not None:
        return len(factors.by_rank["rank"]) > 1
    return factors.model is not None and len(factors.model.history_["iteration"]) > 2


def draw_progress(ax: Any, factors: Factors) -> None:
    if factors.by_rank is not None:
        _charts.program_ranks(factors.by_rank, len(factors.profiles), ax)
    else:
        _charts.convergence(factors.model, "iteration", ax=ax)


def _draw_overview(area: Any, factors: Factors, shown: list[Component]) -> None:
    samples = factors.samples
    if samples is None:
        draw_progress(area.subplots(), factors)
        return
    if has_progress(factors):
        area, side = area.subfigures(1, 2, width_ratios=[3.2, 1])
        draw_progress(side.subplots(), factors)
    if samples.image is None:
        draw_contributions(area.subplots(), factors)
        return
    down = math.ceil(len(shown) / 6)
    maps = area.subplots(down, math.ceil(len(shown) / down), squeeze=False).ravel()
    for ax in maps:
        ax.set_axis_off()
    for ax, component in zip(maps, shown, strict=False):
        draw_map(ax, samples, component)
        ax.set_title(short(component.name), size=9, **plain(component.name))


def _of_factors(new: NewFigure, factors: Factors) -> Any:
    shown = factors.components[:MOST_PANELS]
    if not shown:
        figure = new(figsize=(6, 1))
        figure.suptitle(f"Every {factors.words.component} is zero.")
        return figure
    kind = factors.axis.kind
    down = math.ceil(len(shown) / (4 if kind is Kind.MANY else 3))
    across = math.ceil(len(shown) / down)
    height = 0.5 + down * _PANEL_HEIGHTS.get(kind, 2.4)
    if factors.samples is not None or has_progress(factors):
        figure = new(figsize=(WIDTH, OVERVIEW_HEIGHT + height), layout="constrained")
        overview, area = figure.subfigures(2, 1, height_ratios=[OVERVIEW_HEIGHT, height])
        _draw_overview(overview, factors, shown)
    else:
        figure = area = new(figsize=(WIDTH, height), layout="constrained")
    area.suptitle(_heading(factors, len(shown)))
    panels = area.subplots(down, across, squeeze=False).ravel()
    for ax, component, colour in zip(panels, shown, colours(len(shown)), strict=False):
        _draw_panel(ax, factors, component, colour)
    for ax in panels[len(shown) :]:
        ax.remove()
    return figure


def draw_sizes(ax: Any, found: Clusters) -> None:
    shown = found.clusters[:MOST_CLUSTERS]
    places = range(len(shown))
    ax.barh(places, [cluster.size for cluster in shown])
    texts = [
        f"{', '.join(short(name, 18) for name in cluster.members[:3])}  [{cluster.label}]"
        for cluster in shown
    ]
    ax.set_yticks(places, texts, size=8, **plain(*texts))
    ax.invert_yaxis()
    which = (
        "Clusters" if len(shown) == len(found.clusters) else f"The {len(shown)} largest clusters"
    )
    ax.set(xlabel="members", title=f"{which} [label]")
    ax.spines[["top", "right"]].set_visible(False)


def has_similarity(found: Clusters) -> bool:
    M = getattr(found.model, "affinity_matrix_", None)
    return M is not None and M.shape[0] == M.shape[1]


def _of_clusters(new: NewFigure, found: Clusters) -> Any:
    figure = new(figsize=(WIDTH, 4.4), layout="constrained")
    widths = [1, 1.3, 0.8] if has_similarity(found) else [1, 0.8]
    axes = figure.subplots(1, len(widths), width_ratios=widths)
    draw_sizes(axes[0], found)
    if has_similarity(found):
        _charts.similarity(found.model, ax=axes[1])
    _charts.convergence(found.model, "iteration", ax=axes[-1])
    if found.quality.modularity is not None:
        figure.suptitle(f"Modularity {found.quality.modularity:.3f}")
    return figure


def figure_of(findings: Findings, new: NewFigure) -> Any:
    """`new` makes the figure, with or without pyplot."""
    if isinstance(findings, Ranks):
        ax = new(figsize=(6, 4), layout="constrained").subplots()
        return _charts.rank_curve(findings.selection, ax=ax)
    if isinstance(findings, Clusters):
        return _of_clusters(new, findings)
    return _of_factors(new, findings)


def summary(result: Any, X: Any = None, **fit_arguments: Any) -> Any:
    """The command line's figure: the largest components, in a form that suits the data.

    Parameters
    ----------
    result : a fitted estimator, a RankSelection, or an AnnData with programmes
        What to draw.
    X : array, sparse matrix, data frame, graph or `read_matrix` result, optional
        The data of the fit. A model keeps no samples, so without X they are not drawn.
    fit_arguments : optional
        Whatever else `fit` was given, such as `weights`.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> X = np.array([[1.0, 0, 2], [2, 0, 4], [0, 3, 1], [1, 3, 3]])
    >>> figure = gpunmf.plot.summary(gpunmf.NMF(2).fit(X), X)
    """
    new = require("matplotlib.pyplot", "plot").figure
    return figure_of(findings_of(result, X, fit_arguments, with_misfit=False), new)
