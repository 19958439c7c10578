"""What is kept of a job so that new cells can be given usages of its programmes."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from gpunmf import _archive
from gpunmf._backends.types import HostArray

FILE = "reference.npz"
KIND = "programs"


def program_names(k: int) -> list[str]:
    return [f"program_{j}" for j in range(k)]


@dataclass(frozen=True)
class Reference:
    """Of the selected genes. It is saved, and written to `uns`, under these names."""

    genes: HostArray
    symbols: HostArray
    places: HostArray
    """Among all the genes."""
    spectra: HostArray
    """Programmes by genes, in counts per million."""
    deviations: HostArray
    beta_loss: str | float
    totalled_genes: int
    """How many genes each cell's total was taken over."""
    top_genes: HostArray
    """For each programme, the symbols of those with the highest scores, among all the genes."""
    top_scores: HostArray
    batch_key: str | None = None
    batches: HostArray | None = None
    offsets: HostArray | None = None
    """Batches by genes."""

    def as_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @staticmethod
    def from_dict(kept: Mapping[str, Any], source: str) -> "Reference":
        try:
            found = Reference(**{f.name: kept[f.name] for f in fields(Reference) if f.name in kept})
            whole = found._is_whole()
        except (TypeError, ValueError, AttributeError):
            whole = False
        if not whole:
            raise ValueError(f"The programmes in {source} are damaged. Find them again.")
        return found

    def _is_whole(self) -> bool:
        count = len(self.genes)
        sides = [len(self.symbols), len(self.places), self.spectra.shape[1], len(self.deviations)]
        numbers = [self.spectra, self.deviations]
        if self.top_genes.shape != self.top_scores.shape or len(self.top_genes) != len(
            self.spectra
        ):
            return False
        if self.batch_key is not None:
            if self.offsets is None or self.offsets.shape != (np.asarray(self.batches).size, count):
                return False
            numbers.append(self.offsets)
        sound = self.spectra.ndim == 2 and self.spectra.min() >= 0 and self.deviations.min() > 0
        sound = sound and 0 <= self.places.min() <= self.places.max() < self.totalled_genes
        return bool(sound) and set(sides) == {count} and all(np.isfinite(a).all() for a in numbers)

    def save(self, path: _archive.PathLike) -> None:
        _archive.write(path, KIND, self.as_dict() | {"top_genes": self.top_genes.tolist()})

    @staticmethod
    def load(path: _archive.PathLike) -> "Reference":
        """From the folder that `gpunmf programs` wrote, or the file in it."""
        file = Path(path, FILE) if Path(path).is_dir() else Path(path)
        if not file.exists():
            raise FileNotFoundError(
                f"{file} does not exist. Give the folder that gpunmf programs wrote; if that has "
                f"no {FILE}, run the command again."
            )
        kept = _archive.read(file, KIND)
        kept["top_genes"] = np.array(kept.get("top_genes"), object)
        return Reference.from_dict(kept, str(file))
