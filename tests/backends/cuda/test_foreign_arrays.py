"""Other libraries' arrays go in without a copy, and results come back as their kind."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpunmf
from gpunmf._backends import foreign
from tests.problems import assert_close, embed, factorize, random_symmetric, uniform

X = uniform(14, 11).astype(np.float32)


@pytest.fixture(autouse=True)
def _jax_on_the_host():
    jax.config.update("jax_platforms", "cpu")


def test_jax_arrays(device, tmp_path):
    given, (expected, components, _) = jnp.asarray(X), factorize(X, 2, 3)
    assert foreign.adopted(given).ctypes.data == given.unsafe_buffer_pointer()
    W, H, model = factorize(given, 2, 3, device=device)
    results = (W, H, model.transform(given), model.inverse_transform(W))
    assert all(isinstance(result, jax.Array) and result.dtype == "f4" for result in results)
    assert_close(W @ H, expected @ components, 1e-4)
    assert type(model.transform(X)) is np.ndarray
    model.save(tmp_path / "model.npz")
    np.testing.assert_array_equal(gpunmf.load(tmp_path / "model.npz").components_, H)
    assert_close(pickle.loads(pickle.dumps(model)).transform(X), results[2], 1e-6)
    assert_close(factorize(given.astype(jnp.bfloat16), 2, 3, device=device)[0], expected, 0.05)


def test_every_estimator_takes_them():
    given, M = jnp.asarray(X), jnp.asarray(random_symmetric(8), jnp.float32)
    results = [
        gpunmf.MiniBatchNMF(2).partial_fit(given).partial_fit(given).components_,
        gpunmf.ConsensusNMF(1, n_init=2).fit(given).stability_,
        gpunmf.non_negative_factorization(given, H=given[:2], update_H=False)[0],
        factorize(given, fit={"mask": given > 0.1})[0],
        embed(M, 2).labels_,
        gpunmf.OnlineSymNMF(2).fit([M, M]).embedding_,
    ]
    assert all(isinstance(result, jax.Array) for result in results)


class OnGpu:
    """Another library's array on a GPU, with nothing but DLPack and a namespace."""

    def __init__(self, array):
        self.array = array
        self.__dlpack_device__ = array.__dlpack_device__

    def __dlpack__(self, **options):
        return self.array.__dlpack__(**options)

    def __array_namespace__(self, api_version=None):
        return OnGpu

    @staticmethod
    def from_dlpack(array):
        return OnGpu(array)


def test_an_array_on_a_gpu_stays_there(machine):
    given = OnGpu(machine.cupy.asarray(uniform(200, 50)))
    assert foreign.adopted(given).data.ptr == given.array.data.ptr
    before = machine.uploaded
    W, H, _ = factorize(given, 2, 3, init="random")
    assert machine.uploaded - before < given.array.nbytes / 10
    assert_close(
        W.array.get() @ H.array.get(),
        np.matmul(*factorize(uniform(200, 50), 2, 3, init="random")[:2]),
    )
