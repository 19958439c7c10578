"""One file for the maintainers, from a machine with a GPU: versions, results and timings.

``python -m benchmarks.gpu_report TESTS.xml REPORT.md``; `make test-gpu` ends with it.
"""

import contextlib
import io
import sys
import traceback
import warnings
from pathlib import Path
from xml.etree import ElementTree

from benchmarks import gpu_jobs
from benchmarks.measure import timed
from gpunmf._cli.main import main

ROWS, COLUMNS, ITERATIONS, RESTARTS = 50_000, 1000, 30, 8


def _doctor() -> list[str]:
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        main(["doctor"])
    return ["```", said.getvalue().rstrip(), "```"]


def _tests(results: Path) -> list[str]:
    if not results.exists():
        return ["The tests did not run."]
    cases = list(ElementTree.parse(results).iter("testcase"))
    endings = [
        (case, each)
        for case in cases
        for each in case
        if each.tag in ("failure", "error", "skipped")
    ]
    lines = [f"{len(cases) - len({id(case) for case, _ in endings})} of {len(cases)} passed.", ""]
    for case, ending in endings:
        cause = " ".join(ending.get("message", "").split())[:300]
        lines.append(f"- {ending.tag}: {case.get('classname')}.{case.get('name')}: {cause}")
    return lines


def _seconds(job: gpu_jobs.Job, device: str) -> str:
    """Of a second run, since the first compiles. A failure is a result too."""
    try:
        with warnings.catch_warnings(action="ignore"):
            job(device)
            return f"{timed(job, device)[1]:.3g}"
    except Exception as error:
        return " ".join("".join(traceback.format_exception_only(error)).split())


def _timings() -> list[str]:
    lines = [f"{ROWS:,} × {COLUMNS:,}, {ITERATIONS} iterations, {RESTARTS} restarts.", ""]
    lines += ["| Job | CPU, seconds | GPU, seconds |", "|---|---|---|"]
    for name, job in gpu_jobs.jobs(ROWS, COLUMNS, ITERATIONS, RESTARTS).items():
        lines.append(f"| {name} | {_seconds(job, 'cpu')} | {_seconds(job, 'cuda')} |")
    return lines


def write(results: Path, report: Path) -> None:
    parts = {"Versions and kernels": _doctor(), "Tests": _tests(results), "Timings": _timings()}
    text = "".join(f"## {title}\n\n" + "\n".join(lines) + "\n\n" for title, lines in parts.items())
    report.write_text(f"# gpunmf on a GPU\n\n{text}", encoding="utf-8")
    print(f"Wrote {report}. Please send it to the maintainers.")


if __name__ == "__main__":
    write(*map(Path, sys.argv[1:]))
