"""From the user's matrix and penalties to a problem in working units, and factors back again."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from gpunmf._backends.memory import on_gpu, to_host
from gpunmf._backends.types import Array, Factor, FloatType, HostArray, Matrix
from gpunmf._engine.loop import Controls
from gpunmf._engine.pruning import Pruning
from gpunmf._fit.context import Context
from gpunmf._fit.options import FactorOptions
from gpunmf._fit.pairings import Feature
from gpunmf._fit.weights import Observations, warn_of_unobserved
from gpunmf._operands.base import Operand, Resident
from gpunmf._operands.comm import everywhere
from gpunmf._operands.masked import Masked
from gpunmf._operands.observed import Lines, Observed
from gpunmf._operands.placement import place, unit_for
from gpunmf._operands.sharded import RowSharded
from gpunmf.solvers._problems import Penalty, Problem

LEAST_STRUCTURE = 1e-4
"""Of the baseline: the loss of a rank-one fit, below which float32 is computed in float64."""


def power(unit: float, exponent: float) -> float:
    """unit ** exponent, or infinity where Python would raise."""
    with contextlib.suppress(OverflowError):
        return float(unit**exponent)
    return float("inf")


@dataclass(frozen=True)
class Scaled:
    """The user's W is the problem's times `unit_W`, over any `scale_W`; and likewise H."""

    context: Context[FactorOptions]
    problem: Problem
    given: Operand
    """X in the type of the results. The problem's may be wider, if the loss needs that."""
    unit_W: float
    unit_H: float
    unit_of_weights: float = 1.0
    scale_W: HostArray | None = None
    scale_H: HostArray | None = None
    known: HostArray | None = None
    """The components that come back exactly as they were given."""
    is_weighted: bool = False
    spread: float = 1.0
    """The largest of what the components were divided by, over the least."""

    @property
    def unit(self) -> float:
        """Of X."""
        return self.unit_W * self.unit_H

    @property
    def objective_unit(self) -> float:
        return power(self.unit, self.problem.loss.degree) * self.unit_of_weights

    @property
    def pruning(self) -> Pruning | None:
        """Counts and weights say how large the noise is. Otherwise each row's residual does."""
        if not (threshold := self.context.options.prune_threshold):
            return None
        knows_noise = self.is_weighted or not self.problem.loss.is_least_squares
        return Pruning(threshold, self.objective_unit if knows_noise else None)

    def tightened(self, limits: Controls) -> Controls:
        """For an exact solve, whose bound must still hold in the user's sizes of components."""
        if not self.problem.loss.has_exact_rows:
            return limits
        return replace(limits, tol=limits.tol / self.spread)

    def error(self, loss: float) -> float:
        """The root of twice a loss, in the user's units."""
        root = math.sqrt(2 * loss * self.unit_of_weights)
        return root * power(self.unit, self.problem.loss.degree / 2)

    def dividing_components(self, by: HostArray) -> "Scaled":
        """The same problem, for a user whose components are divided by these and W multiplied."""
        return replace(
            self,
            scale_W=(1.0 if self.scale_W is None else self.scale_W) / by,
            scale_H=(1.0 if self.scale_H is None else self.scale_H) * by,
            spread=self.spread * float(by.max() / by.min()),
            known=None if self.known is None else self.known / by[: len(self.known), None],
        )

    def _imported(self, array: Matrix, unit: float, scale: HostArray | None) -> Factor:
        """A user's (rows, k) factor as one restart on the backend, always a copy."""
        ops = self.context.ops
        if unit == 1 and scale is None:
            scaled = (array if on_gpu(array) else to_host(array)).copy()
        else:
            scaled = to_host(array).astype(float) / unit * (1.0 if scale is None else scale)
        rounded = ops.asarray(scaled, self.given.dtype)
        return ops.asarray(rounded, self.problem.X.dtype)[None, ...]

    def _exported(self, array: Array, unit: float, scale: HostArray | None) -> Array:
        ops = self.context.ops
        if scale is not None:
            array = array * ops.asarray(unit / np.where(scale > 0, scale, np.inf))
        elif unit != 1:
            array = array * unit
        return ops.asarray(array, self.given.dtype)

    def import_W(self, W: Matrix) -> Factor:
        return self._imported(W, self.unit_W, self.scale_W)

    def import_H(self, components: Matrix) -> Factor:
        return self._imported(to_host(components).T, self.unit_H, self.scale_H)

    def exact_H(self, components: Matrix) -> Factor:
        """The first components, not rounded to X's type, which alike ones could not bear."""
        if self.scale_H is None and components.dtype == self.given.dtype:
            return self.import_H(components)
        scale = 1.0 if self.scale_H is None else self.scale_H[..., : len(components)]
        H = to_host(components).T.astype(float, order="C") / self.unit_H * scale
        return self.context.ops.asarray(H[None])

    def users_W(self, W: Factor) -> Matrix:
        """On the backend."""
        return self._exported(W[0, ...], self.unit_W, self.scale_W)

    def users_H(self, H: Factor) -> Matrix:
        components = self._exported(H[0, ...], self.unit_H, self.scale_H).T
        if self.known is None:
            return components
        ops = self.context.ops
        learnt = ops.to_host(components)[len(self.known) :]
        return ops.asarray(np.vstack([self.known, learnt]), self.given.dtype)

    def export_W(self, W: Factor) -> Matrix:
        return self.context.export(self.users_W(W))

    def export_H(self, H: Factor) -> Matrix:
        return self.context.export(self.users_H(H))


