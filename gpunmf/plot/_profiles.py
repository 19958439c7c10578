"""One component over all the features, in the form that suits them."""

import itertools
from typing import Any

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._findings.axes import MUTATION, FeatureAxis, Kind
from gpunmf._findings.factors import FAINT, largest
from gpunmf._findings.records import Component, Factors, named
from gpunmf._operands.labels import spelt_alike
from gpunmf.plot._labels import name_ticks, plain, short

GREY = "0.7"
SUBSTITUTIONS = {
    "C>A": "#03bcee",
    "C>G": "#010101",
    "C>T": "#e32926",
    "T>A": "#b4b3b3",
    "T>C": "#a1ce63",
    "T>G": "#ebb6b4",
}
"""In the colours that mutational signatures are usually given."""
MOST_NEEDLES = 1000
NAMED_NEEDLES = 5
MOST_LABELS = 60


def _percent(ax: Any) -> None:
    ax.yaxis.set_major_formatter(lambda value, _: f"{100 * value:.3g}%")


def _spectrum(ax: Any, axis: FeatureAxis, values: HostArray, colour: Any) -> None:
    ax.plot(axis.places, values, color=colour, linewidth=1.3)
    ax.margins(x=0)


def _mutations(ax: Any, axis: FeatureAxis, values: HostArray, colour: Any) -> None:
    parts = [found for found in map(MUTATION.fullmatch, spelt_alike(axis.names or ())) if found]
    order = sorted(range(len(parts)), key=lambda j: (parts[j][2], parts[j][1], parts[j][3]))
    changes = [parts[j][2] for j in order]
    colours = [GREY if colour == GREY else SUBSTITUTIONS.get(c, "tab:purple") for c in changes]
    ax.bar(range(len(order)), values[order], 0.75, color=colours)
    runs = [(change, len(list(run))) for change, run in itertools.groupby(changes)]
    ends = np.cumsum([length for _, length in runs])
    for (change, length), end in zip(runs, ends, strict=True):
        span = end - length - 0.5, end - 0.5
        ax.axvspan(*span, color=SUBSTITUTIONS.get(change, "tab:purple"), alpha=0.09, linewidth=0)
    middles = [end - (length + 1) / 2 for (_, length), end in zip(runs, ends, strict=True)]
    ax.set_xticks(middles, [change for change, _ in runs])
    ax.tick_params(axis="x", length=0)
    ax.set_xlim(-0.5, len(order) - 0.5)
    _percent(ax)


def _bars(ax: Any, axis: FeatureAxis, values: HostArray, colour: Any) -> None:
    places = np.arange(len(values))
    ax.bar(places, values, color=colour)
    labelled = places if len(values) <= MOST_LABELS else largest(values)
    names = [short(named(axis.names, j), 16) for j in labelled]
    upright = sum(map(len, names)) > 50
    name_ticks(ax.xaxis, labelled, names, rotation=90 * upright, size=8 if len(names) < 35 else 6)
    ax.set_xlim(-0.7, len(values) - 0.3)
    _percent(ax)


def _needles(ax: Any, axis: FeatureAxis, values: HostArray, colour: Any) -> None:
    """Where features share a needle, it is as high as the highest."""
    m = len(values)
    starts = np.unique(np.arange(MOST_NEEDLES) * m // MOST_NEEDLES)
    width = 1 if m > 200 else 2
    ax.vlines(starts, 0, np.maximum.reduceat(values, starts), color=colour, linewidth=width)
    written: list[int] = []
    for j in largest(values, NAMED_NEEDLES):
        near = (abs(j - i) < m / 6 and values[i] - values[j] < values.max() / 8 for i in written)
        if not any(near):
            name = short(named(axis.names, j), 14)
            side = "left" if j < m / 10 else "right" if j > 0.9 * m else "center"
            ax.text(j, values[j], name, size=8, ha=side, va="bottom", **plain(name))
            written.append(j)
    ax.set(xlim=(-m / 100, 1.01 * m), xticks=[])
    _percent(ax)


_DRAWINGS = {
    Kind.SPECTRUM: _spectrum,
    Kind.MUTATIONS: _mutations,
    Kind.SPECIES: _bars,
    Kind.FEW: _bars,
    Kind.MANY: _needles,
}


def magnified(component: Component) -> float:
    """How much taller than its own profile a component's scale is, so that a faint one is flat."""
    return min(10 * FAINT / component.share, 1e3) if component.is_faint else 1


def draw_profile(ax: Any, factors: Factors, component: Component, colour: Any) -> None:
    values = factors.profiles[component.row]
    kind = factors.axis.kind
    _DRAWINGS[kind](ax, factors.axis, values, GREY if component.is_faint else colour)
    top = 1 if kind is Kind.SPECIES else 1.15 * (values.max() or 1) * magnified(component)
    ax.set_ylim(0, top)
    ax.tick_params(axis="y" if kind in (Kind.SPECIES, Kind.FEW) else "both", labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
