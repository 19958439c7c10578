"""What each rank runs under mpiexec: ``python -m tests.mpi_cases CASE[,CASE...] [FOLDER]``."""

import contextlib
import os
import shutil
import signal
import sys
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from sklearn.exceptions import NotFittedError

import gpunmf
from benchmarks.counting import CountingComm
from gpunmf._engine.starts import compressed, sampled
from gpunmf._operands.comm import MpiComm
from gpunmf.solvers import SANLS, SBSUM, VBSUM, NeNMF
from tests.cuda import host
from tests.pairing_tables import PAIRS, with_nmf
from tests.problems import (
    NMF_SOLVERS,
    assert_close,
    embed,
    factorize,
    random_symmetric,
    start,
    uniform,
)

COMM = MPI.COMM_WORLD
RANK, SIZE = COMM.rank, COMM.size
U = uniform(31, 23, density=0.7)
SKETCHED = SANLS(row_size=6, column_size=6)
PENALTY = {"alpha_W": 0.003, "alpha_H": 0.002, "l1_ratio": 0.4}


def rows(n):
    """Uneven shards; with three or four ranks, one is empty."""
    cuts = {1: [0, 1], 2: [0, 0.3, 1], 3: [0, 0, 0.6, 1], 4: [0, 0.1, 0.55, 0.55, 1]}[SIZE]
    return slice(int(n * cuts[RANK]), int(n * cuts[RANK + 1]))


def shard(X, comm=None):
    return gpunmf.Sharded(X[rows(X.shape[0])], comm)


def same_as_one_process(X, options, device="cpu", iterations=5):
    W, H, model = factorize(shard(X), iterations=iterations, device=device, **options)
    expected = factorize(X, iterations=iterations, **options)
    assert_close(np.vstack(COMM.allgather(W)), expected[0], 1e-8)
    assert_close(H, expected[1], 1e-8)
    assert_close(model.history_["objective"], expected[2].history_["objective"])
    return model, expected[2]


def exact():
    warnings.filterwarnings("ignore", "On this shape")
    sketches = [
        SANLS(sketch, method, 9, 8)
        for sketch in ("subsample", "gaussian")
        for method in ("cd", "gradient")
    ]
    every = [{"solver": s} for s in NMF_SOLVERS + sketches] + [
        {"beta_loss": 1},
        {"beta_loss": 1.5},
        {"init": "nndsvdar"},
    ]
    mixed = sp.csr_array(U) if RANK % 2 else U
    # Messages are slow with more ranks than cores, so three and four ranks take a form each.
    whole = {3: [U], 4: [sp.csr_array(U)]}.get(SIZE, [U, sp.csr_array(U)])
    for X, choices in [*((X, every) for X in whole), (mixed, every[:1] + every[7:9])]:
        for options in choices:
            same_as_one_process(X, options)
            ours, theirs = same_as_one_process(X, options | PENALTY | {"n_init": 2})
        assert_close(np.vstack(COMM.allgather(ours.transform(shard(X)))), theirs.transform(X), 1e-6)
    same_as_one_process(U, {"tol": 1e-3}, iterations=200)
    same_as_one_process(U * 1e100, {})
    same_as_one_process(U, {"solver": NeNMF(inner_stop="matrix"), "n_init": 2})
    with mock.patch.multiple(compressed, LEAST_WORK=0, LEAST_SAVING=0):
        wider = uniform(70, 66)
        same_as_one_process(wider, {"tol": 1e-2}, iterations=60)
        with mock.patch.object(sampled, "LEAST_ROWS", 11):
            same_as_one_process(wider, {"tol": 1e-2, "n_init": 3}, iterations=60)
            model = gpunmf.ConsensusNMF(2, n_init=5, tol=1e-2, density_threshold=2, random_state=0)
            assert_close(model.fit(wider, comm=COMM).components_, model.fit(wider).components_)
    W, H = start(U, 3)
    got = factorize(shard(U), fit={"W": W[rows(31)], "H": H}, init="custom")[1]
    assert_close(got, factorize(U, fit={"W": W, "H": H}, init="custom")[1])
    stop = (lambda report: report["iteration"] == 3) if RANK == SIZE - 1 else None
    assert factorize(shard(U), callback=stop)[2].n_iter_ == 3
    symmetric()
    restarts()


