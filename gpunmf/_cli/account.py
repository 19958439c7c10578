"""What every output folder says of its run: the figure, the report and `run.json`."""

import importlib.util
import json
import math
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

from gpunmf import __version__
from gpunmf._cli.earlier_runs import FIGURE
from gpunmf._cli.results import Results
from gpunmf._findings.records import Findings
from gpunmf._io.common import Matrix
from gpunmf._report.page import Run, write_page
from gpunmf._report.pictures import new_figure, pictures_of, save_png
from gpunmf.plot._summary import figure_of

FIGURE_DPI = 110
_NO_OPTIONS = ("command", "file", "argv", "warnings", "verbose")


def _finite(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _options(args: Namespace, findings: Findings) -> dict[str, Any]:
    """The flags, and the defaults that a fitted model took."""
    model = getattr(findings, "model", None)
    defaults = {} if model is None else model.get_params()
    given = {name: value for name, value in vars(args).items() if value is not None}
    return {
        name: value
        for name, value in (defaults | given).items()
        if name not in _NO_OPTIONS and value is not None
    }


def _record(args: Namespace, data: Matrix, run: Run, findings: Findings) -> dict[str, Any]:
    measures = findings.quality._asdict().items()
    return {
        "program": "gpunmf",
        "version": __version__,
        "command": run.command,
        "input": {"file": args.file, "kind": data._kind, "shape": list(map(int, data.X.shape))},
        "options": {name: _finite(value) for name, value in run.options.items()},
        "warnings": run.warnings,
        "error": None,
        **{name: _finite(value) for name, value in measures if value is not None},
    }


def write_account(
    results: Results, args: Namespace, data: Matrix, notes: list[str], findings: Findings
) -> None:
    """Drawing may warn too, so it comes first."""
    if FIGURE in results.names:
        with results.file(FIGURE) as path:
            save_png(figure_of(findings, new_figure), path, FIGURE_DPI)
    pictures = {}
    if importlib.util.find_spec("matplotlib") is None:
        notes = [*notes, "There are no figures, because Matplotlib is not installed."]
    elif not args.no_figure:
        pictures = pictures_of(findings)
    run = Run(
        title=Path(args.file).absolute().name,
        notes=notes,
        options=_options(args, findings),
        warnings=list(dict.fromkeys(args.warnings)),
        command=shlex.join(["gpunmf", *args.argv]),
    )
    with results.file(results.report_name) as path:
        write_page(path, findings, run, pictures)
    files = {"files": results.names, "kept_files": results.kept}
    with results.file(results.record_name) as path:
        path.write_text(json.dumps(_record(args, data, run, findings) | files, indent=2) + "\n")
