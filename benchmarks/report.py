"""What a benchmark is given: its options, and a place for its tables."""

import json
import platform
import re
from argparse import Namespace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from joblib import cpu_count

from benchmarks import data


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "miss" if value is None else str(value)


def hardware() -> str:
    from gpunmf._backends.cpu.simd import VECTOR_BYTES

    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = name[1] if name else platform.processor()
    return f"{processor}, {cpu_count()} cores, {8 * VECTOR_BYTES}-bit vectors"


class Report:
    """Prints Markdown tables, and keeps them in `<name>.md` and `<name>.json`."""

    def __init__(self, name: str, args: Namespace) -> None:
        self.args, self.device, self.stem = args, args.device, args.out / name
        self.text, self.tables = "", dict[str, Any]()
        args.out.mkdir(parents=True, exist_ok=True)
        versions = ", ".join(
            f"{p} {metadata.version(p)}" for p in ("numpy", "scipy", "scikit-learn", "numba")
        )
        self.machine = f"{hardware()}; device {args.device}; {versions}"
        self.note(f"{name}: {self.machine}; {'real data' if args.data else 'generated stand-ins'}")

    def load(self, name: str, dtype: str = "float32") -> Any:
        return data.load(name, self.args.data, dtype)

    def _folder(self, name: str) -> Path:
        if self.args.data is None:
            raise SystemExit(f"This benchmark needs the real {name}. Give its folder with --data.")
        return Path(self.args.data)

    def labelled(self, name: str) -> tuple[Any, Any]:
        """A data set as stored, with its labels; these have no stand-ins."""
        return data.read(name, self._folder(name))

    def arrays(self, name: str) -> dict[str, Any]:
        """All that a dense data set's file holds."""
        with np.load(self._folder(name) / f"{name}.npz") as file:
            return dict(file)

    def note(self, text: str) -> None:
        print(text + "\n", flush=True)
        self.text += text + "\n\n"
        self.stem.with_suffix(".md").write_text(self.text)

    def table(self, title: str, rows: list[dict[str, Any]]) -> None:
        names = list(dict.fromkeys(name for row in rows for name in row))
        lines = [
            names,
            ["---"] * len(names),
            *([_cell(row.get(name, "")) for name in names] for row in rows),
        ]
        self.note(f"{title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines))
        self.tables[title] = rows
        content = {"machine": self.machine, "tables": self.tables}
        self.stem.with_suffix(".json").write_text(json.dumps(content, indent=1, default=float))
