"""A batch of restarts in the kernel's layout. All its memory is taken at the start."""

import functools
from typing import Any

import numpy as np

from gpunmf._backends.cpu.couplings import table_entries
from gpunmf._backends.cpu.layout import TINY, Workers, address, contiguous, padded, register
from gpunmf._backends.cpu.tiled import board, iteration, records
from gpunmf._backends.cpu.tiled.half_step import scratch_size
from gpunmf._backends.cpu.tiled.layout import NO_INDICES, Layout, Side, tile_rows
from gpunmf._backends.cpu.tiled.records import H, W
from gpunmf._backends.fused import HalsIterates, HalsRule, SideIterates, SideRule
from gpunmf._backends.types import Factor, Gram, HostArray

SLOTS = (3, 2)
"""Iterates kept of W and of H: enough to give the factors of the iteration before the latest."""
LEAST_SHARED_WORK = 5_000
"""Entries of all restarts' factors, from which threads take whole restarts of a small problem."""
ALIGNMENT = 128

_give_way = functools.cache(board.give_way_address)
_entry_points: dict[tuple[Any, Any], Any] = {}


def _structure(layout: np.dtype[Any], /, **fields: Any) -> tuple[Any, ...]:
    return tuple([fields.get(name, 0) for name in layout.names or ()])


