"""Real MPI ranks on this machine. The checks themselves are in `mpi_cases`."""

import pytest

from benchmarks.launch import mpiexec


def run(ranks, *arguments):
    # mpi4py's runner ends the job when a check fails on one rank.
    done = mpiexec(ranks, "-m", "mpi4py", "-m", "tests.mpi_cases", *arguments)
    assert (done.returncode, done.stdout) == (0, "done\n"), done.stderr


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_ranks_give_the_one_process_result(ranks):
    run(ranks, "exact")


def test_weights_masks_known_components_and_the_volume_penalty():
    run(3, "weighted")


@pytest.mark.gpu
@pytest.mark.simulated
def test_sharded_cuda_fits():
    run(3, "cuda")


def test_bad_input_on_one_rank_is_the_same_error_on_all():
    run(3, "refusals")


def test_float32_shards():
    run(2, "single_precision")


def test_the_users_messages_are_left_alone_and_communicators_are_freed():
    run(2, "private_messages")


def test_messages_beyond_a_32_bit_count():
    run(2, "long_messages")


def test_ranks_share_out_the_machine():
    run(4, "shares")


def test_a_checkpoints_part_from_another_write_is_refused(tmp_path):
    run(2, "stale_part", tmp_path)


def test_bytes_sent():
    run(2, "traffic")


@pytest.mark.parametrize("name", ["exact", "sketched"])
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
