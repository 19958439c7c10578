"""A folder in which finished restarts are kept, so that the same call does not repeat them."""

import os
from pathlib import Path
from typing import NamedTuple

from gpunmf import _archive
from gpunmf._backends.types import HostArray
from gpunmf._operands.base import digest_of


class Restart(NamedTuple):
    """A finished one, in working units. Files hold these fields by name."""

    k: int
    restart: int
    components: HostArray
    objective: float
    converged: bool
    iterations: list[int] | None = None
    """These three are its history, which format version 2 lacks."""
    objectives: list[float] | None = None
    seconds: list[float] | None = None
    labels: HostArray | None = None
    """Each sample's largest component, where that was asked for."""


class RestartStore:
    """It has a file for each group of restarts, named by a hash of the data, the seed and the
    `settings`. Files of other fits are passed over, but exact restarts serve a `compressed` one.

    The hash covers the number of rows, and not that of `columns`.
    """

    def __init__(
        self,
        folder: _archive.PathLike,
        data: str,
        columns: int,
        settings: list[str],
        compressed: bool,
    ) -> None:
        self.folder = Path(folder)
        self.data = data
        self.columns = columns
        self.settings = settings
        self.mark = "-compressed" if compressed else ""
        if os.path.lexists(self.folder) and not self.folder.is_dir():
            raise NotADirectoryError(f"checkpoint={str(folder)!r} is a file. Give a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)

    def _name(self, seed: int | None) -> str:
        return digest_of([self.data, str(seed), *self.settings])[:16]

    def first_seed(self, drawn: int) -> int:
        """For a call that sets no seed: that of the first such call."""
        path = self.folder / f"{self._name(None)}.npz"
        if not path.exists():
            _archive.write(path, "checkpoint", {"seed": drawn})
        return int(_archive.read(path, "checkpoint")["seed"])

    def read(self, seed: int) -> list[Restart]:
        patterns = {f"{self._name(seed)}{mark}-[0-9]*.npz" for mark in ("", self.mark)}
        files = sorted(file for pattern in patterns for file in self.folder.glob(pattern))
        groups = (_archive.read(file, "checkpoint")["restarts"] for file in files)
        found = (Restart(**fields) for group in groups for fields in group)
        return [each for each in found if each.components.shape[1] == self.columns]

    def write(self, seed: int, group: list[Restart]) -> None:
        which = f"{group[0].k}-{group[0].restart}-{self.columns}"
        path = self.folder / f"{self._name(seed)}{self.mark}-{which}.npz"
        _archive.write(path, "checkpoint", {"restarts": [each._asdict() for each in group]})