class _Memory:
    """Blocks that the kernel knows by their addresses. Small ones share an allocation."""

    CHUNK = 1 << 16

    def __init__(self) -> None:
        self.held: list[HostArray] = []
        self.next = self.end = 0

    def take(self, size: int, zeroed: bool = True) -> int:
        size = -(-size // ALIGNMENT) * ALIGNMENT
        if size > self.CHUNK // 2:
            return self._new(size, zeroed)
        if self.next + size > self.end:
            self.next = self._new(self.CHUNK, zeroed=True)
            self.end = self.next + self.CHUNK
        self.next += size
        return self.next - size

    def _new(self, size: int, zeroed: bool) -> int:
        self.held.append((np.zeros if zeroed else np.empty)(size + ALIGNMENT, np.uint8))
        return -(-address(self.held[-1]) // ALIGNMENT) * ALIGNMENT


class TiledBatch:
    """See `fused.HalsBatch`."""

    def __init__(
        self,
        workers: Workers,
        layout: Layout,
        start: HalsIterates,
        rule: HalsRule,
        gram: Gram | None = None,
    ) -> None:
        """A `gram` is that of a fixed factor. Its cross product then takes W's place in `start`."""
        self.gram = gram if gram is None else np.array(gram, float, order="C")
        self.slots = SLOTS if gram is None else (1, SLOTS[H])
        self.like = np.empty(0, start.W.updated.dtype)
        count, _, self.k = start.W.updated.shape
        self.team = workers.team
        self.layout = layout
        self.memory = _Memory()
        self.running = list(range(count))
        self.balance = np.array(start.balance, float, order="C")
        self.moved = np.ones((count, self.k))

        self.shares = layout.parts
        if self.shares == 1 and start.W.updated.size + start.H.updated.size >= LEAST_SHARED_WORK:
            self.shares = min(count, self.team.size)
        self.board = board.Board(self.shares)
        sides = [self._side(W, rule.W), self._side(H, rule.H)]
        factors = [self._factor(side, start[side], r) for r in range(count) for side in (W, H)]
        self.factors = np.array(factors, records.FACTOR)
        self.restarts = np.array([self._restart(start, r) for r in range(count)], records.RESTART)
        self.objectives = self.restarts["objective"]
        plans = np.array([self._plan(rule)], records.PLAN)
        self.plan = plans[0]
        self.arguments = (
            plans,
            np.array(sides, records.SIDE),
            self.restarts,
            self.factors,
            self.like,
            layout.indices,
        )
        self.kernel = self._entry_point()

        for side, given in ((W, start.W), (H, start.H)):
            self._move(records.LOAD, side, contiguous(given.updated))
            if given.extrapolated is not given.updated:
                self._move(records.LOAD, side, contiguous(given.extrapolated), age=1)
                self.factors["momentum"][side::2] = records.AS_BEFORE

    def _side_of(self, place: int) -> Side:
        return self.layout.H if place == H else self.layout.W

    def _whole_tiles(self, rows: int) -> int:
        return -(-rows // tile_rows(self.like)) * tile_rows(self.like)

    def _sums_size(self, side: Side) -> int:
        return self._whole_tiles(side.depth) * self.layout.width if side.feeds else 0

    def _floats(self, count: int, zeroed: bool = True) -> int:
        return self.memory.take(count * self.like.itemsize, zeroed)

    def _side(self, place: int, rule: SideRule) -> tuple[Any, ...]:
        side = self._side_of(place)
        fields = {
            name: value.ctypes.data if isinstance(value, np.ndarray) else value or 0
            for name, value in vars(side).items()
        }
        sizes = {"slots": self.slots[place], "sums_size": self._sums_size(side)}
        return _structure(records.SIDE, **fields, **rule._asdict(), **sizes)

    def _factor(self, place: int, start: Any, restart: int) -> tuple[Any, ...]:
        side = self._side_of(place)
        rows = self._whole_tiles(side.rows)
        sums = self._sums_size(side)
        handed_over = sums if side.condenses else 0 if side.feeds else rows * self.layout.width
        given = self.gram[restart] if self.gram is not None and place == W else None
        return _structure(
            records.FACTOR,
            iterates=self._floats(self.slots[place] * rows * self.k, zeroed=False),
            sweeps=start.sweeps[restart],
            ahead=self._floats(handed_over if self.gram is None else 0, zeroed=False),
            sums=self._floats(self.layout.parts * sums),
            gram=self.memory.take(8 * self.k * self.k) if given is None else address(given),
        )

    def _restart(self, start: HalsIterates, restart: int) -> tuple[Any, ...]:
        return _structure(
            records.RESTART,
            running=True,
            stale=True,
            table=self._floats(table_entries(self.k)),
            tallies=self.memory.take(8 * self.layout.parts * (records.GRAM + self.k * self.k)),
            balance=address(self.balance[restart]),
            moved=address(self.moved[restart]),
            objective=start.objective[restart],
            weight=start.weight[restart],
            ceiling=start.ceiling[restart],
        )

    def _plan(self, rule: HalsRule) -> tuple[Any, ...]:
        width = padded(self.k, self.like)
        scratch = scratch_size(self.k, width, register(self.like))
        return _structure(
            records.PLAN,
            k=self.k,
            width=width,
            parts=self.layout.parts,
            shares=self.shares,
            restarts=len(self.running),
            scratch=self._floats(self.shares * scratch),
            scratch_size=scratch,
            board=address(self.board.entries),
            give_way=_give_way(),
            has_momentum=rule.extrapolate,
            drift_period=rule.drift_period,
            last_iteration=rule.last_iteration,
            baseline=rule.baseline,
            sweep_tol=rule.sweep_tol,
            tiny=TINY[self.like.itemsize],
        )

    @staticmethod
    def loaded_indices(like: HostArray) -> HostArray:
        """For a batch with no use for them: of a type for which the kernel is already at hand."""
        kinds = (index for real, index in _entry_points if real == like.dtype)
        return np.empty(0, next(kinds, NO_INDICES.dtype))

    def _entry_point(self) -> Any:
        """Working out the types at each call would take longer than a small iteration."""
        key = (self.like.dtype, self.layout.indices.dtype)
        if key not in _entry_points:
            kinds = map(iteration.run.typeof_pyval, (0, 0, *self.arguments))
            _entry_points[key] = iteration.run.compile(tuple(kinds))
        return _entry_points[key]

    def _serve(self, thread: int) -> None:
        self.kernel(records.SERVE, thread, *self.arguments)

    def _call(self, call: int, argument: int) -> None:
        for thread in self.board.waking():
            self.team.start(self._serve, thread)
        self.kernel(call, argument, *self.arguments)

    def _move(
        self, call: int, side: int, rows: Factor, age: int = 0, momentum: float = 0.0, only: int = 0
    ) -> None:
        """A load is of all restarts, and an unload of `only` one."""
        if rows.size:
            self.plan["rows"] = address(rows)
            self.plan["age"] = age
            self.plan["momentum"] = momentum
            self.plan["only"] = only
            self._call(call, side)

    def _unloaded(self, restart: int, side: int, age: int, extrapolated: bool) -> Factor:
        momentum = 0.0
        if extrapolated:
            momentum = self.factors[2 * restart + side]["earlier_momentum" if age else "momentum"]
        rows = np.empty((1, self._side_of(side).rows, self.k), self.like.dtype)
        self._move(records.UNLOAD, side, rows, age, momentum, restart)
        if age and self.restarts[restart]["rebalanced"]:  # which came after that iteration
            rows *= self.moved[restart] if side == W else 1 / self.moved[restart]
        return rows

    def step(self, iteration: int) -> list[float]:
        self._call(records.UPDATE, iteration)
        found = self.objectives.tolist()
        return found if len(found) == len(self.running) else [found[r] for r in self.running]

    def first_changes(self) -> HostArray:
        return self.restarts["first_change"][self.running]

    def W_of(self, place: int, earlier: bool) -> Factor:
        return self._unloaded(self.running[place], W, int(earlier), extrapolated=True)

    def H_of(self, place: int, earlier: bool) -> Factor:
        return self._unloaded(self.running[place], H, int(earlier), extrapolated=False)

    def keep(self, places: list[int]) -> None:
        self.running = [self.running[place] for place in places]
        self.restarts["running"] = False
        self.restarts["running"][self.running] = True

    def iterates(self) -> HalsIterates:
        def of_side(side: int) -> SideIterates:
            updated, extrapolated = (
                np.concatenate([self._unloaded(r, side, 0, ahead) for r in self.running])
                for ahead in (False, True)
            )
            sweeps = self.factors["sweeps"][side::2][self.running]
            return SideIterates(updated, extrapolated, sweeps)

        running = self.restarts[self.running]
        return HalsIterates(
            of_side(W),
            of_side(H),
            objective=running["objective"].copy(),
            weight=running["weight"].copy(),
            ceiling=running["ceiling"].copy(),
            balance=self.balance[self.running],
        )

    def close(self) -> None:
        self.board.close()
