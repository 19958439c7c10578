"""Seven kinds of awkward data. Each form makes X from a generator, for a fit of K components."""

import numpy as np

from tests.problems import alike

N, M, K = 48, 20, 3


def _clean(rng, n=N, k=K, purity=0.7):
    return rng.dirichlet(np.full(k, purity), n) @ rng.gamma(1, 1, (k, M))


def _usual(rng, **how):
    X = _clean(rng, **how)
    return X * rng.lognormal(0, 0.05, X.shape)


def _drowned(rng):
    amounts = rng.gamma(1, 1, (N, K)) * [1, 0.5, 0.2]
    return abs(amounts @ rng.gamma(1, 1, (K, M)) + rng.normal(0, 0.3, (N, M)))


def _log_intensities(rng):
    changes = rng.normal(0, 1.5, (K, M)) * (rng.random((K, M)) < 0.4)
    return (rng.normal(24, 2, M) + changes)[np.arange(N) % K] + rng.normal(0, 0.3, (N, M))


def _with(X, place, value):
    X[place] = value
    return X


def _seen_once(rng):
    X = _with(_usual(rng), np.s_[:, :6], 0)
    return _with(X, (rng.integers(N, size=6), range(6)), 1)


def _seed(rng):
    return int(rng.integers(2**31))


KINDS = {
    "noisy": {
        "as the weakest component": _drowned,
        "few counts": lambda rng: rng.poisson(10 * _clean(rng)).astype(float),
    },
    "on an offset": {
        "log-intensities": _log_intensities,
        "a baseline": lambda rng: 30 + _usual(rng),
        "no pure sample": lambda rng: _usual(rng, purity=8),
    },
    "alike": {
        "float64": lambda rng: alike(N, M, K, 1000, 1e-4, _seed(rng))[0],
        "float32": lambda rng: alike(N, M, K, 1000, 1e-4, _seed(rng))[0].astype(np.float32),
    },
    "unequal": {
        "samples": lambda rng: _usual(rng) * _with(np.ones((N, 1)), np.s_[-2:], 1e4),
        "features": lambda rng: _usual(rng) * _with(np.ones(M), np.s_[:2], 1e4),
        "tiny units": lambda rng: (1e-17 * _usual(rng)).astype(np.float32),
        "large units": lambda rng: 1e6 * _usual(rng),
    },
    "gappy": {
        "one gap": lambda rng: _with(_usual(rng), (5, 7), np.nan),
        "a fifth": lambda rng: _with(_usual(rng), rng.random((N, M)) < 0.2, np.nan),
        "a row": lambda rng: _with(_usual(rng), 5, np.nan),
        "a column": lambda rng: _with(_usual(rng), np.s_[:, 7], np.nan),
    },
    "repeated": {
        "six times": lambda rng: _usual(rng, n=N // 6).repeat(6, axis=0),
        "ratings": lambda rng: np.clip(np.round(1 + 1.5 * _usual(rng)), 1, 5),
    },
    "thin": {
        "too many components": lambda rng: _clean(rng, k=K - 1),
        "features seen once": _seen_once,
        "an outlier": lambda rng: _with(_usual(rng), 9, 30 * rng.random(M) ** 4),
    },
}