def pairings(folder):
    """The cells of `Sharded` data in the manual's tables, on two ranks."""
    from tests.pairing_cells import check_nmf  # whose AnnData would load CuPy too early for `cuda`

    for pair in PAIRS:
        if "sharded" in pair:
            check_nmf(with_nmf(*pair), pair, folder, comm=COMM)
    for solver in NMF_SOLVERS:
        check_nmf(with_nmf("sharded", solver=solver), ["sharded"], folder, solver, COMM)


def shared_consensus(folder):
    given = {"weights": 1 + U, "known": U[:1]}
    options = {"n_init": 5, "max_iter": 6, "tol": 0, "random_state": 0, "allow_negative": True}
    warnings.filterwarnings("ignore", ".*plainly worse|The best rank")
    expected = gpunmf.ConsensusNMF(3, density_threshold=2, **options).fit(U - 0.1, **given)
    model = gpunmf.ConsensusNMF(3, density_threshold=2, checkpoint=f"{folder}/restarts", **options)
    for _ in ("from the start", "from the folder"):
        assert_close(model.fit(U - 0.1, comm=COMM, **given).components_, expected.components_, 1e-6)
    for method in ("cv", "stability"):
        scores = [
            gpunmf.select_rank(U - 0.1, [1, 3], method, comm=comm, **options, **given).scores
            for comm in (COMM, None)
        ]
        assert_close(*scores, 1e-6)
    with pytest.raises(ValueError, match=r"known is .* on rank 1"):
        model.fit(U, comm=COMM, known=U[RANK : RANK + 1])


def weighted():
    V, column = 10 ** uniform(31, 23, 0.8, seed=4) - 1, uniform(1, 23, seed=5)
    by_row = [
        {"weights": V},
        {"weights": sp.csr_array(V)},
        {"mask": V > 0},
        {"weights": V[:, :1] + 1},
        {"weights": (V[:, :1] + 1) * column, "mask": V > 0},
    ]

    def compare(X, given, **options):
        mine = {
            name: part[rows(31)] if part.shape[0] == 31 else part for name, part in given.items()
        }
        W, H, model = factorize(shard(X), iterations=4, fit=mine, **options)
        expected = factorize(X, iterations=4, fit=given, **options)
        assert_close(np.vstack(COMM.allgather(W)), expected[0], 1e-8)
        assert_close(H, expected[1], 1e-8)
        assert_close(model.component_share_, expected[2].component_share_)
        assert model.reconstruction_err_ == pytest.approx(expected[2].reconstruction_err_)
        return model, expected[2]

    for X in (U, sp.csr_array(U), sp.csr_array(U) if RANK % 2 else U):
        for given in [
            *by_row,
            {"weights": column},
            {"known": column},
            {"known": column, "weights": V},
        ]:
            compare(X, given, beta_loss=1)
            ours, theirs = compare(X, given, n_init=2, **PENALTY)
        score = ours.score(shard(X), weights=V[rows(31)])
        assert score == pytest.approx(theirs.score(X, weights=V), rel=1e-5)
        compare(X, {}, alpha_volume="auto", n_init=2)
        compare(X, {}, missing_values=0, normalize="sum")
    gappy = np.where(V > 0, U - 0.1, np.nan)
    compare(
        sp.csr_array(gappy) if RANK % 2 else gappy, {}, missing_values=np.nan, allow_negative=True
    )
    with pytest.raises(ValueError, match="weights is None on rank 0 and given on rank 1"):
        factorize(shard(U), fit={"weights": column} if RANK else {})
    with pytest.raises(ValueError, match=r"On rank 1: .*weights has -"):
        factorize(shard(U), fit={"weights": -column if RANK == 1 else column})


