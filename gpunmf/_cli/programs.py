"""`gpunmf programs`."""

import inspect
import shutil
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from gpunmf._cli import figures
from gpunmf._cli.command import Command
from gpunmf._operands.comm import Comm
from gpunmf._operands.inputs import clean
from gpunmf._programs.annotated import gene_programs
from gpunmf._programs.job import Counts, ProgramOptions, Programs, find_programs

FILES = ("usages.csv", "spectra.csv", "scores.csv", "top_genes.csv", "ranks.csv", "summary.png")
UNFINISHED = "unfinished-restarts"


def _counts(command: Command) -> Counts:
    data = command.data
    others = data._other_keys
    cure = "Give a file of raw counts."
    if others:
        likely = next((key for key in ("counts", "raw") if key in others), others[0])
        cure = f"The file also holds {', '.join(others)}: try --key {likely}."
    names = data.column_names or list(map(str, range(data.X.shape[1])))
    return Counts(clean(data.X, untidy=True, on_disk=True), names, f"The {data._kind}", cure)


def _write(command: Command, found: Programs, genes: list[str]) -> None:
    names = [f"program_{j}" for j in range(len(found.spectra))]
    results = command.results
    results.table(
        "usages.csv",
        ["cell", *names],
        command.data.row_names or range(len(found.usages)),
        found.usages,
    )
    results.table("spectra.csv", ["program", *genes], names, found.spectra)
    results.table("scores.csv", ["program", *genes], names, found.scores)
    places = range(1, found.top_genes.shape[1] + 1)
    results.table("top_genes.csv", ["place", *names], places, found.top_genes.T.tolist())
    ranks, *columns = found.by_rank.values()
    results.table("ranks.csv", list(found.by_rank), ranks, np.column_stack(columns))
    results.figure(
        figures.size_of_fit(len(names)), lambda figure: figures.draw_programs(figure, found, genes)
    )


def programs(args: Namespace, comm: Comm) -> None:
    command = Command(args, comm, FILES, purpose="genes", should_stream=not args.transpose)
    store = Path(args.output, UNFINISHED)
    counts = _counts(command)
    defaults = dict(inspect.unwrap(gene_programs).__kwdefaults__ or {})
    given: dict[str, Any] = defaults | command.settings(gene_programs) | {"checkpoint": store}
    if command.leads and any(store.glob("*.npz")):
        command.say(f"Resuming from the restarts in {store}, if they are this job's.")
    offered = given.keys() & {each.name for each in fields(ProgramOptions)}
    options = ProgramOptions(**{name: given[name] for name in offered})
    found = find_programs(counts, args.k, options, comm)
    if not command.leads:
        return
    for rank, stability, error in zip(*found.by_rank.values(), strict=True):
        kept = "  <- kept" if rank == len(found.spectra) else ""
        command.say(f"rank {rank:3}: stability {stability:.3f}, error {error:.6g}{kept}")
    for j, genes in enumerate(found.top_genes[:, :8]):
        command.say(f"program_{j}: {found.usages[:, j].mean():.1%}  {', '.join(genes)}")
    with command.writing():
        _write(command, found, list(counts.gene_names))
    shutil.rmtree(store, ignore_errors=True)
