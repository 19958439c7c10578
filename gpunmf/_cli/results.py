"""Writing a command's results: all together or not at all, and never over others unasked."""

import contextlib
import csv
import os
import shutil
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from gpunmf._archive import holds, replacing
from gpunmf._extras import require
from gpunmf._operands.labels import escaped

_OF_A_MODEL = ("H.csv", "components.csv", "labels.csv")
"""Files that describe the folder's model.npz, and would be taken for those of its successor."""


class Results:
    """Checks at once that the files can be written, so that no fit is lost at its end.

    With `force`, an earlier run's files that this one has `skipped` are removed, and so are those
    of a model that it replaces. The command's own `inputs` stay.
    """

    def __init__(
        self,
        folder: str,
        files: Sequence[str],
        skipped: list[str],
        force: bool,
        inputs: Sequence[str],
    ) -> None:
        names = [name for name in files if name not in skipped]
        self.folder, self.names = Path(folder), names
        left = [name for name in files if name in skipped]
        if force and "model.npz" in names and holds(self.folder / "model.npz", "model"):
            left += [name for name in _OF_A_MODEL if name not in files]
        read = set(map(os.path.realpath, inputs))
        self.stale = [n for n in left if force and os.path.realpath(self.folder / n) not in read]
        self._waiting: dict[str, contextlib.ExitStack] = {}
        if "summary.png" in names:
            require("matplotlib", "plot")
        if not force and (taken := [name for name in names if os.path.lexists(self.folder / name)]):
            raise FileExistsError(
                f"{self.folder} already has {', '.join(taken)}. Give another folder, or --force."
            )
        nearest = next(
            path for path in (self.folder, *self.folder.absolute().parents) if path.exists()
        )
        if blocked := [self.folder / name for name in names if (self.folder / name).is_dir()]:
            raise IsADirectoryError(f"{blocked[0]} is a folder. Move it, or give another folder.")
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise NotADirectoryError(
                f"The results cannot be written in {self.folder}. Give another folder."
            )

    @contextlib.contextmanager
    def _naming(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            cause = getattr(error, "strerror", None) or error
            raise OSError(
                f"Cannot write {self.folder / name} ({cause}). No result was changed."
            ) from error

    @contextlib.contextmanager
    def file(self, name: str) -> Iterator[Path]:
        """A temporary path to write to, within `together`."""
        with self._naming(name):
            self._waiting[name] = contextlib.ExitStack()
            yield self._waiting[name].enter_context(replacing(self.folder / name))

    def _replace_all(self) -> None:
        """Each earlier file is kept under a second name until all the new ones are in place."""
        with contextlib.ExitStack() as backups, contextlib.ExitStack() as undo:
            for name in (*self._waiting, *self.stale):
                with self._naming(name):
                    target = Path(os.path.realpath(self.folder / name))
                    if target.is_file():
                        backup = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.old")
                        backups.callback(backup.unlink, missing_ok=True)
                        try:
                            os.link(target, backup)
                        except OSError:
                            shutil.copy2(target, backup)
                    else:
                        backup = None
                    if name in self._waiting:
                        self._waiting[name].close()
                    elif backup is not None:
                        (self.folder / name).unlink()
                    if backup is not None:
                        undo.callback(os.replace, backup, target)
                    elif name in self._waiting:
                        undo.callback(target.unlink)
            undo.pop_all()

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """The files written inside appear when it ends, or, if anything fails, none does."""
        made = not self.folder.exists()
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            yield
            self._replace_all()
        except BaseException as error:
            for waiting in self._waiting.values():
                waiting.__exit__(type(error), error, None)
            if made:
                with contextlib.suppress(OSError):
                    self.folder.rmdir()
            raise

    def table(
        self, name: str, header: Sequence[Any], labels: Iterable[Any], rows: Iterable[Any]
    ) -> None:
        with self.file(name) as path, open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(map(escaped, header))
            for label, row in zip(labels, rows, strict=True):
                numeric = not isinstance(row, list)
                cells = row if numeric else (escaped(c) if isinstance(c, str) else c for c in row)
                writer.writerow([escaped(label), *cells])

    def figure(self, size: tuple[float, float], draw: Callable[[Any], Any]) -> None:
        if "summary.png" in self.names:
            figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
            with self.file("summary.png") as path, warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph")  # `plot` has said so, once
                draw(figure)
                figure.savefig(path, format="png", dpi=110)
