"""Users' names in a figure. None is read as markup."""

from collections.abc import Sequence
from typing import Any

from gpunmf._fonts import font_for

LONGEST_NAME = 24


def short(name: Any, most: int = LONGEST_NAME) -> str:
    text = " ".join("".join(c if c.isprintable() else " " for c in str(name)[: 9 * most]).split())
    return text if len(text) <= most else text[: most - 1] + "…"


def plain(*names: str) -> dict[str, Any]:
    """The text properties that show them as they are."""
    return {"parse_math": False, "usetex": False, **font_for(names)}


def legend(ax: Any, lines: list[Any], names: list[str], **options: Any) -> None:
    box = ax.legend(lines, ["-"] * len(lines), frameon=False, **options)
    style = plain(*names)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, **style)


def name_ticks(axis: Any, places: Any, names: Sequence[Any], **style: Any) -> None:
    texts = [short(name) for name in names]
    axis.set_ticks(places, texts, **plain(*texts), **style)


def named_bars(ax: Any, names: Sequence[Any], heights: Any, colour: Any = None) -> None:
    """Lying down, the first on top, and without those that are not positive."""
    shown = [i for i, height in enumerate(heights) if height > 0][::-1]
    ax.barh(range(len(shown)), [heights[i] for i in shown], color=colour)
    name_ticks(ax.yaxis, range(len(shown)), [names[i] for i in shown])
    ax.locator_params(axis="x", nbins=4)
    ax.tick_params(labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
