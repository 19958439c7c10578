"""What HDF5 files and zarr stores have in common: a tree of arrays, each declaring its size."""

import math
from typing import Any

from gpunmf._io.common import require_room


def items_of(group: Any) -> dict[str, Any]:
    """All that is stored under a group. Links, which may leave the file, are not followed."""
    found: dict[str, Any] = {"": group}
    if hasattr(group, "visititems"):
        group.visititems(found.__setitem__)
    elif hasattr(group, "members"):
        found |= group.members(max_depth=None)
    return found


def arrays_in(*groups: Any) -> list[Any]:
    """Refuses those whose reading would open other files or run code."""
    arrays = [
        item
        for group in groups
        for item in items_of(group).values()
        if getattr(item, "shape", None)
    ]
    for item in arrays:
        if getattr(item, "external", None) or getattr(item, "is_virtual", False):
            raise ValueError("it takes its data from other files. Save it again as one file.")
        codecs = getattr(item, "metadata", None) or [
            getattr(item, name, None) for name in ("filters", "compressor")
        ]
        if "Pickle(" in str(codecs):
            raise ValueError("it holds pickled objects, which are not safe to open.")
    return arrays


def stored_size(*groups: Any) -> int:
    return sum(math.prod(item.shape) * item.dtype.itemsize for item in arrays_in(*groups))


def require_room_for(*groups: Any) -> None:
    """A chunk is unpacked whole, and zarr's may be larger than its array."""
    chunks = [math.prod(item.chunks or ()) * item.dtype.itemsize for item in arrays_in(*groups)]
    require_room(2 * stored_size(*groups) + max(chunks, default=0), "its declared arrays")


def shape_of(item: Any) -> tuple[int, ...]:
    found = item.attrs.get("shape", item.attrs.get("h5sparse_shape", getattr(item, "shape", None)))
    return () if found is None else tuple(int(side) for side in found)
