"""What was released keeps working: every signature, flag, ordinary file and checkpoint."""

import json
import shutil

import numpy as np
import pytest

from benchmarks.launch import mpiexec
from gpunmf import _archive
from tests import ordinary_files, public_surface, saved_checkpoints
from tests.problems import assert_close

RELEASES = sorted(public_surface.FOLDER.glob("*.json"))
VERSIONS = range(1, _archive.VERSION + 1)


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text())


def test_every_released_signature_is_still_offered(release):
    today = public_surface.signatures()
    for name, released in release["signatures"].items():
        assert {parameter: today[name].get(parameter) for parameter in released} == released, name
        added = [text for parameter, text in today[name].items() if parameter not in released]
        assert all(" = " in text for text in added), f"{name} needs a new argument"


def test_every_released_flag_is_still_offered(release):
    today = public_surface.flags()
    for command, released in release["flags"].items():
        for flag, was in released.items():
            now = today[command][flag]
            assert now["takes a value"] == was["takes a value"], flag
            assert now["default"] == was["default"], flag
            assert now["choices"] is None or set(was["choices"]) <= set(now["choices"]), flag
        needed = [flag for flag, now in today[command].items() if now["required"]]
        assert all(released[flag]["required"] for flag in needed), command


READINGS = [
    pytest.param(name, reading, id=f"{path.stem}-{name}")
    for path in RELEASES
    for name, reading in json.loads(path.read_text()).get("readings", {}).items()
]


@pytest.mark.parametrize(("name", "released"), READINGS)
def test_an_ordinary_file_is_read_as_it_was(name, released):
    assert ordinary_files.reading(name) == released


def resumes(name, version, copy):
    """Goes on from the saved iteration, to what that version's uninterrupted fit gave."""
    seen = []
    found = saved_checkpoints.run(name, checkpoint=f"{copy}/{name}.npz", callback=seen.append)
    assert seen[0]["iteration"] > saved_checkpoints.STOP
    assert_close(found, np.load(saved_checkpoints.folder(version) / f"{name}.npy"), 1e-6)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", saved_checkpoints.FITS | saved_checkpoints.SYMMETRIC_FITS)
def test_a_released_checkpoint_resumes(tmp_path, name, version):
    shutil.copy(saved_checkpoints.folder(version) / f"{name}.npz", tmp_path)
    resumes(name, version, tmp_path)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.slow
def test_released_checkpoints_of_two_ranks_resume(tmp_path, version):
    copy = shutil.copytree(saved_checkpoints.folder(version), tmp_path / "copy")
    done = mpiexec(2, "-m", "mpi4py", "-m", "tests.mpi_cases", "released", version, copy)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr
