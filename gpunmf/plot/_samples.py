"""What the components add to each sample: stacked, or as maps of an image."""

import re
from typing import Any

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._extras import require
from gpunmf._findings.axes import is_smooth
from gpunmf._findings.records import Component, Factors, Samples, named
from gpunmf._io.layout import as_floats, is_ordered
from gpunmf.plot._labels import legend, name_ticks, short
from gpunmf.plot._profiles import GREY

MOST_NAMED = 60
MOST_COLUMNS = 700
MOST_PIXELS = 500
TICKS = 7
DIMMEST_MAP = 0.05
"""Of the brightest map's scale. No map's own scale ends below it."""
_DATE = re.compile(r"\d{1,4}[-/. ](\d{1,2}|[^\W\d]{3,9})\b([-/. ]\d{1,4})?([ T]\S+)*|\d\d?:\d\d.*")


def colours(count: int) -> list[Any]:
    """For the components, the largest first. Those beyond the palette are grey."""
    pairs = require("matplotlib", "plot").colormaps["tab20"].colors
    palette = [colour for colour in pairs[0::2] + pairs[1::2] if len(set(colour)) > 1]
    return [*palette, *[GREY] * count][:count]


def _has_an_order(samples: Samples) -> bool:
    """Whether the file's order means something, as that of dates does."""
    n = len(samples.amounts)
    if n <= MOST_NAMED:
        return True
    first = [] if samples.names is None else [named(samples.names, i) for i in range(min(n, 200))]
    numbers = as_floats(first)
    on_a_scale = is_ordered(numbers) and not (np.diff(numbers) == 1).all()
    dated = bool(first) and all(map(_DATE.fullmatch, first))
    return dated or on_a_scale or is_smooth(samples.amounts[:10_000].T.astype(float))


def _by_leader(amounts: HostArray) -> HostArray:
    """Grouped by their largest component, and within that by its share."""
    totals = amounts.sum(axis=1)
    return np.lexsort((-amounts.max(axis=1) / np.where(totals > 0, totals, 1), amounts.argmax(1)))


def _layers(factors: Factors, amounts: HostArray) -> tuple[HostArray, list[str], list[Any]]:
    """A column, a name and a colour for each component that has its own, and for all the others."""
    shown = [colour for colour in colours(len(factors.components)) if colour != GREY]
    names = [short(component.name) for component in factors.components[: len(shown)]]
    if (others := amounts[:, len(shown) :]).shape[1] == 0:
        return amounts, names, shown
    layers = np.column_stack([amounts[:, : len(shown)], others.sum(axis=1)])
    return layers, [*names, f"{others.shape[1]} more"], [*shown, GREY]


def draw_contributions(ax: Any, factors: Factors, legend_above: bool = False) -> None:
    samples = factors.samples
    assert samples is not None
    amounts = samples.amounts[:, [component.row for component in factors.components]]
    n = len(amounts)
    in_order = _has_an_order(samples)
    amounts, names, layer_colours = _layers(
        factors, amounts if in_order else amounts[_by_leader(amounts)]
    )
    edges = np.unique(np.arange(MOST_COLUMNS + 1) * n // MOST_COLUMNS)
    means = np.add.reduceat(amounts, edges[:-1], dtype=float) / np.diff(edges)[:, None]
    totals = means.sum(axis=1, keepdims=True)
    as_shares = not in_order or totals.max() > 10 * np.median(totals)
    tops = np.cumsum(means / np.where(totals > 0, totals, 1) if as_shares else means, axis=1)
    bottoms = np.column_stack([np.zeros(len(tops)), tops[:, :-1]])
    layers = [
        ax.stairs(top, edges, baseline=bottom, fill=True, color=colour, linewidth=0)
        for top, bottom, colour in zip(tops.T, bottoms.T, layer_colours, strict=True)
    ]
    word = factors.words.sample
    if n <= MOST_NAMED:
        ax.vlines(edges, 0, tops.max(), color="white", linewidth=1)
    if in_order:
        ticks = np.arange(n) if n <= MOST_NAMED else np.linspace(0, n - 1, TICKS).astype(int)
        texts = [short(named(samples.names, i), 16) for i in ticks]
        slant = {"rotation": 90} if n <= MOST_NAMED else {"rotation": 25, "ha": "right"}
        name_ticks(ax.xaxis, ticks + 0.5, texts, size=8 if len(ticks) < 35 else 6, **slant)
    else:
        ax.set_xlabel(f"{word}s, grouped by their largest {factors.words.component}")
    ax.set(xlim=(0, n), ylim=(0, 1 if as_shares else None))
    ax.set_ylabel(f"share of each {word}" if as_shares else f"contribution to each {word}")
    ax.spines[["top", "right"]].set_visible(False)
    if legend_above:
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 3}
    else:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": 1 + (len(names) > 10)}
    legend(ax, layers, names, fontsize=8, **place)


def draw_map(ax: Any, samples: Samples, component: Component) -> None:
    assert samples.image is not None
    step = -(-max(samples.image) // MOST_PIXELS)
    maps = samples.amounts.reshape(*samples.image, -1)[::step, ::step]
    own = maps[..., component.row]
    top = max(np.quantile(own, 0.999), DIMMEST_MAP * np.quantile(maps.max(axis=2), 0.999))
    ax.imshow(own, cmap="magma", vmin=0, vmax=top or 1, interpolation="nearest")
    ax.set_axis_off()
