"""Filling in the templates. Jinja escapes all that they are given."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from gpunmf import __version__
from gpunmf._findings.records import Clusters, Factors, Findings, Ranks
from gpunmf._report.tables import top_samples, worst_fitted
from gpunmf.plot._labels import short
from gpunmf.plot._summary import percent

_TEMPLATES = {Factors: "factors.html", Clusters: "clusters.html", Ranks: "ranks.html"}


class Run(NamedTuple):
    """What was done. `notes` are sentences on the data."""

    title: str
    notes: Sequence[str]
    options: Mapping[str, Any]
    warnings: Sequence[str]
    command: str | None = None


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gpunmf._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "percent": percent,
        "short": short,
        "number": lambda value: f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}",
    }
    environment.globals |= {"top_samples": top_samples, "worst_fitted": worst_fitted}
    return environment


def write_page(path: Path, findings: Findings, run: Run, pictures: Mapping[str, str]) -> None:
    template = _environment().get_template(_TEMPLATES[type(findings)])
    page = template.render(found=findings, run=run, pictures=pictures, version=__version__)
    path.write_text(page, "utf-8", "replace")
