"""Arguments and errors. Nothing heavy is imported until a command runs, so help is instant."""

import argparse
import contextlib
import csv
import importlib
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

from gpunmf import __version__

PREPARATIONS = ("tfidf", "log1p", "unit-variance", "clip")
_FLAGS = {
    "NMF(missing_values=np.nan)": "--missing nan",
    "NMF(allow_negative=True)": "--allow-negative",
    "pass batch_key=": "pass --batch-key ",
    "batch_key needs the Frobenius loss. Use beta_loss=": "--batch-key needs --loss ",
    "as gene_symbols": "as --gene-symbols",
    "NMF(missing_values=0)": "--missing zero",
    "Pass weights=,": "Pass --weights or --uncertainty,",
    "clip them at 0": "clip them at 0 with --prepare clip",
    "Raise max_iter, or tol,": "Raise --max-iter, or --tol,",
}
"""The library's cures, in the command line's words."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a later flag must not break a short form

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gpunmf: error: {message}. See {self.prog} --help.\n")


class _Names(argparse.Action):
    """Names given together, by commas, or by repeating the flag. Double quotes protect a comma."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        names = [name for value in values for row in csv.reader([value]) for name in row]
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or []), *names])
        if self.dest == "prepare" and (unknown := [n for n in names if n not in PREPARATIONS]):
            parser.error(f"--prepare takes {', '.join(PREPARATIONS)}, not {unknown[0]!r}")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _ranks(text: str) -> list[int]:
    if ":" not in text:
        return [_count(part) for part in text.split(",")]
    parts = [_count(part) for part in text.split(":")]
    if len(parts) > 3 or not parts[0] <= parts[1] <= 100_000:
        raise argparse.ArgumentTypeError(f"{text!r} is not FIRST:LAST or FIRST:LAST:STEP")
    return list(range(parts[0], parts[1] + 1, *parts[2:]))


def _strength(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not auto or a number") from None


def _yes(text: str) -> bool:
    if text not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"{text!r} is not yes or no")
    return text == "yes"


def _add_data(parser: argparse.ArgumentParser, needs_output: bool = True) -> None:
    parser.add_argument(
        "-o", "--output", metavar="DIR", required=needs_output, help="folder for the results"
    )
    parser.add_argument(
        "--force", action="store_true", help="replace the results that are already there"
    )
    parser.add_argument("--no-figure", action="store_true", help="draw no figures")
    parser.add_argument("--device", help="cpu (the default), cuda, cuda:N or auto")
    parser.add_argument(
        "--mpi", action="store_true", help="share the work between the ranks of mpiexec"
    )
    _add_reading(parser)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a data file or a 10x folder")
    reading = parser.add_argument_group("reading the file")
    reading.add_argument("--transpose", action="store_true", help="swap samples and features")
    reading.add_argument(
        "--key", help="which of several matrices or sheets; in AnnData: X, raw or a layer"
    )
    reading.add_argument(
        "--format",
        help="table, edges, triplets or cube; or the kind of file, if its suffix does not say",
    )
    reading.add_argument(
        "--header", type=_yes, metavar="yes|no", help="whether the first row holds names"
    )
    reading.add_argument(
        "--row-names",
        type=lambda text: {"yes": True, "no": False}.get(text, text),
        metavar="yes|no|HEADING",
        help="whether the first column holds names, or the column that does",
    )
    reading.add_argument(
        "--columns",
        action=_Names,
        nargs=1,
        metavar="NAMES",
        help="those to keep: names between commas, a range FIRST:LAST, or a pattern",
    )
    reading.add_argument(
        "--missing",
        action=_Names,
        nargs=1,
        metavar="nan|zero|CODE",
        help="which entries are unknown: empty ones, zeros, or those with a code such as -999",
    )
    reading.add_argument("--encoding", help="the code page of text that is not Unicode")
    reading.add_argument("--decimal", metavar=".|,", help="the decimal mark")
    reading.add_argument(
        "--drop",
        action=_Names,
        nargs="*",
        metavar="NAME",
        help="rows or columns to leave out; with no name, keep totals and annotations",
    )
    reading.add_argument("--feature-type", metavar="TYPE", help="keep one type of 10x feature")


