"""Free memory under control groups, and on other systems."""

from types import SimpleNamespace

import psutil
import pytest
import scipy.sparse as sp

import gpunmf
from gpunmf._backends import machine

MB = 10**6
LAYOUTS = {
    "version 1": (
        "5:cpu:/other\n4:memory:/slurm/job\n0::/",
        {
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job/memory.limit_in_bytes": 100 * MB,
            "memory/slurm/job/memory.usage_in_bytes": 90 * MB,
            "memory/slurm/job/memory.stat": f"inactive_file 1\ntotal_inactive_file {30 * MB}",
        },
    ),
    "version 1 in a container": (
        "4:memory:/docker/abc",
        {"memory/memory.limit_in_bytes": 50 * MB, "memory/memory.usage_in_bytes": 10 * MB},
    ),
    "nested version 2": (
        "0::/job/step/task",
        {
            "job/step/task/memory.max": "max",
            "job/step/memory.max": 900 * MB,
            "job/memory.max": 100 * MB,
            "job/memory.current": 90 * MB,
            "job/memory.stat": f"anon 1\nactive_file {10 * MB}\ninactive_file {20 * MB}",
        },
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_control_groups_limit_is_seen(tmp_path, monkeypatch, layout):
    own, files = LAYOUTS[layout]
    for name, content in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(machine, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "GROUP_MOUNT", tmp_path)
    with pytest.raises(MemoryError, match=r"where 40\.0 MB is free"):
        gpunmf.NMF(100).fit(sp.eye_array(20_000, format="csr"))


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_other_systems_report_what_is_available_not_what_is_installed(
    tmp_path, monkeypatch, platform
):
    monkeypatch.setattr(machine, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(machine, "OWN_GROUPS", tmp_path / "absent")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=7, total=99))
    assert machine.free_memory() == 7