def symmetric():
    M = random_symmetric(40, 0.3, 0.2)
    for given in (M, sp.csr_array(M)):
        for solver in ("anls", "splitting"):
            got, expected = (
                embed(X, solver=solver, n_init=2).embedding_ for X in (shard(given), given)
            )
            assert_close(np.vstack(COMM.allgather(got)), expected, 1e-7)
        for solver in (SBSUM(), VBSUM(repeats=2)):
            values = []
            for iterations in range(1, 6):
                model = embed(
                    shard(given),
                    iterations=iterations,
                    solver=solver,
                    alpha=0.1,
                    init="random",
                    n_init=1,
                )
                E = np.vstack(COMM.allgather(model.embedding_))
                values.append(np.linalg.norm(M - E @ E.T) ** 2 + 0.1 * E.sum())
            assert (np.diff(values) < 0).all()
            assert_close(model.history_["objective"], values)
        if SIZE <= 2:  # thousands of messages, which are slow with more ranks than cores
            assert embed(shard(given), iterations=300, n_init=2).optimality_gap_ < 1e-6
    with pytest.warns(UserWarning, match="not symmetric"):
        got, expected = (
            embed(X, affinity="adjacency").affinity_matrix_ for X in (shard(U[:23]), U[:23])
        )
    assert_close(np.vstack(COMM.allgather(got)), expected)


def restarts():
    options = {"n_init": 3, "max_iter": 20, "tol": 0, "random_state": 0}
    warnings.filterwarnings("ignore", "The best rank")
    for method in ("cv", "stability"):
        assert_close(
            *(
                gpunmf.select_rank(U, [1, 2], method, comm=c, **options).scores
                for c in (COMM, None)
            ),
            1e-7,
        )
    assert_close(
        *(gpunmf.ConsensusNMF(2, **options).fit(U, comm=c).components_ for c in (COMM, None)), 1e-7
    )


def cuda():
    host.install()
    import cupy

    for X in (U[:12, :9], sp.csr_array(U[:12, :9])):
        for options in ({}, {"beta_loss": 1}, {"solver": SANLS(row_size=6, column_size=6)}):
            same_as_one_process(X, options | {"init": "random"}, "cuda", 2)
    M, seen = sp.csr_array(random_symmetric(8)), []

    def note_device(_):
        seen.append(cupy.cuda.Device().id)

    got = embed(shard(M), 2, 1, device="cuda", init="random", callback=note_device)
    expected = embed(shard(M), 2, 1, init="random")
    assert_close(*(np.vstack(COMM.allgather(model.embedding_)) for model in (got, expected)))
    factorize(gpunmf.Sharded(U, MPI.COMM_SELF), 2, 1, device="cuda", callback=note_device)
    assert seen == [RANK % 2] * 2

    # A CUDA-aware MPI takes device arrays as they are. The simulated GPU's memory is the host's.
    class Aware(MPI.Intracomm):
        def Allreduce(self, mine, result):
            seen.append(type(mine))
            super().Allreduce(mine, result)

    for switch, kind in (("1", cupy.ndarray), ("0", np.ndarray)):
        os.environ["GPUNMF_CUDA_AWARE_MPI"], seen = switch, []
        H = factorize(shard(U, Aware(COMM)), 2, 2, device="cuda", init="random")[1]
        assert set(seen) == {kind}
        assert_close(H, factorize(U, 2, 2, init="random")[1])


def refusals():
    def refused(cause, call):
        with pytest.raises((ValueError, TypeError), match=cause) as caught:
            call()
        assert len(set(COMM.allgather(str(caught.value)))) == 1

    last, mine = RANK == SIZE - 1, U[rows(31)]
    refused("On rank 2: Negative", lambda: factorize(gpunmf.Sharded(mine - last)))
    refused(
        "On rank 2: X has 1 dimensions",
        lambda: factorize(gpunmf.Sharded(mine[0] if last else mine)),
    )
    refused("number of columns", lambda: factorize(gpunmf.Sharded(mine[:, last:])))
    refused("n_components is 3 on rank 0 and 4 on rank 2", lambda: factorize(shard(U), 3 + last))
    refused("On rank 2: The 'tol' parameter", lambda: factorize(shard(U), tol=-last))
    refused(
        "hash of H",
        lambda: factorize(shard(U), fit={"W": mine[:, :3], "H": U[:3] + last}, init="custom"),
    )
    refused("mask is None", lambda: factorize(shard(U), fit={"mask": mine > 0} if last else {}))
    refused("one process", lambda: factorize(shard(U), alpha_graph=1))
    refused("No rank has any rows", lambda: factorize(gpunmf.Sharded(mine[:0])))
    refused("contains zeros", lambda: factorize(shard(U), beta_loss=0))
    refused("must be square", lambda: embed(shard(U)))
    refused("order='colour'", lambda: embed(shard(U[:23]), solver=SBSUM("cyclic")))
    refused("hash of X", lambda: gpunmf.ConsensusNMF(2).fit(U + last, comm=COMM))
    refused("does not take Sharded", lambda: gpunmf.MiniBatchNMF(2).fit(shard(U)))