def _add_fitting(parser: argparse.ArgumentParser, one_model: bool = True, loss: bool = True) -> Any:
    group = parser.add_argument_group("fitting")
    group.add_argument("--solver", help="by default the fastest")
    group.add_argument(
        "--seed", dest="random_state", type=int, default=0, metavar="N", help="default: 0"
    )
    group.add_argument(
        "--restarts", dest="n_init", type=_count, metavar="N", help="fits from different starts"
    )
    group.add_argument("--max-iter", type=_count, metavar="N")
    group.add_argument("--tol", type=float)
    if loss:
        group.add_argument(
            "--compress",
            type=_yes,
            metavar="yes|no",
            help="whether merged restarts may share a compression of the data; default: yes",
        )
        group.add_argument(
            "--loss",
            dest="beta_loss",
            metavar="NAME",
            help="frobenius (the default), kullback-leibler or itakura-saito",
        )
    if one_model:
        group.add_argument(
            "--checkpoint",
            metavar="PATH",
            help="save progress here, and resume from it; with --consensus, a folder",
        )
        group.add_argument(
            "--checkpoint-interval", type=float, metavar="SECONDS", help="default: 60"
        )
    return group


def _add_weights(group: Any) -> None:
    either = group.add_mutually_exclusive_group()
    either.add_argument(
        "--uncertainty",
        metavar="FILE",
        help="the standard deviation of each entry, row or column; a larger one counts less",
    )
    either.add_argument(
        "--weights", metavar="FILE", help="of each entry, row or column; a larger one counts more"
    )


