"""The papers' generated problems, and planted ones. The tests use these too."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.signal
import scipy.sparse as sp

import gpunmf
from gpunmf._backends.types import HostArray

STREAM_LABELS = np.repeat(np.arange(4), [12, 24, 48, 36])


def correlation_kernel(n: int, k: int, zeros: float = 0.5, seed: int = 0) -> Any:
    """Shi et al., approach 1: the Gram matrix of exponential data, with noise."""
    rng = np.random.default_rng(seed)
    data = rng.exponential(size=(n, k)) * (rng.random((n, k)) >= zeros)
    noise = rng.normal(size=(n, n))
    return data @ data.T + 0.05 * (noise + noise.T)


def gaussian_kernel(n: int, k: int, seed: int = 0) -> Any:
    """Shi et al., approach 2: the normalised neighbour graph of exponential data."""
    points = np.random.default_rng(seed).exponential(size=(n, k))
    return gpunmf.SymNMF(1, max_iter=1, tol=0, init="random").fit(points).affinity_matrix_


def stream(count: int, change_at: int | None = None, seed: int = 0) -> Iterator[tuple[Any, Any]]:
    """Lu et al., section 4.1: samples of 120 points in four groups, each with its expectation."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        changed = change_at is not None and index >= change_at
        means = np.array([1.0, 7, 3, 5] if changed else [2.0, 4, 6, 8])[STREAM_LABELS]
        x = means + np.sqrt(0.5) * rng.normal(size=len(means))
        expected = np.exp(-((means[:, None] - means) ** 2) / 3) / np.sqrt(3)
        np.fill_diagonal(expected, 1)
        yield np.exp(-((x[:, None] - x) ** 2)), expected


def separation(seed: int = 0) -> tuple[Any, Any]:
    """Jyothi et al., experiment 4: 200 mixtures of five clipped waves, and the waves."""
    t = np.arange(0, 10, 0.005)
    waves = [
        scipy.signal.square(2 * np.pi * t),
        scipy.signal.square(2 * np.pi * 0.7 * t, duty=0.25),
        np.sin(2 * np.pi * 2 * t),
        np.sin(2 * np.pi * 20 * t),
        scipy.signal.chirp(t, 0, 5, 30),
    ]
    sources = np.maximum(waves, 0)
    return np.random.default_rng(seed).random((200, 5)) @ sources, sources


def planted_rank(k: int, sparse: bool, seed: int, shape: tuple[int, int] = (200, 120)) -> Any:
    """Poisson counts, mostly zeros, or dense data with Gaussian noise, of rank k underneath."""
    rng = np.random.default_rng(seed)
    W, H = (
        rng.gamma(2, size=(side, k)) * (rng.random((side, k)) < 0.15 if sparse else 1)
        for side in shape
    )
    if sparse:
        return sp.csr_array(rng.poisson(W @ H.T).astype(float))
    return abs(W @ H.T + 0.1 * (W @ H.T).std() * rng.normal(size=shape))


def planted_partition(n: int, edges: int, k: int, seed: int = 0) -> tuple[Any, Any]:
    """A graph in which four edges in five stay inside one of k groups, and the groups."""
    rng = np.random.default_rng(seed)
    a, b = rng.integers(n - k, size=(2, edges), dtype=np.int32)
    b = np.where(rng.random(edges) < 0.8, b // k * k + a % k, b)
    A = sp.csr_array((np.ones(edges, np.float32), (a, b)), shape=(n, n))
    return sp.csr_array((A + A.T).astype(bool), dtype=np.float32), np.arange(n) % k


def cohort(samples: int, k: int, seed: int) -> tuple[HostArray, HostArray]:
    """Mutation counts in 96 classes, with totals spread over three decades; and the signatures."""
    rng = np.random.default_rng(seed)
    signatures = rng.dirichlet(np.full(96, 0.25), k)
    exposures = rng.dirichlet(np.full(k, 0.5), samples) * 10 ** rng.uniform(2, 5, (samples, 1))
    return rng.poisson(exposures @ signatures), signatures


def mixtures(seed: int, pixels: int = 2000) -> tuple[HostArray, HostArray]:
    """Pixels that mix four spectra, none purer than 0.9, with 1% of noise; and the spectra."""
    rng, bands = np.random.default_rng(seed), np.linspace(0, 1, 120)
    centres, widths = rng.random((4, 3, 1)), rng.uniform(0.05, 0.2, (4, 3, 1))
    spectra = 0.3 + np.exp(-(((bands - centres) / widths) ** 2) / 2).sum(axis=1)
    amounts = rng.dirichlet(np.full(4, 0.3), 3 * pixels)
    X = amounts[amounts.max(axis=1) < 0.9][:pixels] @ spectra
    return np.maximum(X + rng.normal(0, 0.01 * X.mean(), X.shape), 0), spectra


def noisy_spectra(noise: float) -> tuple[HostArray, HostArray]:
    """Mixtures of three broad peaks, none of them pure, with noise of that size; and the peaks."""
    rng = np.random.default_rng(0)
    spectra = np.exp(-(((np.arange(60) - np.array([[12], [28], [45]])) / 9) ** 2)) + 0.2
    shares = rng.dirichlet(np.full(3, 0.7), 500)
    clean = shares[shares.max(axis=1) < 0.9] @ spectra
    return np.maximum(clean + rng.normal(0, noise, clean.shape), 0), spectra


def signature_counts() -> tuple[HostArray, HostArray]:
    """A thousand mutations for each of 200 tumours, from five signatures; and those."""
    rng = np.random.default_rng(0)
    signatures = rng.dirichlet(np.full(96, 0.5), 5)
    return rng.poisson(1000 * rng.dirichlet(np.ones(5), 200) @ signatures) * 1.0, signatures


def similar_spectra(rows: int) -> tuple[Any, Any]:
    """Mixtures in float32 of eight spectra that share an absorption edge; and those spectra."""
    rng = np.random.default_rng(0)
    energy = np.linspace(0, 1, 120)
    edge = 0.5 + 0.5 * np.tanh((energy - np.linspace(0.2, 0.23, 8)[:, None]) / 0.04)
    spectra = edge + 0.15 * np.exp(-70 * (energy - np.linspace(0.3, 0.9, 8)[:, None]) ** 2)
    X = rng.dirichlet(np.full(8, 0.7), rows).astype(np.float32) @ spectra.astype(np.float32)
    X += 1e-3 * rng.standard_normal(X.shape, np.float32)
    return np.abs(X, out=X), spectra


def tumours(catalogue: Any, count: int, mutations: int, seed: int = 0) -> tuple[Any, Any]:
    """Counts from 3 to 6 of the signatures, each at least 5%; and which those are."""
    rng = np.random.default_rng(seed)
    shares = np.zeros((count, len(catalogue)))
    for row in shares:
        size = rng.integers(3, 7)
        chosen = rng.choice(len(catalogue), size, replace=False)
        row[chosen] = 0.05 + (1 - 0.05 * size) * rng.dirichlet(np.ones(size))
    profiles = shares @ (catalogue / catalogue.sum(axis=1, keepdims=True))
    return rng.multinomial(mutations, profiles).astype(float), shares > 0