def single_precision():
    warnings.filterwarnings("ignore", "On this shape")
    X = U.astype(np.float32)
    for given in (X, sp.csr_array(X)):
        for options in ({}, {"beta_loss": 1}, {"beta_loss": 1.5}, {"solver": "sanls"}):
            W, H, _ = factorize(shard(given), iterations=5, **options)
            expected = factorize(U, iterations=5, **options)
            assert W.dtype == H.dtype == np.float32
            assert_close(np.vstack(COMM.allgather(W)) @ H, expected[0] @ expected[1], 1e-3)
    M = random_symmetric(40, 0.3)
    got, expected = (embed(X, solver="anls", init="random") for X in (shard(M.astype("f4")), M))
    assert_close(np.vstack(COMM.allgather(got.embedding_)), expected.embedding_, 1e-3)


def private_messages():
    X, mine = uniform(20, 12), np.full((10, 6), RANK + 7.0)
    sending, listening = COMM.isend(mine, 1 - RANK), COMM.irecv(tag=5)
    got = factorize(gpunmf.Sharded(X[10 * RANK : 10 * RANK + 10]), solver=SKETCHED)[1]
    assert_close(got, factorize(X, solver=SKETCHED)[1])
    assert (COMM.recv(tag=0) == 8 - RANK).all()
    COMM.send("later", 1 - RANK, tag=5)
    assert (sending.wait(), listening.wait()) == (None, "later")

    class Watched(MPI.Intracomm):
        def Dup(self):
            made.append(super().Dup())
            return made[-1]

    made = []
    factorize(shard(U, Watched(COMM)))
    with pytest.raises(ValueError, match="Negative"):
        factorize(shard(-U, Watched(COMM)))
    assert made == [MPI.COMM_NULL] * 4  # for each call, its own and its guard's


def long_messages():
    """Open MPI refuses a count of 2³¹."""
    with contextlib.closing(MpiComm(COMM)) as both:
        block = np.zeros(0 if RANK else 2**28 + 1)
        block[-1:] = 5
        assert both.swap(block, 1 - RANK, 1 - RANK)[-1:].tolist() == [5] * RANK
    with mock.patch("gpunmf._operands.comm.MOST_ELEMENTS", 50):
        same_as_one_process(U, {"solver": SKETCHED, "n_init": 2})


