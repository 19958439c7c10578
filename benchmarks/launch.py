"""Starting MPI ranks on this machine alone."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]


ON_THIS_MACHINE = {
    "HYDRA_IFACE": "lo",
    "UCX_TLS": "self,sm",
    "FI_TCP_IFACE": "lo",
    "FI_SOCKETS_IFACE": "lo",
    "OMPI_MCA_btl": "^tcp",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
"""Keeps MPICH and Open MPI to shared memory and loopback, unbound, and lets a container run it."""


def mpiexec(ranks: int, *arguments: Any, timeout: float = 400) -> subprocess.CompletedProcess[str]:
    """Run Python with these arguments on ranks of one thread."""
    program = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    if program is None:
        raise RuntimeError("mpiexec is missing. Run: pip install mpich")
    local = ON_THIS_MACHINE | {"OMP_NUM_THREADS": "1"}
    if ranks > (os.cpu_count() or 1):  # or waiting ranks spin on the cores that the others need
        local |= {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
    command = [
        program,
        "-host",
        f"127.0.0.1:{ranks}",
        "-n",
        str(ranks),
        sys.executable,
        *map(str, arguments),
    ]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=timeout, cwd=ROOT, env=os.environ | local
    )
