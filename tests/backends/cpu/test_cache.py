"""The disk cache of compiled kernels, in a copy of the package."""

import os
import shutil
import subprocess
import sys

import pytest

from benchmarks.launch import ROOT

DOT = """
import sys, numpy as np
from gpunmf._backends.cpu.products import dot
for dtype in sys.argv[1:]:
    ones, out = np.ones((1, 3, 1), dtype), np.zeros(1)
    dot(0, 3, ones, ones, out)
    print(out[0], end=" ")
print("loaded", sum(dot.stats.cache_hits.values()))
"""
CROSSING = """
import os, pathlib, sys, time
replace, pauses = os.replace, {"f4": [0, 1], "f8": [0.3, 0]}[sys.argv[1]]
def crossed(*paths):
    pathlib.Path(sys.argv[1] + ".ready").touch()
    for _ in range(1000):
        if len(list(pathlib.Path().glob("*.ready"))) < 2:
            time.sleep(0.05)
    time.sleep(pauses.pop(0))
    replace(*paths)
os.replace = crossed
"""
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
"""


@pytest.fixture
def site(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "gpunmf", tmp_path / "gpunmf", ignore=ignored)
    return tmp_path


def start(site, *dtypes, before=""):
    settings = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", before + DOT, *dtypes]
    return subprocess.Popen(command, cwd=site, env=settings, stdout=subprocess.PIPE, text=True)


def run(site, *dtypes, before=""):
    return start(site, *dtypes, before=before).communicate()[0].strip()


@pytest.mark.slow
def test_a_change_to_an_imported_file_compiles_again_and_clears_the_old_code(site):
    assert run(site, "f4") == "3.0 loaded 0"
    simd = site / "gpunmf/_backends/cpu/simd.py"
    simd.write_text(simd.read_text("utf-8").replace("element(-0.0)", "element(10.0)"), "utf-8")
    assert run(site, "f4") == "13.0 loaded 0"
    assert len(list(site.rglob("*.nbc"))) == 1


@pytest.mark.slow
def test_two_processes_save_at_once_and_damage_is_mended(site):
    for process in [start(site, dtype, before=CROSSING) for dtype in ("f4", "f8")]:
        assert process.communicate()[0] == "3.0 loaded 0\n"
    assert run(site, "f4", "f8") == "3.0 3.0 loaded 2"
    cut, flipped = site.rglob("*.nbc")
    cut.write_bytes(cut.read_bytes()[:100])
    flipped.write_bytes(flipped.read_bytes().replace(b"\x7fELF", b"\x7fELG"))
    assert run(site, "f4", "f8") == "3.0 3.0 loaded 0"
    assert run(site, "f4", "f8") == "3.0 3.0 loaded 2"


@pytest.mark.slow
def test_with_a_full_disk_the_kernel_runs_uncached(site):
    assert run(site, "f4", before=FULL_DISK) == "3.0 loaded 0"
    assert not list((site / "gpunmf/_backends/cpu/__pycache__").iterdir())
