"""Installed copies, outside the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from benchmarks.launch import ROOT

FIT = """
import gpunmf, numpy as np
from gpunmf._backends.cuda import sources
model = gpunmf.NMF(1, random_state=0).fit(np.outer([1.0, 2, 3], [4, 5]))
print(gpunmf.__file__, model.reconstruction_err_ < 1e-9, "sweep" in sources.kernels())
"""


def install_and_fit(source, target, **environment):
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "-q",
            "--no-deps",
            "--no-compile",
            "--no-build-isolation",
            "-t",
            target,
            source,
        ],
        check=True,
    )
    assert (target / "bin" / "gpunmf").exists()
    if environment:  # a file where each cache folder would go stops even root from writing
        for package in target.glob("gpunmf/**/__init__.py"):
            (package.parent / "__pycache__").touch()
    settings = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    settings |= {"PYTHONPATH": str(target), "NUMBA_OPT": "0", **environment}  # to compile sooner
    output = subprocess.check_output(
        [sys.executable, "-c", FIT], cwd=target.parent, env=settings, text=True
    )
    assert output.split() == [str(target / "gpunmf" / "__init__.py"), "True", "True"]


@pytest.mark.slow
def test_a_pure_wheel_works_where_nothing_can_be_written(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "-q", "-n", "-w", "-o", tmp_path, ROOT], check=True
    )
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert not [
            name
            for name in archive.namelist()
            if name.startswith(("tests", "benchmarks")) or "__pycache__" in name
        ]
    install_and_fit(wheel, tmp_path / "site", HOME=str(wheel), XDG_CACHE_HOME=str(wheel))
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.slow
def test_a_git_url_installs(tmp_path):
    repository = tmp_path / "repository"
    shutil.copytree(ROOT / "gpunmf", repository / "gpunmf")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, repository)
    for command in (
        ["init", "-q"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-qm", "Test"],
    ):
        subprocess.run(["git", *command], cwd=repository, check=True)
    install_and_fit(f"git+{repository.as_uri()}", tmp_path / "site")
    assert list((tmp_path / "site").rglob("*.nbc"))