def _add_objective(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("what is fitted")
    group.add_argument(
        "--prepare",
        action=_Names,
        nargs="+",
        metavar="STEP",
        help=f"any of {', '.join(PREPARATIONS)}, in the order given",
    )
    for side in "WH":
        group.add_argument(
            f"--alpha-{side.lower()}",
            f"--alpha-{side}",
            dest=f"alpha_{side}",
            type=float,
            metavar="X",
            help=f"penalty on {side}" + ("; by default that on W" if side == "H" else ""),
        )
    group.add_argument("--l1-ratio", type=float, metavar="X", help="the penalties' L1 share")
    group.add_argument("--allow-negative", action="store_true", help="for noise that crosses zero")
    group.add_argument("--known", metavar="FILE", help="components to hold fixed; ranks count them")
    _add_weights(group)
    return group


def _add_fit(fit: argparse.ArgumentParser) -> None:
    _add_data(fit)
    fit.add_argument("-k", type=_count, help="number of components; by default those of --known")
    fit.add_argument(
        "--compare", metavar="FILE", help="name the components from a catalogue or a model.npz"
    )
    _add_fitting(fit).add_argument(
        "--consensus", action="store_true", help="merge the restarts, by default 50"
    )
    group = _add_objective(fit)
    group.add_argument(
        "--alpha-volume", type=_strength, metavar="auto|X", help="minimum-volume penalty"
    )
    group.add_argument("--alpha-graph", type=float, metavar="X", help="draws neighbours together")
    group.add_argument(
        "--normalize", choices=["sum", "norm", "max"], help="scale each component to 1"
    )
    group.add_argument("--sum-to-one", action="store_true", help="give each sample's fractions")
    group.add_argument(
        "--prune",
        type=float,
        nargs="?",
        const=True,
        metavar="X",
        help="keep a component in a sample only if it lowers the deviance by X; default: 12",
    )


def _add_programs(programs: argparse.ArgumentParser) -> None:
    _add_data(programs)
    programs.add_argument("-k", type=_ranks, required=True, help="8, 5:12 (both included) or 5,8")
    group = _add_fitting(programs, one_model=False)
    group.add_argument("--density-threshold", type=float, metavar="X", help="default: 0.5")
    group = _add_cells(programs)
    group.add_argument(
        "--genes",
        action=_Names,
        nargs=1,
        metavar="N|NAMES",
        help="how many to select (default: 2000); or names, a file of them, or a column of var",
    )
    group.add_argument("--n-genes", type=_count, metavar="N", help="the same as --genes N")
    group.add_argument(
        "--exclude",
        action=_Names,
        nargs=1,
        metavar="NAMES",
        help="genes to leave out: names, patterns such as 'MT-*', a file, or a column of var",
    )
    group.add_argument(
        "--min-cells", type=int, metavar="N", help="leave out genes seen in fewer; default: 3"
    )


def _add_cells(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("cells and genes, for gene programmes")
    group.add_argument("--layer", dest="key", help="the same as --key")
    group.add_argument(
        "--batch-key",
        metavar="COLUMN|FILE",
        help="each cell's sample: a column of obs, or a table of cells and their batches",
    )
    group.add_argument("--gene-symbols", metavar="COLUMN", help="of var, to call genes by")
    return group


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gpunmf", description="Nonnegative matrix factorization of a data file.")
    parser.add_argument("--version", action="version", version=f"gpunmf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose)

    _add_fit(
        command("fit", "factorize a matrix: W.csv, H.csv, components.csv, a model and a report")
    )
    cluster = command(
        "cluster", "cluster points or a graph: labels.csv, W.csv, model.npz and a report"
    )
    _add_data(cluster)
    cluster.add_argument("-k", type=_count, required=True, help="number of clusters")
    affinities = ["nearest_neighbors", "rbf", "linear", "adjacency", "precomputed"]
    _add_fitting(cluster, loss=False).add_argument(
        "--affinity",
        choices=affinities,
        help="by default adjacency for a graph, else nearest_neighbors",
    )
    rank = command("rank", "compare numbers of components; with -o: ranks.csv and a report")
    _add_data(rank, needs_output=False)
    rank.add_argument(
        "--ranks", type=_ranks, required=True, help="2:20 (both included), 2:20:2 or 2,5,10"
    )
    _add_fitting(rank, one_model=False).add_argument(
        "--method", choices=["cv", "stability"], default="cv"
    )
    _add_objective(rank)
    _add_programs(
        command("programs", "find gene programmes in single-cell counts: tables and a report")
    )
    transform = command("transform", "apply a saved model to new samples: W.csv, or usages.csv")
    transform.add_argument(
        "model", metavar="MODEL", help="a model.npz that fit wrote, or the folder of programs"
    )
    _add_data(transform)
    _add_weights(transform)
    _add_cells(transform)
    inspect = command("inspect", "show how a file is read, without fitting it")
    inspect.set_defaults(output=None)
    _add_reading(inspect)
    command("doctor", "show versions and devices, and check every kernel")
    return parser


def _launched(*names: str) -> int:
    """A number that mpiexec put in the environment, or 0."""
    return max(
        int(value) if (value := os.environ.get(name, "")).isdecimal() else 0 for name in names
    )


def _run(args: argparse.Namespace, tell: Callable[[BaseException], None]) -> int:
    if args.command == "doctor":
        return int(importlib.import_module("gpunmf._cli.doctor").doctor(args))
    from gpunmf._operands.comm import Comm, joined

    with joined(None, tell) if args.mpi else contextlib.nullcontext(Comm()) as comm:
        module = importlib.import_module(f"gpunmf._cli.{args.command}")
        getattr(module, args.command)(args, comm)
    return 0


def main(argv: list[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    args.argv = sys.argv[1:] if argv is None else list(argv)
    args.warnings = []
    args.mpi = getattr(args, "mpi", False) or _launched("PMI_SIZE", "OMPI_COMM_WORLD_SIZE") > 1
    speaks = _launched("PMI_RANK", "OMPI_COMM_WORLD_RANK") == 0

    def say(kind: str, message: Any) -> None:
        text = "".join(c if c.isprintable() else " " for c in str(message))
        for python, flag in _FLAGS.items():
            text = text.replace(python, flag)
        text = " ".join(text.split())
        if kind == "warning":
            args.warnings.append(text)
        print(f"gpunmf: {kind}: {text}", file=sys.stderr)

    def tell(error: BaseException) -> None:
        if isinstance(error, KeyboardInterrupt):
            say("error", "; ".join(["interrupted", *error.args]))
        else:
            say("error", str(error) or type(error).__name__)

    with warnings.catch_warnings():
        warnings.simplefilter("default" if speaks else "ignore", UserWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            return _run(args, tell)
        except (Exception, KeyboardInterrupt) as error:
            if speaks or not hasattr(error, "raised_on_every_rank"):
                tell(error)
            return 130 if isinstance(error, KeyboardInterrupt) else 1
