"""Real MPI ranks on this machine. The checks themselves are in `mpi_cases`."""

import numpy as np
import pytest

from benchmarks.launch import mpiexec


def run(ranks, *arguments):
    # mpi4py's runner ends the job when a check fails on one rank.
    done = mpiexec(ranks, "-m", "mpi4py", "-m", "tests.mpi_cases", *arguments)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr


CASES = [
    (1, "exact"),
    (2, "exact"),
    (2, "single_precision,private_messages,long_messages,traffic,lone_faults"),
    (3, "exact,weighted,refusals"),
    (4, "exact"),
    (4, "shares"),
]
"""With the number of ranks. Cases share a launch, which takes longer than most of them."""


@pytest.mark.parametrize(("ranks", "cases"), CASES)
@pytest.mark.slow
def test_cases(ranks, cases):
    run(ranks, cases)


@pytest.mark.gpu
@pytest.mark.simulated
@pytest.mark.slow
def test_sharded_cuda_fits():
    run(3, "cuda")


@pytest.mark.slow
def test_sharded_data_with_each_option_and_a_consensus_with_its_own(tmp_path):
    run(2, "pairings,shared_consensus", tmp_path)


@pytest.mark.slow
def test_a_checkpoints_part_from_another_write_is_refused(tmp_path):
    run(2, "stale_part", tmp_path)


@pytest.mark.parametrize("name", ["exact", "sketched"])
@pytest.mark.slow
def test_a_fault_ends_the_job_and_the_checkpoint_resumes_it(tmp_path, name):
    folder = tmp_path / name
    folder.mkdir()
    raised, killed = (
        mpiexec(2, "-m", "tests.mpi_cases", "long_fit", folder, fault)
        for fault in ("raise", "kill")
    )
    assert raised.returncode != 0
    assert "a fault on one rank" in raised.stderr
    assert killed.returncode != 0
    run(2, "long_fit", folder)


@pytest.mark.parametrize(
    ("call", "cause"),
    [("transform", "not fitted"), ("select_rank", "'method'"), ("gene_programs", "has no layer")],
)
@pytest.mark.slow
def test_a_fault_before_the_first_message_ends_the_job(call, cause):
    done = mpiexec(2, "-m", "tests.mpi_cases", "early_fault", call)
    assert done.returncode != 0
    assert cause in done.stderr


@pytest.mark.slow
def test_a_fault_in_one_ranks_rows_ends_a_command(tmp_path):
    X = np.ones((40, 12))
    X[35, 2] = -999
    np.save(tmp_path / "x.npy", X)
    flags = ["-k", "2", "--prepare", "log1p", "unit-variance", "-o", tmp_path / "out"]
    done = mpiexec(2, "-m", "gpunmf", "fit", tmp_path / "x.npy", *flags)
    assert done.returncode != 0
    assert "log1p needs" in done.stderr
    assert "Traceback" not in done.stderr
