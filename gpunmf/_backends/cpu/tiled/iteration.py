"""The kernel: it posts each half-step to the threads, and steers as `solvers/_hals.py` does."""

import math

import numpy as np

from gpunmf._backends.constants import (
    MOMENTUM_CREEP,
    MOMENTUM_CUT,
    MOMENTUM_GROWTH,
    MOST_DRIFT,
)
from gpunmf._backends.cpu.blocks import clear
from gpunmf._backends.cpu.compiling import helper, kernel
from gpunmf._backends.cpu.couplings import tabulate
from gpunmf._backends.cpu.records import Pointer
from gpunmf._backends.cpu.simd import lanes, load, pointer, splat, store, zeros
from gpunmf._backends.cpu.tiled import board as boards
from gpunmf._backends.cpu.tiled.half_step import add_up, move_tile, scratch_of, update_group
from gpunmf._backends.cpu.tiled.records import (
    GAIN,
    GRAM,
    LOAD,
    MASS,
    REFRESH,
    SERVE,
    STORED,
    TILE,
    UNLOAD,
    UPDATE,
    H,
    Record,
    W,
    at,
    doubles,
    integers,
    is_sparse,
)
from gpunmf._backends.types import HostArray

FAR = MOST_DRIFT**4


@helper
def _takes_part(plan: Record, restarts: HostArray, r: int) -> bool:
    if plan.task == UNLOAD:
        return bool(r == plan.only)
    return bool(restarts[r].running and (plan.task != REFRESH or restarts[r].stale))


