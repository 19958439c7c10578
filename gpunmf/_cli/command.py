"""What the commands share: reading the file, MPI ranks, settings and the output folder."""

import contextlib
import inspect
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpunmf._backends.machine import free_memory
from gpunmf._cli.account import write_account
from gpunmf._cli.earlier_runs import FIGURE
from gpunmf._cli.results import Results
from gpunmf._findings.records import Findings, Quality
from gpunmf._io.common import Matrix, Reading, listed
from gpunmf._io.read import read
from gpunmf._operands.comm import Comm, Sharded
from gpunmf._operands.containers import Named, Names
from gpunmf._operands.on_disk import OnDisk, by_blocks, in_memory
from gpunmf._programs.counts import likeliest_counts

_READING = (
    "key",
    "format",
    "header",
    "row_names",
    "encoding",
    "decimal",
    "drop",
    "columns",
    "feature_type",
)
_INPUTS = ("file", "known", "weights", "uncertainty", "compare", "batch_key")
_ZERO = {"zero", "0"}


def missing_values(args: Namespace) -> float | None:
    """What marks an unknown entry, once the reader has made NaN of any codes."""
    if not args.missing:
        return None
    return 0 if _ZERO.issuperset(args.missing) else np.nan


def _codes(args: Namespace) -> list[str] | None:
    given = [code for code in args.missing or () if code != "nan"]
    if not given or missing_values(args) == 0:
        return None
    return ["0" if code == "zero" else code for code in given]


def transposed(data: Matrix) -> Matrix:
    return replace(
        data,
        X=in_memory(data.X, "--transpose").T,
        row_names=data.column_names,
        column_names=data.row_names,
        _sides=data._sides[::-1],
        _image=None,
        _obs=data._var,
        _var=data._obs,
    )


def with_columns(X: Any, names: list[str] | None) -> Named:
    return Named(X, Names(columns=names))


class Command:
    """A command's data, ranks and output folder. Only rank 0 speaks and writes.

    `needs` are further fields of the `Reading`.
    """

    def __init__(self, args: Namespace, comm: Comm, files: Sequence[str], **needs: Any) -> None:
        self.args = args
        self.comm = comm
        self.leads = self.comm.rank == 0
        self.notes: list[str] = []
        options: dict[str, Any] = {name: getattr(args, name) for name in _READING} | {
            "missing": _codes(args),
            "may_stream": True,
            "should_stream": self.comm.size > 1,
            "exact": getattr(args, "checkpoint", None) is not None,
        }
        with self.comm.agreeing():
            if self.leads and args.output is not None:
                inputs = [path for name in _INPUTS if (path := getattr(args, name, None))]
                names = [name for name in files if name != FIGURE or not args.no_figure]
                model = getattr(args, "model", None)
                self.results = Results(args.output, names, args.force, inputs, model)
            self.reading = Reading(Path(args.file), **options | needs)
            self.data = read(self.reading)
            self.data = transposed(self.data) if args.transpose else self.data
        self._describe()

    def _describe(self) -> None:
        data = self.data
        n, m = data.X.shape
        storage = f"sparse, {data.X.nnz:,} entries" if sp.issparse(data.X) else "dense"
        storage = "read by blocks" if isinstance(data.X, OnDisk) else storage
        self.note(f"Read {self.args.file}: {data._kind}, {n} x {m}, {storage}.")
        sides = f"Samples are {data._sides[0]} ({n}); features are {data._sides[1]} ({m})."
        self.say(f"{sides} --transpose swaps them.")
        for side, names in (("Samples", data.row_names), ("Features", data.column_names)):
            self.say(f"{side}: {listed(names, 3) if names else 'no names'}.")
        unsaid = [
            what for what in self.reading.left_out if f"left out {what}" not in self.reading.notes
        ]
        self.notes += [sides, *(f"Left out {what}" for what in unsaid)]

    def refuse_scaled(self, X: Any) -> None:
        """Where the file has another matrix to offer."""
        data = self.data
        with self.comm.agreeing():
            if data._other_keys and X.shape[0] and next(by_blocks(X))[1].min() < 0:
                raise ValueError(
                    f"{data._kind} has negative values, so it was probably scaled. "
                    f"{self.other_layers()}"
                )

    def other_layers(self) -> str:
        """Advice on the file's other matrices, which names the likeliest to hold counts."""

        def matrix_of(key: str) -> Any:
            with warnings.catch_warnings(action="ignore"):
                return read(
                    replace(self.reading, key=key, should_stream=True, notes=[], has_chosen=False)
                ).X

        others = self.data._other_keys
        usual = [key for key in ("raw", "counts") if key in others]
        other = (likeliest_counts(others, matrix_of) or usual or others)[0]
        return f"The file also holds {', '.join(others)}: try its {other} layer with --key {other}."

    def say(self, text: str) -> None:
        """Names come from the user's file, so none may steer the terminal."""
        if self.leads:
            shown = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
            encoding = sys.stdout.encoding or "utf-8"
            print(shown.encode(encoding, "backslashreplace").decode(encoding), flush=True)

    def note(self, text: str) -> None:
        """Say it, and keep it for the report."""
        self.notes.append(text)
        self.say(text)

    def settings(self, callee: Callable[..., Any]) -> dict[str, Any]:
        """The flags that were given, and that are among its keyword arguments."""
        given = vars(self.args) | {
            "verbose": int(sys.stderr.isatty()),
            "missing_values": missing_values(self.args),
        }
        return {
            name: given[name]
            for name, parameter in inspect.signature(callee).parameters.items()
            if parameter.kind is parameter.KEYWORD_ONLY and given.get(name) is not None
        }

    def own_rows(self, X: Any) -> Any:
        """This rank's, which are loaded if there is room."""
        if self.comm.size > 1:
            X = (sp.csr_array(X) if sp.issparse(X) else X)[self.comm.my_share(X.shape[0])]
        room = free_memory() / 4 / self.comm.share.processes
        with self.comm.agreeing():
            return X.load() if isinstance(X, OnDisk) and X.nbytes < room else X

    def sharded(self, rows: Any) -> Any:
        return rows if self.comm.size == 1 else Sharded(rows, self.comm)

    def whole(self, rows: Any) -> Any:
        return np.concatenate(self.comm.gather(rows))

    def write_rows(self, name: str, columns: list[str], rows: Any) -> None:
        labels = self.data.row_names or range(len(rows))
        self.results.table(name, ["sample", *columns], labels, rows)

    def say_quality(self, quality: Quality) -> None:
        parts = []
        if quality.iterations is not None:
            ending = "converged" if quality.converged else "not converged"
            parts.append(f"{quality.iterations} iterations, {ending}; error {quality.error:.6g}")
        if quality.relative_error is not None:
            parts.append(f"relative error {quality.relative_error:.4g}")
        if quality.modularity is not None:
            parts.append(f"modularity {quality.modularity:.3f}")
        line = ", ".join(parts)
        self.say(f"{line[0].upper()}{line[1:]}.")
        if quality.Q is not None:
            self.say(f"Q = {quality.Q:.1f}, where {quality.expected_Q} is expected.")

    def save(self, model: Any) -> None:
        quiet = {"verbose": 0, "checkpoint": None}
        model.set_params(**{name: quiet[name] for name in quiet.keys() & model.get_params()})
        with self.results.file("model.npz") as path:
            model.save(path)

    @contextlib.contextmanager
    def writing(self, findings: Findings) -> Iterator[None]:
        with self.results.together():
            yield
            write_account(self.results, self.args, self.data, self.notes, findings)
        self.say(f"Wrote {', '.join(self.results.names)} in {self.results.folder}.")
