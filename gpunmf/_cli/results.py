"""Writing a command's results: all together or not at all, and never over others unasked."""

import contextlib
import csv
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from gpunmf._archive import replacing
from gpunmf._cli.earlier_runs import FIGURE, account_names, earlier_files
from gpunmf._extras import require
from gpunmf._operands.labels import escaped


class Results:
    """Checks at once that the files can be written, so that no fit is lost at its end.

    With `force`, the files of earlier runs are removed. The command's own `inputs` stay, and so
    do the results that go with a `model` that it applies.
    """

    def __init__(
        self,
        folder: str,
        files: Sequence[str],
        force: bool,
        inputs: Sequence[str],
        model: str | None = None,
    ) -> None:
        self.folder = Path(folder)
        earlier = earlier_files(self.folder) if force else set()
        self.report_name, self.record_name = account_names(self.folder, earlier)
        self.names = names = [*files, self.report_name, self.record_name]
        read = set(map(os.path.realpath, inputs))
        homes = [] if model is None else [model, os.path.dirname(model)]
        holds_model = os.path.realpath(folder) in map(os.path.realpath, homes)
        left = sorted(earlier.difference(names))
        self.kept = [n for n in left if holds_model or os.path.realpath(self.folder / n) in read]
        self.stale = [name for name in left if name not in self.kept]
        self._waiting: dict[str, contextlib.ExitStack] = {}
        if FIGURE in names:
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