def shares():
    def share(comm, cores):
        with (
            mock.patch("gpunmf._operands.comm.my_cores", lambda: set(cores)),
            mock.patch.object(os, "cpu_count", lambda: 64),
            contextlib.closing(MpiComm(comm)) as found,
        ):
            return found.share

    own, pair = range(16 * RANK, 16 * RANK + 16), COMM.Split(RANK // 2)
    for comm in (COMM, pair, MPI.COMM_SELF):  # a rank's place chooses its GPU
        for cores, sharing in ((own, 1), (range(64), 4)):
            found = sorted(COMM.allgather(share(comm, cores)))  # Open MPI has its own order
            assert found == [(place, 4, sharing) for place in range(4)]


def stale_part(folder):
    path = os.path.join(folder, "fit.npz")
    factorize(shard(U), iterations=3, checkpoint=path, checkpoint_interval=0)
    if RANK == 1:
        shutil.copy(f"{path}.rank1.0", f"{path}.rank1.1")
    with pytest.raises(ValueError, match=r"rank1\.1 was not written together with"):
        factorize(shard(U), iterations=9, checkpoint=path)


def traffic():
    def per_iteration(m, solver):
        comm = CountingComm(COMM)
        factorize(shard(uniform(200, m), comm), 4, 3, solver=solver)
        short = comm.sent
        comm = CountingComm(COMM)
        factorize(shard(uniform(200, m), comm), 4, 5, solver=solver)
        return (comm.sent - short) / 2

    for m in (300, 3000):
        assert per_iteration(m, SANLS(row_size=10, column_size=12)) == 4 * (11 + 13) * 8
        assert 4 * m * 8 < per_iteration(m, "cd") < 4 * m * 8 + 200
    assert per_iteration(3000, SANLS()) < per_iteration(3000, "cd") / 4
    with pytest.warns(UserWarning, match="DSANLS sends 2.8 times as much"):
        assert per_iteration(20, SANLS()) > 2 * per_iteration(20, "cd")
    comm, M = CountingComm(COMM), random_symmetric(64)
    sent = []
    embed(shard(M, comm), 4, 3, callback=lambda _: sent.append(comm.sent))
    assert sent[2] - sent[1] == len(M[rows(64)]) * 4 * 8 + 16 * 2 * 8


def long_fit(folder, fault=None):
    def callback(report):
        if report["iteration"] == 6 and RANK == 1 and fault == "raise":
            raise RuntimeError("a fault on one rank")
        if report["iteration"] == 12 and RANK == 1 and fault == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        seen.append(report["iteration"])

    seen, solver = (
        [],
        SANLS("subsample", "cd", 6, 6, check_every=2) if folder.endswith("sketched") else "hals",
    )
    options = {
        "checkpoint": os.path.join(folder, "fit.npz"),
        "checkpoint_interval": 0,
        "solver": solver,
    }
    W = factorize(shard(U), iterations=20, callback=callback, **options)[0]
    assert seen[0] in (13, 14)
    np.testing.assert_array_equal(W, factorize(shard(U), iterations=20, solver=solver)[0])
    with pytest.raises(ValueError, match="hash of the data"):
        factorize(shard(U + (RANK == 1)), iterations=20, **options)


def lone_faults():
    """One rank fails after the last message, or all fail before the first."""
    consensus = gpunmf.ConsensusNMF(2, n_init=2, max_iter=1, density_threshold=2, random_state=0)
    with warnings.catch_warnings(action="error" if RANK else "ignore"):
        for call in (
            lambda: gpunmf.NMF(2, max_iter=1).fit(shard(U)),
            lambda: gpunmf.non_negative_factorization(X=shard(U), n_components=2, max_iter=1),
            lambda: embed(shard(random_symmetric()), iterations=1, tol=1e-9),
            lambda: consensus.fit(U, comm=COMM),
        ):
            with pytest.raises(Warning if RANK else RuntimeError, match=r"iterations|plainly"):
                call()
    with pytest.raises(NotFittedError):
        gpunmf.NMF(2).transform(shard(U))
    with pytest.raises(TypeError, match="Pass anndata"):
        gpunmf.gene_programs(U, 2, comm=COMM)


def early_fault(call):
    """Rank 1 fails before its first message."""
    import anndata

    model = gpunmf.NMF(2) if RANK else factorize(U)[2]
    layers = {} if RANK else {"counts": U}
    {
        "transform": lambda: model.transform(shard(U)),
        "select_rank": lambda: gpunmf.select_rank(U, [1, 2], 5 if RANK else "cv", comm=COMM),
        "gene_programs": lambda: gpunmf.gene_programs(
            anndata.AnnData(U, layers=layers), 2, layer="counts", comm=COMM
        ),
    }[call]()


def released(version, copy):
    from tests import saved_checkpoints
    from tests.project import test_releases

    for name in saved_checkpoints.SHARDED_FITS:
        test_releases.resumes(name, version, copy)


if __name__ == "__main__":
    for case in sys.argv[1].split(","):
        with warnings.catch_warnings(action="error"):
            globals()[case](*sys.argv[2:])
    COMM.Barrier()
    if RANK == 0:
        print("done")
