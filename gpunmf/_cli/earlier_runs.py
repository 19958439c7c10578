"""Which files of an output folder gpunmf wrote. The user's own are never among them."""

import contextlib
import itertools
import json
import os
import re
from pathlib import Path

from gpunmf import _archive
from gpunmf._programs import reference

FIGURE = "summary.png"
OF_A_FIT = ("W.csv", "H.csv", "components.csv", "model.npz", FIGURE)
OF_CLUSTERS = ("labels.csv", "W.csv", "model.npz", FIGURE)
OF_RANKS = ("ranks.csv", FIGURE)
_PROGRAM_TABLES = ("usages.csv", "spectra.csv", "scores.csv", "top_genes.csv", "ranks.csv")
OF_PROGRAMS = (*_PROGRAM_TABLES, "programs.csv", reference.FILE, FIGURE)
_RESULTS = {*OF_A_FIT, *OF_CLUSTERS, *OF_PROGRAMS}
_ACCOUNT = re.compile(r"report(-\d+)?\.html|run(-\d+)?\.json")


def _recorded(folder: Path) -> set[str]:
    """A record may have been edited, so only the names that commands use are taken from it."""
    names: set[str] = set()
    for path in folder.glob("run*.json"):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            record = json.loads(path.read_bytes())
            if record["program"] == "gpunmf" and _ACCOUNT.fullmatch(path.name):
                listed = [*record["files"], *record["kept_files"], path.name]
                names |= {name for name in listed if name in _RESULTS or _ACCOUNT.fullmatch(name)}
    return names


def _begins(path: Path, text: bytes) -> bool:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(len(text)) == text
    return False


def _recognised(folder: Path) -> set[str]:
    """Of a release that kept no record."""
    names: set[str] = set()
    with contextlib.suppress(OSError, ValueError, KeyError):
        estimator = _archive.read(folder / "model.npz", "model")["estimator"]
        if _begins(folder / "W.csv", b"sample,"):
            names.update(OF_CLUSTERS if estimator == "SymNMF" else OF_A_FIT)
    if _begins(folder / "W.csv", b"sample,component_0"):
        names.add("W.csv")
    if all((folder / name).is_file() for name in _PROGRAM_TABLES):
        names.update(_PROGRAM_TABLES, [FIGURE])
    if any(_begins(folder / "ranks.csv", top) for top in (b"rank,held_out", b"rank,silhouette")):
        names.update(OF_RANKS)
    return names


def earlier_files(folder: Path) -> set[str]:
    names = _recorded(folder) or _recognised(folder)
    return {name for name in names if (folder / name).is_file()}


def account_names(folder: Path, replaceable: set[str]) -> tuple[str, str]:
    """For the report and the record: the usual ones, or numbered if those are taken."""
    suffixes = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    return next(
        names
        for names in ((f"report{suffix}.html", f"run{suffix}.json") for suffix in suffixes)
        if all(name in replaceable or not os.path.lexists(folder / name) for name in names)
    )
