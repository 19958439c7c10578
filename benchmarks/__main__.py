"""``python -m benchmarks NAME...``: prints each table, and writes it as Markdown and JSON."""

import argparse
import os
import warnings
from pathlib import Path

from benchmarks import (
    atlas,
    batches,
    compression,
    costs,
    data,
    earlier,
    gpu_growth,
    gpu_work,
    limit,
    losses,
    papers,
    programs,
    readable,
    reading,
    refits,
    restarts,
    scale_out,
    solvers,
    speed,
    symmetric,
    traffic,
)
from benchmarks.report import Report

BENCHMARKS = {
    function.__name__: function
    for module in (
        speed,
        earlier,
        losses,
        limit,
        costs,
        solvers,
        symmetric,
        scale_out,
        traffic,
        restarts,
        compression,
        readable,
        refits,
        batches,
        reading,
        programs,
        atlas,
        papers,
        gpu_work,
        gpu_growth,
    )
    for function in module.BENCHMARKS
}


def main() -> None:
    listing = "\n".join(
        f"  {name:23}{(f.__doc__ or '').splitlines()[0]}" for name, f in BENCHMARKS.items()
    )
    parser = argparse.ArgumentParser(
        "python -m benchmarks", epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="default: equal_error and default_call"
    )
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("GPUNMF_DATA"),
        help="folder of the real data sets; else stand-ins",
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument(
        "--cases", nargs="+", default=list(data.CASES), choices=list(data.CASES), metavar="CASE"
    )
    parser.add_argument("--solvers", nargs="+", default=solvers.NAMES, help="for `solvers`")
    parser.add_argument(
        "--max-seconds", type=float, default=60, help="for `drift`, and each fit of `solvers`"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--dtype", default="float32", choices=["float32", "float64"])
    parser.add_argument("--loss", default="frobenius", choices=["frobenius", "kullback-leibler"])
    parser.add_argument("-k", type=int, help="this rank instead of each case's own")
    parser.add_argument(
        "--counts", type=Path, help="keep the other libraries' iteration counts in this file"
    )
    parser.add_argument("--earlier", type=Path, help="another checkout, for `against_earlier`")
    parser.add_argument("--cnmf", type=Path, help="a Python that has the cnmf package")
    args = parser.parse_args()
    if unknown := set(args.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {unknown.pop()}; --help lists them")
    warnings.simplefilter("ignore")
    for name in args.names or ["equal_error", "default_call"]:
        BENCHMARKS[name](Report(name, args))


if __name__ == "__main__":
    main()
