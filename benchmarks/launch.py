"""Starting MPI ranks on this machine alone."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]


def mpiexec(ranks: int, *arguments: Any, timeout: float = 400) -> subprocess.CompletedProcess[str]:
    """Run Python with these arguments on ranks of one thread, over shared memory and loopback."""
    program = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    if program is None:
        raise RuntimeError("mpiexec is missing. Run: pip install mpich")
    local = {
        "OMP_NUM_THREADS": "1",
        "UCX_TLS": "self,sm",
        "FI_TCP_IFACE": "lo",
        "FI_SOCKETS_IFACE": "lo",
    }
    if ranks > (os.cpu_count() or 1):  # or waiting ranks spin on the cores that the others need
        local["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    command = [
        program,
        "-hosts",
        "127.0.0.1",
        "-n",
        str(ranks),
        sys.executable,
        *map(str, arguments),
    ]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, cwd=ROOT, env=os.environ | local
    )
