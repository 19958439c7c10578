"""Arguments and errors. Nothing heavy is imported until a command runs, so help is instant."""

import argparse
import importlib
import os
import sys
import warnings
from typing import Any, NoReturn

from gpunmf import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a later flag must not break a short form

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gpunmf: error: {message}. See {self.prog} --help.\n")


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


def _yes(text: str) -> bool:
    if text not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"{text!r} is not yes or no")
    return text == "yes"


def _add_data(parser: argparse.ArgumentParser, needs_output: bool = True) -> None:
    parser.add_argument("file", metavar="FILE", help="a data file or a 10x folder")
    parser.add_argument(
        "-o", "--output", metavar="DIR", required=needs_output, help="folder for the results"
    )
    parser.add_argument(
        "--force", action="store_true", help="replace results that are already there"
    )
    parser.add_argument("--device", help="cpu (the default), cuda, cuda:N or auto")
    parser.add_argument(
        "--mpi", action="store_true", help="share the work between the ranks of mpiexec"
    )
    reading = parser.add_argument_group("reading the file")
    reading.add_argument("--transpose", action="store_true", help="swap samples and features")
    reading.add_argument("--key", help="which of several matrices; in .h5ad: X, raw or a layer")
    reading.add_argument("--format", help="table, edges, gct, mtx, npy, npz, mat, h5 or h5ad")
    reading.add_argument(
        "--header", type=_yes, metavar="yes|no", help="whether the first row holds names"
    )
    reading.add_argument(
        "--row-names", type=_yes, metavar="yes|no", help="whether the first column holds names"
    )
    reading.add_argument("--encoding", help="the code page of text that is not Unicode")
    reading.add_argument("--decimal", metavar=".|,", help="the decimal mark")


def _add_fitting(parser: argparse.ArgumentParser, one_model: bool = True, loss: bool = True) -> Any:
    if one_model:
        parser.add_argument("-k", type=_count, required=True, help="number of components")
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
    group.add_argument("--no-figure", action="store_true", help="do not draw the figure")
    if loss:
        group.add_argument(
            "--loss",
            dest="beta_loss",
            metavar="NAME",
            help="frobenius (the default), kullback-leibler or itakura-saito",
        )
    if one_model:
        group.add_argument(
            "--checkpoint", metavar="PATH", help="save progress here, and resume from it"
        )
        group.add_argument(
            "--checkpoint-interval", type=float, metavar="SECONDS", help="default: 60"
        )
    return group


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gpunmf", description="Nonnegative matrix factorization of a data file.")
    parser.add_argument("--version", action="version", version=f"gpunmf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose)

    fit = command("fit", "factorize a matrix: W.csv, H.csv, model.npz and summary.png")
    _add_data(fit)
    _add_fitting(fit).add_argument(
        "--missing", choices=["nan", "zero"], help="which entries are unknown"
    )
    cluster = command(
        "cluster", "cluster points or a graph: labels.csv, W.csv, model.npz and summary.png"
    )
    _add_data(cluster)
    affinities = ["nearest_neighbors", "rbf", "linear", "adjacency", "precomputed"]
    _add_fitting(cluster, loss=False).add_argument(
        "--affinity",
        choices=affinities,
        help="by default adjacency for a graph, else nearest_neighbors",
    )
    rank = command("rank", "compare numbers of components; with -o: ranks.csv and summary.png")
    _add_data(rank, needs_output=False)
    rank.add_argument(
        "--ranks", type=_ranks, required=True, help="2:20 (both included), 2:20:2 or 2,5,10"
    )
    _add_fitting(rank, one_model=False).add_argument(
        "--method", choices=["cv", "stability"], default="cv"
    )
    transform = command("transform", "apply a saved model to new samples: W.csv")
    transform.add_argument("model", metavar="MODEL", help="a model.npz that fit wrote")
    _add_data(transform)
    command("doctor", "show versions and devices, and check every kernel")
    return parser


def _launched(*names: str) -> int:
    """A number that mpiexec put in the environment, or 0."""
    return max(
        int(value) if (value := os.environ.get(name, "")).isdecimal() else 0 for name in names
    )


def main(argv: list[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    args.mpi = getattr(args, "mpi", False) or _launched("PMI_SIZE", "OMPI_COMM_WORLD_SIZE") > 1
    speaks = _launched("PMI_RANK", "OMPI_COMM_WORLD_RANK") == 0

    def say(kind: str, message: Any) -> None:
        text = "".join(c if c.isprintable() else " " for c in str(message))
        print(f"gpunmf: {kind}: {' '.join(text.split())}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("default" if speaks else "ignore", UserWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            module = importlib.import_module(
                f"gpunmf._cli.{'doctor' if args.command == 'doctor' else 'commands'}"
            )
            return int(getattr(module, args.command)(args) or 0)
        except KeyboardInterrupt:
            say("error", "interrupted")
            return 130
        except Exception as error:
            if speaks or not hasattr(error, "raised_on_every_rank"):
                say("error", str(error) or type(error).__name__)
            return 1
