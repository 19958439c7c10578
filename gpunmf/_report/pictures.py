"""The report's figures, each narrow enough for a phone, as data that the page holds itself."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from gpunmf._extras import require
from gpunmf._findings.axes import Kind
from gpunmf._findings.records import Clusters, Factors, Findings, Ranks
from gpunmf.plot import rank_curve, similarity
from gpunmf.plot._profiles import draw_profile
from gpunmf.plot._samples import colours, draw_contributions, draw_map
from gpunmf.plot._summary import draw_progress, draw_sizes, has_progress, has_similarity

WIDTH = 5.2
DPI = 150
MOST_PROFILES = 100


def save_png(figure: Any, file: Any, dpi: int) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # `font_for` has said so, once
        figure.savefig(file, format="png", dpi=dpi, metadata={"Software": None})


def new_figure(**options: Any) -> Any:
    return require("matplotlib.figure", "plot").Figure(**options)


def _picture(height: float, draw: Callable[[Any], Any], width: float = WIDTH) -> str:
    figure = new_figure(figsize=(width, height), layout="constrained")
    draw(figure.subplots())
    file = io.BytesIO()
    save_png(figure, file, DPI)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _of_factors(factors: Factors) -> dict[str, str]:
    pictures = {}
    samples = factors.samples
    shown = factors.components[:MOST_PROFILES]
    if samples is not None and samples.image is None and shown:
        draw = partial(draw_contributions, factors=factors, legend_above=True)
        pictures["samples"] = _picture(3.4 + 0.06 * min(len(shown), 20), draw)
    if has_progress(factors):
        pictures["progress"] = _picture(3, partial(draw_progress, factors=factors))
    height = 2.4 if factors.axis.kind in (Kind.SPECIES, Kind.FEW) else 1.7
    for component, colour in zip(shown, colours(len(shown)), strict=True):
        draw = partial(draw_profile, factors=factors, component=component, colour=colour)
        pictures[f"profile {component.row}"] = _picture(height, draw)
        if samples is not None and samples.image is not None:
            draw = partial(draw_map, samples=samples, component=component)
            pictures[f"map {component.row}"] = _picture(2.2, draw, 2.2)
    return pictures


def _of_clusters(found: Clusters) -> dict[str, str]:
    height = 1.2 + 0.22 * min(len(found.clusters), 20)
    pictures = {"sizes": _picture(height, partial(draw_sizes, found=found))}
    if has_similarity(found):
        pictures["similarity"] = _picture(4.2, lambda ax: similarity(found.model, ax=ax))
    return pictures


def pictures_of(findings: Findings) -> dict[str, str]:
    if isinstance(findings, Ranks):
        return {"ranks": _picture(3.6, lambda ax: rank_curve(findings.selection, ax=ax))}
    return _of_clusters(findings) if isinstance(findings, Clusters) else _of_factors(findings)
