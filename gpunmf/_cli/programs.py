"""`gpunmf programs`, and `gpunmf transform` with its folder."""

import inspect
import shutil
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from gpunmf._cli.cells import counts_of, gene_options
from gpunmf._cli.command import Command
from gpunmf._cli.earlier_runs import OF_PROGRAMS
from gpunmf._findings.programs import Cells, misfit_of_cells, programs_of
from gpunmf._operands.comm import Comm
from gpunmf._programs import reference
from gpunmf._programs.annotated import gene_programs
from gpunmf._programs.job import ProgramOptions, Programs, find_programs
from gpunmf._programs.projection import project
from gpunmf._programs.reach import cells_led

UNFINISHED = "unfinished-restarts"


def _write_usages(command: Command, usages: Any) -> None:
    header = ["cell", *reference.program_names(usages.shape[1])]
    command.results.table(
        "usages.csv", header, command.data.row_names or range(len(usages)), usages
    )


def _write_programs(command: Command, found: Programs) -> None:
    columns = {
        "mean_usage": found.usages.mean(axis=0),
        "stability": found.merged.stability,
        "n_cells": cells_led(found.usages),
    }
    if found.batch_usage is not None and found.reference.batches is not None:
        in_batches = zip(found.reference.batches, found.batch_usage, strict=True)
        columns |= {f"usage_in_{batch}": means for batch, means in in_batches}
    rows = map(list, zip(*columns.values(), strict=True))
    command.results.table("programs.csv", ["program", *columns], found.names, rows)


def _write(command: Command, found: Programs) -> None:
    names = found.names
    genes = found.symbols
    results = command.results
    _write_usages(command, found.usages)
    _write_programs(command, found)
    with results.file(reference.FILE) as path:
        found.reference.save(path)
    results.table("spectra.csv", ["program", *genes], names, found.spectra)
    results.table("scores.csv", ["program", *genes], names, found.scores)
    top = found.reference.top_genes.T
    results.table("top_genes.csv", ["place", *names], range(1, len(top) + 1), top.tolist())
    ranks, *columns = found.by_rank.values()
    results.table("ranks.csv", list(found.by_rank), ranks, np.column_stack(columns))


def programs(args: Namespace, comm: Comm) -> None:
    command = Command(args, comm, OF_PROGRAMS, purpose="genes", should_stream=not args.transpose)
    store = Path(args.output, UNFINISHED)
    with comm.agreeing():
        counts, batch_key = counts_of(command)
        chosen = gene_options(args) | {"checkpoint": store, "batch_key": batch_key}
    defaults = dict(inspect.unwrap(gene_programs).__kwdefaults__ or {})
    given: dict[str, Any] = defaults | command.settings(gene_programs) | chosen
    if command.leads and any(store.glob("*.npz")):
        command.say(f"Resuming from the restarts in {store}, if they are this job's.")
    offered = given.keys() & {each.name for each in fields(ProgramOptions)}
    options = ProgramOptions(**{name: given[name] for name in offered})
    found = find_programs(counts, args.k, options, comm)
    misfit = misfit_of_cells(found.reference, counts, found.usages, args.gene_symbols, comm)
    if not command.leads:
        return
    for rank, stability, error in zip(*found.by_rank.values(), strict=True):
        kept = "  <- kept" if rank == len(found.spectra) else ""
        command.say(f"rank {rank:3}: stability {stability:.3f}, error {error:.6g}{kept}")
    for j, genes in enumerate(found.reference.top_genes[:, :8]):
        command.say(f"program_{j}: {found.usages[:, j].mean():.1%}  {', '.join(genes)}")
    cells = Cells(found.usages, command.data.row_names, misfit)
    with command.writing(
        programs_of(found.reference, cells, found.merged.stability, found.by_rank)
    ):
        _write(command, found)
    shutil.rmtree(store, ignore_errors=True)


def project_cells(args: Namespace, comm: Comm) -> None:
    if args.weights or args.uncertainty:
        raise ValueError("Gene programmes take no weights. Leave out --weights and --uncertainty.")
    with comm.agreeing():
        kept = reference.Reference.load(args.model)
    command = Command(args, comm, ["usages.csv"], purpose="genes", should_stream=not args.transpose)
    with comm.agreeing():
        counts, batch_key = counts_of(command)
    found = project(counts, kept, comm, args.device, args.gene_symbols, batch_key)
    command.note(f"The file lacks {len(found.lacking)} of the reference's {len(kept.genes)} genes.")
    misfit = misfit_of_cells(kept, counts, found.usages, args.gene_symbols, comm)
    if command.leads:
        cells = Cells(found.usages, command.data.row_names, misfit)
        with command.writing(programs_of(kept, cells)):
            _write_usages(command, found.usages)