def _with_penalties(scaled: Scaled) -> Scaled:
    """scikit-learn's penalties on W and on H, converted to working units."""
    options = scaled.context.options
    if not options.alpha_W and not options.strength_on_H:
        return scaled
    n, m = scaled.problem.X.shape
    ratio = float(options.l1_ratio)
    root = power(scaled.unit, -scaled.problem.loss.degree / 2)

    def converted(alpha: float, unit: float) -> Penalty:
        if alpha == 0:
            return Penalty()
        alpha /= scaled.unit_of_weights
        return Penalty(
            l1=alpha * ratio * (unit * root) * root,
            l2=alpha * (1 - ratio) * (unit * root) * (unit * root),
        )

    on_W = converted(float(options.alpha_W) * m, scaled.unit_W)
    on_H = converted(options.strength_on_H * n, scaled.unit_H)
    return replace(scaled, problem=replace(scaled.problem, penalty_W=on_W, penalty_H=on_H))


def _lost_in_rounding(X: Operand, options: FactorOptions) -> bool:
    """On a large enough offset, float32 cannot tell whether a fit is still making progress."""
    if not options.tol or X.summary.nonzeros < 0.9 * X.observed:
        return False
    problem = Problem(X, loss=options.loss)
    return problem.structure < LEAST_STRUCTURE * problem.baseline


def _masked(X: Operand, observed: Observed) -> Operand:
    if isinstance(X, RowSharded):
        return RowSharded(_masked(X.local, observed), X.comm)
    assert isinstance(X, Resident)
    return Masked(X, observed)


def scale(
    context: Context[FactorOptions],
    observations: Observations,
    *,
    fixed_H: Matrix | None = None,
    may_stream: bool = True,
    unit: float | None = None,
    wide: bool = False,
) -> Scaled:
    """Put X on the backend.

    `fixed_H` may be of any scale against X. With `wide`, float32 is computed in float64.
    """
    options = context.options
    loss = options.loss
    lines = observations.lines
    scales = lines and Lines(*(side ** (1 / loss.degree) for side in lines))

    def placed(unit: float | None, dtype: FloatType | None) -> tuple[Operand, float]:
        X, unit = place(
            context.ops,
            observations.matrix,
            context.comm,
            signed=bool(options.allow_negative),
            may_stream=may_stream and observations.observed is None,
            degree=loss.highest_power,
            unit=unit,
            dtype=dtype,
        )
        if observations.observed is not None:
            return _masked(X, observations.observed), unit
        return (X if scales is None else X.scaled(*scales)), unit

    with context.ops.phase("place"):
        given, unit = placed(unit, None)
        try:
            loss.check(given)
        except ValueError as error:
            raise everywhere(error) from None
        X = given
        if given.dtype == np.float32 and (
            wide or loss.overflows(given) or (fixed_H is None and _lost_in_rounding(given, options))
        ):
            X, _ = placed(unit, np.dtype(float))
    warn_of_unobserved(observations, context, columns_too=fixed_H is None)

    unit_H = unit if options.sum_to_one else math.sqrt(unit)
    if fixed_H is not None:
        unit_H = unit_for(float(to_host(fixed_H).max()), 2 * loss.highest_power)
    total = unit_H / unit if options.sum_to_one else 0.0
    scaled = Scaled(
        context,
        Problem(X, loss=loss, update_H=fixed_H is None, total=total),
        given,
        unit_W=unit / unit_H,
        unit_H=unit_H,
        unit_of_weights=observations.unit,
        scale_W=None if scales is None else scales.rows[:, None],
        scale_H=None if scales is None else scales.columns[:, None],
        is_weighted=Feature.WEIGHTS in observations.features,
    )
    return _with_penalties(scaled)
