"""Time, memory, errors in float64, and the fewest iterations that reach a target."""

import contextlib
import signal
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist


def timed(call: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """The call's result and its seconds."""
    began = time.perf_counter()
    result = call(*args, **kwargs)
    return result, time.perf_counter() - began


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Raise TimeoutError after so long; compiled code is interrupted only when it returns."""

    def expire(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def steady(seconds: Callable[[], float], budget: float = 1.0) -> float:
    """The least of up to five timings; stops repeating once `budget` seconds are spent."""
    time.sleep(0.2)  # BLAS threads of the previous contender spin for a moment
    times = [seconds()]
    while sum(times) < budget and len(times) < 5:
        times.append(seconds())
    return min(times)


def least_seconds(call: Callable[..., Any], *args: Any) -> float:
    return steady(lambda: timed(call, *args)[1])


def peak_bytes(call: Callable[[], Any]) -> int:
    """The most that NumPy and Python hold during a second call; the first loads the kernels."""
    call()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def iteration_seconds(model: Any, X: Any, iterations: int = 12, **given: Any) -> float:
    """The median over a fit from a random start."""
    model.set_params(init="random", random_state=0, tol=0, max_iter=iterations)
    history = model.fit(X, **given).history_
    return float(np.median(np.diff(history["seconds"]) / np.diff(history["iteration"])))


def matched_cosines(found: Any, planted: Any) -> Any:
    """Between two sets of components, under the best one-to-one matching."""
    cosines = 1 - cdist(found, planted, "cosine")
    return np.minimum(cosines[linear_sum_assignment(-cosines)], 1)


def mean_angle(found: Any, planted: Any) -> float:
    return float(np.degrees(np.arccos(matched_cosines(found, planted))).mean())


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def error(X: Any, W: Any, H: Any, loss: str = "frobenius") -> float:
    """‖X − WH‖ / ‖X‖, or sqrt(2 KL(X, WH) / ΣX), recomputed in float64."""
    W, H = np.asarray(W, np.float64), np.asarray(H, np.float64)
    total, norm = 0.0, 0.0
    for low in range(0, X.shape[0], 4096):
        block, w = X[low : low + 4096].astype(np.float64), W[low : low + 4096]
        if loss == "frobenius":
            square = float((block * block).sum())
            total += square - 2 * np.vdot(block @ H.T, w)
            norm += square
        else:
            entries = sp.coo_array(block)
            x = entries.data
            p = sum(w[entries.row, j] * H[j, entries.col] for j in range(H.shape[0]))
            total += 2 * (x @ np.log(x / np.maximum(p, 1e-7 * x.mean())) - x.sum())
            norm += x.sum()
    model = np.vdot(W.T @ W, H @ H.T) if loss == "frobenius" else 2 * W.sum(0) @ H.sum(1)
    return float(np.sqrt(max(total + model, 0) / norm))


def fewest(probe: Callable[[int], tuple[bool, float]], least: int, cap: float) -> int | None:
    """Fewest iterations for which `probe` reports a hit, to 10%; None past `cap` seconds."""
    low, high = 0, least
    while True:
        hit, seconds = probe(high)
        if hit:
            break
        if seconds > 0.8 * cap:
            return None
        low, high = high, max(high + 1, int(high * min(4.0, cap / seconds)))
    while high > least and high - low > max(1, low // 10):
        middle = (low + high) // 2
        low, high = (low, middle) if probe(middle)[0] else (middle, high)
    return high
