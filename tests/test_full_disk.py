"""Whatever writes a file either writes all of it or says so, also if room soon comes back."""

import contextlib
import resource
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import gpunmf
from gpunmf import _backends
from gpunmf._cli.main import main
from gpunmf._operands.resident import resident
from gpunmf._operands.spill import Spill
from tests.problems import factorize, uniform

X = uniform(60, 40, 0.5)


@contextlib.contextmanager
def room_for(size, briefly):
    """No file may grow past `size`, or with `briefly` only until a write has failed."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)

    def make_room(*_):
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)

    handler = signal.signal(signal.SIGXFSZ, make_room if briefly else signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        make_room()
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("briefly", [False, True])
def test_a_spilled_block(briefly):
    ops = _backends.select("cpu")
    block = resident(ops, sp.csr_array(X))
    assert block.T.shape == X.T.shape
    causes = []
    for size in range(500, 50_000, 500):
        spill = Spill(ops)
        try:
            with room_for(size, briefly):
                spill.keep(0, block)
        except OSError as error:
            causes.append(str(error))
            assert 0 not in spill
        else:
            np.testing.assert_array_equal(ops.native(spill[0].csr).toarray(), X)
            np.testing.assert_array_equal(ops.native(spill[0].T.csr).toarray(), X.T)
    assert 0 < len(causes) < 99
    assert all("TMPDIR" in cause for cause in causes)


@pytest.mark.parametrize("briefly", [False, True])
def test_a_model_and_a_checkpoint_keep_the_earlier_file(tmp_path, briefly):
    model = factorize(X, checkpoint=tmp_path / "fit.npz")[2]
    model.save(tmp_path / "model.npz")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    writers = {
        "model.npz": lambda: model.save(tmp_path / "model.npz"),
        "fit.npz": lambda: factorize(X, iterations=12, checkpoint=tmp_path / "fit.npz"),
    }
    for name, write in writers.items():
        for size in range(100, len(before[tmp_path / name]) // 2, 400):
            with pytest.raises(OSError, match=f"Make room.*{name}"), room_for(size, briefly):
                write()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    np.testing.assert_array_equal(
        gpunmf.load(tmp_path / "model.npz").components_, model.components_
    )


@pytest.mark.parametrize("briefly", [False, True])
def test_a_commands_results(run, capsys, briefly):
    run("fit data.csv -k 2 -o whole")
    for size in sorted({path.stat().st_size - 40 for path in Path("whole").iterdir()})[:-1]:
        with room_for(size, briefly):
            status = main(["fit", "data.csv", "-k", "2", "-o", "cut"])
        assert (status, Path("cut").exists()) == (1, False)
        assert "Cannot write" in capsys.readouterr().err
