"""Saving and loading, today and from every released format version."""

import os
import shutil
import stat
import subprocess
import sys

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError

import gpunmf
from gpunmf import _archive
from tests.problems import assert_close, dense
from tests.saved_models import FOLDER, X, checkpointed, fitted, programs, used

KINDS = ["NMF", "MiniBatchNMF", "ConsensusNMF", "SymNMF", "OnlineSymNMF"]
ADDED = {"prepared": 2, "weighted": 3}


def test_every_estimator_comes_back_whole(tmp_path):
    for model in fitted():
        model.save(tmp_path / "model")
        loaded = gpunmf.load(tmp_path / "model")
        assert (type(loaded), vars(loaded).keys()) == (type(model), vars(model).keys())
        for name, value in vars(model).items():
            if name not in ("random_state", "_stream"):
                np.testing.assert_equal(
                    *(
                        dense(v) if name == "affinity_matrix_" else v
                        for v in (vars(loaded)[name], value)
                    )
                )
        np.testing.assert_array_equal(used(loaded), used(model))
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


@pytest.mark.parametrize("version", range(1, _archive.VERSION + 1))
def test_files_of_every_version_still_open(tmp_path, version):
    folder = FOLDER / f"v{version}"
    with np.load(folder / "expected.npz") as expected:
        for kind in [*KINDS, *(name for name, since in ADDED.items() if version >= since)]:
            assert_close(used(gpunmf.load(folder / f"{kind}.npz")), expected[kind], 1e-6)
        assert_close(
            checkpointed(shutil.copy(folder / "checkpoint.npz", tmp_path), 6),
            expected["checkpoint"],
            1e-6,
        )


@pytest.mark.parametrize("version", range(2, _archive.VERSION + 1))
def test_finished_restarts_of_every_version_are_not_run_again(tmp_path, monkeypatch, version):
    monkeypatch.delattr("gpunmf._fit.many_restarts.run_some")
    copy = shutil.copytree(FOLDER / f"v{version}" / "restarts", tmp_path / "restarts")
    assert_close(programs(copy), np.load(FOLDER / f"v{version}" / "restarts.npy"), 1e-4)


def test_truncated_damaged_foreign_and_newer_files(tmp_path, monkeypatch):
    path, whole = tmp_path / "model.npz", (FOLDER / "v1" / "NMF.npz").read_bytes()
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    for content, cause in (
        (whole[:-30], "truncated"),
        (whole[:99], "truncated"),
        (flipped, "damaged"),
        (b"", "not a gpunmf"),
        (b"a,b", "not a gpunmf"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            gpunmf.load(path)
    np.savez(path, X=X)
    with pytest.raises(ValueError, match="not a gpunmf model"):
        gpunmf.load(path)
    np.savez(path, header=np.array([{}], object))
    with pytest.raises(ValueError, match="allow_pickle"):
        gpunmf.load(path)
    with pytest.raises(ValueError, match="checkpoint file, not a model"):
        gpunmf.load(FOLDER / "v1" / "checkpoint.npz")
    with monkeypatch.context() as patch:
        patch.setattr(_archive, "VERSION", 99)
        next(fitted()).save(path)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        gpunmf.load(path)
    with pytest.raises(NotFittedError):
        gpunmf.NMF().save(path)


KILLED = """
import os, sys, numpy as np, gpunmf
model, write = gpunmf.load(sys.argv[1]), np.lib.format.write_array
def die(file, *args, **options):
    write(file, *args, **options)
    file.flush()
    os.kill(os.getpid(), 9)
np.lib.format.write_array = die
model.save(sys.argv[1])
"""


@pytest.mark.slow
def test_a_kill_during_a_save_leaves_the_earlier_file(tmp_path):
    path = shutil.copy(FOLDER / "v1" / "NMF.npz", tmp_path)
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == -9
    assert (tmp_path / "NMF.npz").read_bytes() == (FOLDER / "v1" / "NMF.npz").read_bytes()


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_saving_over_a_file_keeps_its_mode_and_syncs_the_folder(tmp_path, monkeypatch, mode):
    path, synced, model = tmp_path / "model.npz", [], gpunmf.load(FOLDER / "v1" / "NMF.npz")
    path.touch()
    path.chmod(mode)
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file)))
    model.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert [found.st_ino for found in synced] == [path.stat().st_ino, tmp_path.stat().st_ino]
    assert stat.S_IMODE(synced[0].st_mode) == 0o600  # while it was being written
