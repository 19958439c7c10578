"""How many cells and batches each programme reaches, and warnings where that is very few."""

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._programs.batches import Batches
from gpunmf._warnings import warn

FEW_CELLS = 10
FEW_SHARE = 0.03
"""In a small data set, a few cells are at most this share of it."""
ALMOST_ALL = 0.9


def _leading(usages: HostArray) -> HostArray:
    return np.asarray((usages.argmax(axis=1)[:, None] == np.arange(usages.shape[1])) & (usages > 0))


def cells_led(usages: HostArray) -> HostArray:
    return np.asarray(_leading(usages).sum(axis=0))


def warn_of_idle_cells(usages: HostArray) -> None:
    if idle := int((~usages.any(axis=1)).sum()):
        warn(
            f"{idle} cell(s) are empty, or have no count among the selected genes; their "
            "usages are 0."
        )


def _home(users: HostArray, batches: Batches) -> str | None:
    """The batch that has almost all the users, unless it has almost all the cells anyway."""
    among = batches.sizes(users)
    sizes = batches.sizes(np.ones(len(users)))
    home = int(among.argmax())
    elsewhere = among.sum() - among[home]
    expected = among[home] * (len(users) - sizes[home]) / sizes[home]
    confined = among[home] >= ALMOST_ALL * among.sum()
    return batches.names[home] if confined and elsewhere + 1 <= expected / 5 else None


def warn_of_narrow_programs(
    usages: HostArray, names: list[str], batches: Batches | None, offset: bool
) -> None:
    """An activity may lead no cell, so a cell also counts if it has half the largest usage."""
    users = _leading(usages) | (usages > usages.max(axis=0) / 2)
    few = min(FEW_CELLS, max(1, FEW_SHARE * len(usages)))
    small = []
    confined = []
    for name, its_users in zip(names, users.T, strict=True):
        if its_users.sum() <= few:
            small.append(f"{name} has {its_users.sum()}")
        elif batches is not None and (home := _home(its_users, batches)) is not None:
            confined.append(f"{name} in {home!r}")
    if small:
        warn(
            f"Some programmes belong to only a few cells: {', '.join(small)}. High stability says "
            "little there. They may be a rare type, or doublets or debris to filter out."
        )
    if confined and batches is not None:
        cure = (
            "They may be cell types that the others lack, or effects that offsets cannot remove."
            if offset
            else f"If that is no biology, pass batch_key={batches.key!r}."
        )
        warn(
            f"Some programmes lie almost wholly in one batch of {batches.key!r}: "
            f"{', '.join(confined)}. {cure}"
        )
