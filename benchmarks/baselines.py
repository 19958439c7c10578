"""The papers' baselines that users would not want, in plain NumPy."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np


def _armijo_steps(F: Any, G: Any, C: Any, step: float, count: int = 10) -> tuple[Any, float]:
    for _ in range(count):
        gradient, step = F @ G - C, step * 2
        for _ in range(30):
            move = np.maximum(F - step * gradient, 0) - F
            if 0.99 * np.vdot(gradient, move) + 0.5 * np.vdot(move @ G, move) <= 0:
                break
            step /= 2
        F = F + move
    return F, step


def projected_gradient(X: Any, W: Any, H: Any, seconds: float) -> dict[str, Any]:
    """Alternating projected gradient with an Armijo search (Lin 2007); returns a history."""
    began, steps, H, square = time.perf_counter(), [1.0, 1.0], H.T, float((X * X).sum())
    history: dict[str, Any] = {"seconds": [], "objective": []}
    while time.perf_counter() - began < seconds:
        W, steps[0] = _armijo_steps(W, H.T @ H, X @ H, steps[0])
        G, C = W.T @ W, X.T @ W
        H, steps[1] = _armijo_steps(H, G, C, steps[1])
        history["objective"].append((square + np.vdot(H @ G - 2 * C, H)) / 2)
        history["seconds"].append(time.perf_counter() - began)
    return history


def stochastic_projected_gradient(
    samples: Iterable[Any], E: Any, size: int = 20, step: float = 0.01
) -> Iterator[Any]:
    """Lu et al.'s baseline for symmetric NMF; yields the factor after each sample."""
    total = 0.0
    for count, Z in enumerate(samples, 1):
        total = total + Z
        if count % size == 0:
            E, total = np.maximum(E - step * 2 * (E @ (E.T @ E) - total @ E / size), 0), 0.0
        yield E
