"""Threads: BLAS's limit comes back whoever fits, and ranks divide the cores once."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl

from gpunmf import _backends
from gpunmf._backends import machine
from gpunmf._backends.cpu import blas
from tests.problems import assert_close, factorize, uniform

X = uniform(900, 700)


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def workers():
    return sum(thread.name == "gpunmf" for thread in threading.enumerate())


@pytest.fixture(autouse=True)
def _two_blas_threads():
    """On any machine, so that a limit left at 1 shows. No thread is left in control of it."""
    libraries = blas._libraries()
    before = [library.controller.num_threads for library in libraries]
    for library in libraries:
        library.set_limit(2)
    yield
    for library, limit in zip(libraries, before, strict=True):
        library.set_limit(limit)


@pytest.mark.slow
def test_fits_from_several_threads_and_processes():
    expected = factorize(X, 12)[0]
    with ThreadPoolExecutor(3) as pool:
        for W, _, _ in pool.map(lambda _: factorize(X, 12), range(6)):
            np.testing.assert_array_equal(W, expected)
    assert blas_threads() == {2}
    for W, _, _ in joblib.Parallel(2)(joblib.delayed(factorize)(X, 12) for _ in range(2)):
        assert_close(W, expected)


def test_the_last_fit_out_restores_the_limit_that_the_first_saved():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        factorize(X, 2, 1, callback=lambda _: first_in.set() or not second_in.wait(60))
        during = blas_threads()
        first_out.set()
        return during

    def second():
        first_in.wait(60)
        factorize(X, 2, 1, callback=lambda _: second_in.set() or not first_out.wait(60))

    with ThreadPoolExecutor(2) as pool:  # its threads outlive their fits
        during, ended = pool.submit(first), pool.submit(second)
        ended.result()
        assert (during.result(), blas_threads()) == ({1}, {2})
        with threadpoolctl.threadpool_limits(1):  # no thread of the pool has kept control
            assert blas_threads() == {1}


def test_a_fit_holds_blas_while_another_thread_controls_it():
    seen = []
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        pool.submit(factorize, X, 2, 1, callback=lambda _: seen.append(blas_threads())).result()
        assert (seen, blas_threads()) == ([{1}], {2})


class PerThreadBlas(threading.local):
    """As threadpoolctl 3.8 drives MKL."""

    num_threads = 2

    def set_num_threads(self, limit):
        self.num_threads = limit


def test_a_limit_that_is_per_thread_is_set_in_workers_and_restored_in_each_caller(monkeypatch):
    library, seen, both_in = PerThreadBlas(), [], threading.Barrier(2, timeout=60)
    libraries = [blas._Library(library)]
    monkeypatch.setattr(blas, "_libraries", lambda: libraries)

    def fit(_):
        ops = _backends.select("cpu")
        with ops.session():
            both_in.wait()
            ops.workers.team.run(lambda _: seen.append(library.num_threads), 2)
            both_in.wait()
        return library.num_threads

    with ThreadPoolExecutor(2) as pool:
        assert (list(pool.map(fit, range(2))), seen) == ([2, 2], [1] * 4)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("from_the_fit", [True, False])
def test_a_child_forked_during_a_fit_has_the_earlier_limit(from_the_fit):
    context = multiprocessing.get_context("fork")
    answers = context.SimpleQueue()

    def fork():
        child = context.Process(target=lambda: answers.put(blas_threads()))
        child.start()
        child.join()

    with ThreadPoolExecutor(1) as pool:
        factorize(
            X, 2, 1, callback=lambda _: fork() if from_the_fit else pool.submit(fork).result()
        )
    assert (answers.get(), blas_threads()) == ({2}, {2})


def test_thread_limits_are_respected(monkeypatch):
    seen = []
    with threadpoolctl.threadpool_limits(1):
        factorize(X, 12, 1, callback=lambda _: seen.append(workers()))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    factorize(X, 12, 1, callback=lambda _: seen.append(workers()))
    assert seen == [0, 0]


def test_an_interrupt_restores_the_threads_and_keeps_the_earlier_fit():
    def interrupt(_):
        raise KeyboardInterrupt

    _, H, model = factorize(uniform())
    with pytest.raises(KeyboardInterrupt):
        model.set_params(callback=interrupt).fit(X)
    assert (workers(), blas_threads(), model.n_features_in_) == (0, {2}, 20)
    assert model.components_ is H


@pytest.mark.parametrize(
    ("bound", "quota", "on_my_cores", "expected"),
    [(16, 16, 1, 16), (32, 32, 2, 16), (64, 64, 4, 16), (64, 8, 4, 2), (2, 2, 4, 1)],
)
def test_four_ranks_divide_the_cores_once(monkeypatch, bound, quota, on_my_cores, expected):
    monkeypatch.setattr(machine, "my_cores", lambda: set(range(bound)))
    monkeypatch.setattr(machine, "_cores_within_quota", lambda _: quota)
    assert machine.usable_cores(machine.Share(0, 4, on_my_cores)) == expected
