"""What a fit hands to its estimator, in the user's units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from gpunmf._backends.memory import to_host
from gpunmf._backends.types import Factor, HostArray, Matrix
from gpunmf._engine import diagnosis
from gpunmf._engine.finishing import Result
from gpunmf._engine.loop import Run
from gpunmf._fit import components
from gpunmf._fit.scaling import Scaled
from gpunmf._fit.weights import KeptWeights
from gpunmf._warnings import warn


class Doubt(NamedTuple):
    """A warning to give once the device and the other ranks have been let go; None for none."""

    message: str | None
    category: type[Warning] = UserWarning


def voice(doubts: Sequence[Doubt]) -> None:
    for message, category in doubts:
        if message:
            warn(message, category)


def exhaustion(exhausted: Sequence[bool], max_iter: int, tol: float) -> Doubt:
    """Given whether each restart ran out of iterations."""
    if tol == 0 or not any(exhausted):
        return Doubt(None)
    which = f" in {sum(exhausted)} of {len(exhausted)} restarts" if len(exhausted) > 1 else ""
    message = (
        f"Maximum number of iterations {max_iter} reached{which}. "
        "Raise max_iter, or tol, to converge."
    )
    return Doubt(message, ConvergenceWarning)


def inexactness(run: Run[Any]) -> Doubt:
    message = (
        "Some samples did not reach their best fit to the components. Leave out components that "
        "nearly repeat others, or add a small alpha_W."
    )
    return Doubt(message if run.outcome == "inexact" else None, ConvergenceWarning)


class History(NamedTuple):
    """The fields of `history_`."""

    iteration: HostArray
    objective: HostArray
    seconds: HostArray

    @staticmethod
    def of(run: Run[Any], objective_unit: float) -> "History":
        objectives = [value and value * objective_unit for value in run.objectives]
        return History(np.array(run.iterations), np.array(objectives), np.array(run.seconds))


class Components(NamedTuple):
    H: Matrix
    sizes: HostArray | None
    """What `normalize` divided them by."""
    shares: HostArray
    number: int

    @staticmethod
    def of(scaled: Scaled, H: Factor, sizes: HostArray | None, mass_W: HostArray) -> "Components":
        exported = scaled.export_H(H)
        shares = components.shares(mass_W, to_host(exported).sum(axis=1, dtype=float))
        shares = scaled.context.export(scaled.context.ops.asarray(shares))
        return Components(exported, sizes, shares, int(H.shape[2]))


@dataclass(frozen=True)
class Fitted:
    W: Matrix
    components: Components
    error: float
    history: History
    converged: bool
    weights: KeptWeights
    doubts: list[Doubt]
    alpha_volume: float = 0.0


def normalised(scaled: Scaled, H: Factor) -> tuple[Scaled, HostArray | None]:
    """In the units that `normalize` asks for, and the sizes that the components are divided by."""
    how = scaled.context.options.normalize
    if how is None:
        return scaled, None
    sizes = components.sizes(scaled.context.ops.to_host(scaled.users_H(H)), how)
    return scaled.dividing_components(sizes), sizes


def _degenerate(scaled: Scaled, H: Matrix, loss: float) -> str | None:
    alive = to_host(H).any(axis=1)
    dead = int((~alive).sum())
    if dead and scaled.problem.X.summary.most > 0:
        return f"{dead} of {len(alive)} components are zero. Lower n_components or the penalties."
    if not math.isinf(loss):
        return None
    if not scaled.problem.update_H:
        return (
            "X has a positive entry in a column where every known component is 0, so the "
            "divergence is infinite. Drop that column, or learn one more component."
        )
    return (
        "W @ H is 0 at a positive entry of X, so the divergence is infinite. "
        "Multiplicative updates cannot move zeros: use a start without them, "
        "such as init='nndsvda'."
    )


def in_users_units(
    scaled: Scaled, result: Result, weights: KeptWeights, doubts: Sequence[Doubt]
) -> Fitted:
    context = scaled.context
    ops = context.ops
    scaled, sizes = normalised(scaled, result.H)
    W = scaled.users_W(result.W)
    mass_W = ops.to_host(ops.column_sums(W[None, ...])).ravel().astype(float)
    found = Components.of(scaled, result.H, sizes, context.comm.total(mass_W))
    return Fitted(
        W=context.export(W),
        components=found,
        error=scaled.error(result.loss),
        history=History.of(result.run, scaled.objective_unit),
        converged=result.run.outcome == "converged",
        weights=weights,
        doubts=[
            Doubt(_degenerate(scaled, found.H, result.loss)),
            Doubt(diagnosis.undetermined(scaled.problem, result.W, result.H, scaled.unit)),
            inexactness(result.run),
            *doubts,
        ],
    )
