"""Writing a command's results: whole or not at all, and never over others unasked."""

import csv
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from gpunmf._archive import replacing
from gpunmf._extras import require

_FORMULA = re.compile(r"(^|[;\t\r\n])(?=\s*[\"']*[-+=@＝＋－＠])(?!-?\d+(\.\d+)?$)")


def as_text(name: Any) -> str:
    """A name that no spreadsheet runs: an apostrophe goes before anything that starts a formula.

    That includes after a semicolon or a tab, where some spreadsheets start a new cell.
    """
    return _FORMULA.sub(r"\1'", str(name))


class Results:
    """Checks at once that the files can be written, so that no fit is lost at its end."""

    def __init__(self, folder: str, names: list[str], force: bool) -> None:
        self.folder, self.names = Path(folder), names
        if "summary.png" in names:
            require("matplotlib", "plot")
        if not force and (taken := [name for name in names if os.path.lexists(self.folder / name)]):
            raise FileExistsError(
                f"{self.folder} already has {', '.join(taken)}. Give another folder, or --force."
            )
        nearest = next(
            path for path in (self.folder, *self.folder.absolute().parents) if path.exists()
        )
        blocked = any((self.folder / name).is_dir() for name in names)
        if blocked or not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise NotADirectoryError(
                f"The results cannot be written in {self.folder}. Give another folder."
            )

    def path(self, name: str) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.folder / name

    def table(
        self, name: str, header: Sequence[Any], labels: Iterable[Any], rows: Iterable[Any]
    ) -> None:
        with (
            replacing(self.path(name)) as path,
            open(path, "w", newline="", encoding="utf-8") as file,
        ):
            writer = csv.writer(file)
            writer.writerow(map(as_text, header))
            writer.writerows(
                [as_text(label), *row] for label, row in zip(labels, rows, strict=True)
            )

    def figure(self, size: tuple[float, float], draw: Callable[[Any], Any]) -> None:
        if "summary.png" in self.names:
            figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
            with replacing(self.path("summary.png")) as path, warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph")
                draw(figure)
                figure.savefig(path, format="png", dpi=110)
