"""Each case's target error, and the iterations that the other libraries need to reach it.

The search takes far longer than the timing, and its answers do not depend on gpunmf,
so they can be kept in a file between runs. Times are never kept.
"""

import json
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from benchmarks import peers
from benchmarks.data import random_start
from benchmarks.measure import error, fewest, time_limit

SLACK = 1.001
LEAST_CAP = 2.0
GRACE = 15.0
"""Seconds past the cap, for imports and conversions, before a peer is interrupted."""


class Targets:
    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.known = json.loads(path.read_text()) if path and path.exists() else {}

    def _remember(self, key: str, value: Any) -> None:
        self.known[key] = value
        if self.path:
            self.path.write_text(json.dumps(self.known, indent=1))

    def scikit_learn(self, name: str, X: Any, k: int, loss: str, seed: int) -> dict[str, Any]:
        """The target, scikit-learn's fewest iterations to it, and a time cap for the peers."""
        key = f"{name} {X.dtype} {k} {loss} {seed}"
        if key not in self.known:
            factors, model = random_start(X, k, seed), peers.scikit_learn(k, loss)
            W, H, seconds = peers.fit_from(model, X, factors)
            target = SLACK * error(X, W, H, loss)
            # Its solvers keep no state, so the bisection goes on from the last miss.
            low, high = 0, model.n_iter_
            while high - low > 1:
                steps = (high - low) // 2
                onward = peers.scikit_learn(k, loss, max_iter=steps, tol=0)
                W, H, _ = peers.fit_from(onward, X, factors)
                if error(X, W, H, loss) <= target:
                    high = low + steps
                else:
                    low, factors = low + steps, (W, H)
            cap = max(LEAST_CAP, seconds * high / model.n_iter_)
            self._remember(key, {"target": target, "iterations": high, "cap": cap})
        return dict(self.known[key])

    def peer(
        self, library: str, name: str, X: Any, k: int, loss: str, seed: int
    ) -> tuple[peers.Peer, int] | None:
        """A library's fastest solver and its iterations, or None for a miss.

        All solvers run on seed 0. Later seeds run the winner, if there was one.
        """
        solvers = {p.solver: p for p in peers.peers(sp.issparse(X), loss) if p.library == library}
        key = f"{name} {X.dtype} {k} {loss} {seed} {library}"
        if key not in self.known:
            candidates = list(solvers.values())
            if seed:
                first = self.peer(library, name, X, k, loss, 0)
                candidates = [first[0]] if first else []
            goal = self.scikit_learn(name, X, k, loss, seed)
            start, cap, best = random_start(X, k, seed), goal["cap"], None
            for peer in candidates:
                times: dict[int, float] = {}

                def probe(n: int, peer: peers.Peer = peer, times: Any = times) -> Any:
                    try:
                        with time_limit(goal["cap"] + GRACE):
                            W, H, times[n] = peer.fit(X, k, start, seed, n)
                    except TimeoutError:
                        return False, float("inf")
                    return error(X, W, H, loss) <= goal["target"], times[n]

                n = fewest(probe, peer.least_iterations, cap)
                if n is not None and (best is None or times[n] < cap):
                    best, cap = [peer.solver, n], times[n]
            self._remember(key, best)
        found = self.known[key]
        return (solvers[found[0]], found[1]) if found else None
