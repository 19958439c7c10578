"""How what a whole job asks of a GPU, and of the host, grows with its rows.

It runs on the simulated GPU. The host's time leaves out the simulator's own.
"""

import gc
import json
import re
import subprocess
import sys
import time
from collections import Counter

from benchmarks import gpu_jobs
from benchmarks.gpu_work import TOTALS
from benchmarks.launch import ROOT
from benchmarks.report import Report

SIZES = (400, 1600)
COLUMNS, ITERATIONS, RESTARTS = 60, 4, 4


def counted(calls: Counter[str], job: gpu_jobs.Job) -> dict[str, float]:
    import cupy

    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()
    calls.clear()
    began = time.process_time()
    job("cuda")
    seconds = time.process_time() - began - calls["seconds of the stand-ins"]
    totals = {
        column: sum(n for name, n in calls.items() if re.match(TOTALS[column], name))
        for column in ("launches", "waits")
    }
    return totals | {
        "bytes up": calls["H2D bytes"],
        "bytes down": calls["D2H bytes"],
        "peak bytes": calls["peak bytes"],
        "host ms": 1e3 * seconds,
    }


def _measure() -> dict[str, list[dict[str, float]]]:
    """In a process of its own, in which CuPy is not yet loaded."""
    from tests.cuda import host

    host.install()
    from tests.cuda.host.link import calls

    found: dict[str, list[dict[str, float]]] = {}
    for rows in SIZES:
        for name, job in gpu_jobs.jobs(rows, COLUMNS, ITERATIONS, RESTARTS).items():
            job("cuda")  # which compiles
            found.setdefault(name, []).append(counted(calls, job))
    return found


def gpu_growth(report: Report) -> None:
    """Six jobs at two sizes: how their launches, waits, copies, memory and host time grow."""
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.gpu_growth"]
    rows = [
        {"job": name} | {column: f"{small[column]:,.0f} → {large[column]:,.0f}" for column in small}
        for name, (small, large) in json.loads(subprocess.check_output(command, cwd=ROOT)).items()
    ]
    report.table(f"From {SIZES[0]:,} to {SIZES[1]:,} rows", rows)


BENCHMARKS = [gpu_growth]

if __name__ == "__main__":
    print(json.dumps(_measure()))
