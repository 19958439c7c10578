"""Each case's target errors, and the iterations that the other libraries need to reach them.

The search takes far longer than the timing, and its answers do not depend on gpunmf,
so they can be kept in a file between runs. Times are never kept.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from benchmarks import peers
from benchmarks.data import random_start
from benchmarks.measure import error, fewest, time_limit

SLACK = 1.001
LOOSE = 0.02
GRACE = 15.0
"""Seconds past the cap, for imports and conversions, before a peer is interrupted."""


@dataclass(frozen=True)
class Race:
    name: str
    X: Any
    k: int
    loss: str
    seed: int

    @cached_property
    def start(self) -> tuple[Any, Any]:
        return random_start(self.X, self.k, self.seed)

    def error(self, fit: peers.Fit) -> float:
        return error(self.X, fit[0], fit[1], self.loss)


class Targets:
    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.known = json.loads(path.read_text()) if path and path.exists() else {}

    def _remembered(self, race: Race, what: str, find: Callable[[], Any]) -> Any:
        key = f"{race.name} {race.X.dtype} {race.k} {race.loss} {race.seed} {what}"
        if key not in self.known:
            self.known[key] = find()
            if self.path:
                self.path.write_text(json.dumps(self.known, indent=1))
        return self.known[key]

    def _default_fit(self, race: Race) -> dict[str, Any]:
        def find() -> dict[str, Any]:
            model = peers.scikit_learn(race.k, race.loss)
            found = race.error(peers.fit_from(model, race.X, race.start))
            return {"error": found, "iterations": model.n_iter_}

        return dict(self._remembered(race, "default", find))

    def equal(self, race: Race) -> float:
        return float(SLACK * self._default_fit(race)["error"])

    def loose(self, race: Race) -> float:
        """Above scikit-learn's squared error by 2% of that or, if less, of what it explains."""
        left = self._default_fit(race)["error"] ** 2
        return float((left + LOOSE * min(left, abs(1 - left))) ** 0.5)

    def scikit_learn(self, race: Race, target: float) -> int:
        """Its fewest iterations. It keeps no state, so each try goes on from the last miss."""

        def find() -> int:
            factors = race.start
            low = 0
            high = int(self._default_fit(race)["iterations"])
            while high - low > 1:
                steps = min((high - low) // 2, max(4, low))
                onward = peers.scikit_learn(race.k, race.loss, max_iter=steps, tol=0)
                fit = peers.fit_from(onward, race.X, factors)
                if race.error(fit) <= target:
                    high = low + steps
                else:
                    low += steps
                    factors = fit[:2]
            return high

        return int(self._remembered(race, f"scikit-learn {target:.8f}", find))

    def peer(
        self, library: str, race: Race, target: float, cap: float
    ) -> tuple[peers.Peer, int] | None:
        """A library's fastest solver and its iterations, or None if all need over `cap` seconds."""
        offered = peers.peers(sp.issparse(race.X), race.loss)
        solvers = {peer.solver: peer for peer in offered if peer.library == library}

        def find() -> tuple[str, int] | None:
            best = None
            limit = cap
            for peer in solvers.values():
                times: dict[int, float] = {}

                def probe(n: int, peer: peers.Peer = peer, times: Any = times) -> Any:
                    try:
                        with time_limit(cap + GRACE):
                            fit = peer.fit(race.X, race.k, race.start, race.seed, n)
                    except TimeoutError:
                        return False, float("inf")
                    times[n] = fit[2]
                    return race.error(fit) <= target, fit[2]

                n = fewest(probe, peer.least_iterations, limit)
                if n is not None and (best is None or times[n] < limit):
                    best = peer.solver, n
                    limit = times[n]
            return best

        found = self._remembered(race, f"{library} {target:.8f}", find)
        return (solvers[found[0]], found[1]) if found else None