@helper
def _do_share(
    plan: Record,
    sides: HostArray,
    restarts: HostArray,
    factors: HostArray,
    like: Pointer,
    indices: Pointer,
    share: int,
) -> None:
    """All restarts take a stretch of a dense matrix in turn, while it is in the cache."""
    side = sides[plan.side]
    apart = sides[1 - plan.side].sums_size
    work = scratch_of(plan, like, indices, share)
    part = share % plan.parts
    low = integers(side.bounds)[part]
    high = integers(side.bounds)[part + 1]
    stretch = high - low + 1 if is_sparse(indices) else side.group
    for top in range(low, high, stretch):
        end = min(high, top + stretch)
        for r in range(share // plan.parts, plan.restarts, plan.shares // plan.parts):
            if not _takes_part(plan, restarts, r):
                continue
            own = factors[2 * r + plan.side]
            other = factors[2 * r + 1 - plan.side]
            if plan.task >= LOAD:
                for tile in range(top, end):
                    move_tile(plan, side, own, r, tile, work)
                continue
            for first in range(top, end, side.group):
                last = min(end, first + side.group)
                update_group(plan, side, apart, restarts[r], own, other, part, first, last, work)


@helper
def _prepare(
    plan: Record, side: Record, restart: Record, own: Record, other: Record, like: Pointer
) -> None:
    k = plan.k
    tallies = doubles(restart.tallies)
    if plan.task == UPDATE:  # the first tally is free to hold the penalised Gram matrix
        gram = doubles(other.gram)
        for i in range(k * k):
            tallies[i] = gram[i]
        for j in range(k):
            tallies[j * k + j] += side.l2
        tabulate(tallies, side.fixed, k, plan.tiny, at(like, restart.table))
    elif side.feeds:
        clear(at(like, own.sums), plan.parts * side.sums_size)
    clear(tallies, plan.parts * (GRAM + k * k))


@helper
def _next_sweeps(changes: Pointer, count: int, tol: float) -> int:
    for sweep in range(count):
        if changes[sweep] <= tol * tol * changes[0]:
            return sweep + 1
    return count + (count + 1) // 2


@helper
def _collect(
    plan: Record, side: Record, restart: Record, own: Record, other: Record, like: Pointer
) -> float:
    """Returns this side's part of the objective: W's penalty, or all the rest for H."""
    k = plan.k
    tally = doubles(restart.tallies)
    for part in range(1, plan.parts):
        for i in range(GRAM + k * k):
            tally[i] += tally[part * (GRAM + k * k) + i]
    if side.condenses and plan.feeds:
        add_up(at(like, own.sums), side.sums_size, plan.parts, side.sums_size, at(like, own.ahead))

    gram = doubles(own.gram)
    opposite = doubles(other.gram)
    at_start = square = 0.0
    for j in range(k):
        at_start += (opposite[j * k + j] + side.l2) * gram[j * k + j] / 2
        for i in range(j + 1, k):
            at_start += opposite[j * k + i] * gram[j * k + i]
        for i in range(j, k):
            gram[j * k + i] = gram[i * k + j] = tally[GRAM + j * k + i]
        square += gram[j * k + j]
    if plan.task == REFRESH:
        restart.stale = False
        return 0.0

    moved = 0.0
    for sweep in range(own.sweeps):
        moved += tally[sweep]
    restart.first_change = tally[0]
    if side.kind != STORED:
        own.sweeps = min(side.most_sweeps, _next_sweeps(tally, own.sweeps, plan.sweep_tol))
    own.turn += 1
    own.earlier_momentum = own.momentum
    own.momentum = restart.weight if plan.extrapolates else 0.0
    if plan.side == W:
        return side.l1 * tally[MASS] + side.l2 / 2 * square
    return at_start + tally[GAIN] - moved / 2


@helper
def _steer(plan: Record, restart: Record, of_H: Record, objective: float) -> None:
    """If the objective rose, H's momentum is dropped, and the next is smaller."""
    if objective > restart.objective:
        restart.ceiling = restart.weight
        restart.weight /= MOMENTUM_CUT
        restart.stale |= of_H.momentum > 0
        of_H.momentum = 0.0
    else:
        restart.weight = min(restart.ceiling, restart.weight * MOMENTUM_GROWTH)
        restart.ceiling = min(1.0, restart.ceiling * MOMENTUM_CREEP)
    restart.objective = objective
    restart.rebalanced = False


@helper
def _scale_component(side: Record, own: Record, k: int, j: int, by: float, like: Pointer) -> None:
    z = zeros(like, TILE)
    for tile in range(side.slots * ((side.rows - 1) // lanes(z) + 1)):
        line = pointer(at(like, own.iterates), (tile * k + j) * lanes(z))
        store(line, 0, splat(z, by) * load(z, line, 0))


@helper
def _rebalance(
    plan: Record, sides: HostArray, restart: Record, of_W: Record, of_H: Record, like: Pointer
) -> None:
    """Powers of 2 move from W to H, for each component whose balance has drifted far."""
    k = plan.k
    for j in range(sides[H].fixed, k):
        doubles(restart.moved)[j] = 1.0
        in_H = doubles(of_H.gram)[j * k + j]
        drift = doubles(of_W.gram)[j * k + j] / in_H / doubles(restart.balance)[j]
        if in_H > 0 and (FAR < drift < math.inf or 0 < drift < 1 / FAR):
            by = 2.0 ** np.rint(math.log2(drift) / 4)
            _scale_component(sides[W], of_W, k, j, 1 / by, like)
            _scale_component(sides[H], of_H, k, j, by, like)
            doubles(restart.moved)[j] = by
            restart.stale = restart.rebalanced = True


@helper
def _work(
    plan: Record,
    sides: HostArray,
    restarts: HostArray,
    factors: HostArray,
    like: Pointer,
    indices: Pointer,
    thread: int,
    task: int,
) -> None:
    """This thread's own share first, and then any that no other has begun."""
    board = integers(plan.board)
    for turn in range(plan.shares):
        share = (thread + turn) % plan.shares
        if boards.claim(board, share, task):
            _do_share(plan, sides, restarts, factors, like, indices, share)
            boards.increase(board, boards.FINISHED, 1)


@kernel
def run(
    call: int,
    argument: int,
    plans: HostArray,
    sides: HostArray,
    restarts: HostArray,
    factors: HostArray,
    floats: HostArray,
    index_type: HostArray,
) -> None:
    """For `UPDATE`, one iteration, whose number is the argument; for `LOAD` and `UNLOAD`, that
    side; for `SERVE`, that helper's work until it has been idle for a while."""
    plan = plans[0]
    like = pointer(floats, 0)
    indices = pointer(index_type, 0)
    board = integers(plan.board)
    if call == SERVE:
        seen = idle = 0
        while idle < boards.IDLE_ROUNDS and boards.read(board, boards.CALL) != boards.CLOSED:
            if boards.wait_briefly(board, boards.POSTED, seen + 1, plan.give_way):
                seen = boards.read(board, boards.POSTED)
                _work(plan, sides, restarts, factors, like, indices, argument, seen)
                idle = 0
            elif boards.read(board, boards.CALL) == boards.IDLE:
                idle += 1
        boards.fall_asleep(board, argument)
        return

    boards.exchange(board, boards.CALL, boards.BUSY)
    iterates = call == UPDATE
    alone = sides[H].kind == STORED
    for stage in range(3 if iterates else 1):  # a refresh of H, then W, then H
        plan.task = call if stage or not iterates else REFRESH
        plan.side = (stage + 1) % 2 if iterates else argument
        plan.extrapolates = plan.has_momentum and argument > 1
        plan.feeds = not alone and (stage < 2 or argument != plan.last_iteration)
        if alone and stage == 1:
            continue
        side = sides[plan.side]
        wanted = False
        for r in range(plan.restarts):
            if _takes_part(plan, restarts, r):
                wanted = True
                if iterates:
                    own = factors[2 * r + plan.side]
                    _prepare(plan, side, restarts[r], own, factors[2 * r + 1 - plan.side], like)
        if not wanted:
            continue

        boards.exchange(board, boards.FINISHED, 0)
        task = boards.increase(board, boards.POSTED, 1) + 1
        _work(plan, sides, restarts, factors, like, indices, np.intp(0), task)
        while not boards.wait_briefly(board, boards.FINISHED, plan.shares, plan.give_way):
            pass

        for r in range(plan.restarts if iterates else 0):
            restart = restarts[r]
            if _takes_part(plan, restarts, r):
                own = factors[2 * r + plan.side]
                other = factors[2 * r + 1 - plan.side]
                value = _collect(plan, side, restart, own, other, like)
                if stage == 2:
                    _steer(plan, restart, own, plan.baseline + restart.penalty + value)
                    if plan.drift_period and argument % plan.drift_period == 0:
                        _rebalance(plan, sides, restart, other, own, like)
                    restart.stale |= argument == plan.last_iteration
                elif stage == 1:
                    restart.penalty = value
    boards.exchange(board, boards.CALL, boards.IDLE)
