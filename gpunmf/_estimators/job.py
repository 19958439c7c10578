"""From a session's matrix and parameters to a problem in working units, and back."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpunmf import _losses
from gpunmf._backends.memory import on_gpu, to_host
from gpunmf._backends.types import Array, Factor, FloatType, HostArray, Matrix
from gpunmf._estimators.base import power
from gpunmf._estimators.entries import Entries, known_entries, line_weights, warn_of_unobserved
from gpunmf._estimators.session import Session
from gpunmf._losses import Loss
from gpunmf._operands.base import Operand, Resident
from gpunmf._operands.comm import everywhere
from gpunmf._operands.masked import Masked
from gpunmf._operands.observed import Lines, Observed
from gpunmf._operands.placement import place, unit_for
from gpunmf._operands.sharded import RowSharded
from gpunmf.solvers._problems import Guide, Penalty, Problem

LEAST_STRUCTURE = 1e-4
"""Of the baseline: the loss of a rank-one fit, below which float32 is computed in float64."""


@dataclass(frozen=True)
class Job:
    """The user's W is the loop's times `unit_W`, over any `scale_W`; and likewise H.

    `given` is X in the type of the results. The problem's may be wider, if the loss needs that.
    `weight` is the unit of the weights, and `known` has the components that come back as given.
    """

    session: Session
    problem: Problem
    given: Operand
    unit_W: float
    unit_H: float
    weight: float = 1.0
    scale_W: HostArray | None = None
    scale_H: HostArray | None = None
    known: HostArray | None = None

    @property
    def objective_unit(self) -> float:
        return power(self.unit_W * self.unit_H, self.problem.loss.degree) * self.weight

    def error(self, loss: float) -> float:
        unit = power(self.unit_W * self.unit_H, self.problem.loss.degree / 2)
        return math.sqrt(2 * loss * self.weight) * unit

    def dividing_components(self, by: HostArray) -> "Job":
        """The same job, for a user whose components are divided by these and W multiplied."""
        return replace(
            self,
            scale_W=(1.0 if self.scale_W is None else self.scale_W) / by,
            scale_H=(1.0 if self.scale_H is None else self.scale_H) * by,
            known=None if self.known is None else self.known / by[: len(self.known), None],
        )

    def _imported(self, array: Matrix, unit: float, scale: HostArray | None) -> Factor:
        """A user's (rows, k) factor as one restart on the backend, always a copy."""
        ops = self.session.ops
        if unit == 1 and scale is None:
            scaled = (array if on_gpu(array) else to_host(array)).copy()
        else:
            scaled = to_host(array).astype(float) / unit * (1.0 if scale is None else scale)
        rounded = ops.asarray(scaled, self.given.dtype)
        return ops.asarray(rounded, self.problem.X.dtype)[None, ...]

    def _exported(self, array: Array, unit: float, scale: HostArray | None) -> Array:
        ops = self.session.ops
        if scale is not None:
            array = array * ops.asarray(unit / np.where(scale > 0, scale, np.inf))
        elif unit != 1:
            array = array * unit
        return ops.asarray(array, self.given.dtype)

    def import_W(self, W: Matrix) -> Factor:
        return self._imported(W, self.unit_W, self.scale_W)

    def import_H(self, components: Matrix) -> Factor:
        return self._imported(to_host(components).T, self.unit_H, self.scale_H)

    def users_W(self, W: Factor) -> Matrix:
        """On the backend."""
        return self._exported(W[0, ...], self.unit_W, self.scale_W)

    def users_H(self, H: Factor) -> Matrix:
        ops, components = self.session.ops, self._exported(H[0, ...], self.unit_H, self.scale_H).T
        if self.known is None:
            return components
        learnt = ops.to_host(components)[len(self.known) :]
        return ops.asarray(np.vstack([self.known, learnt]), self.given.dtype)

    def export_W(self, W: Factor) -> Matrix:
        return self.session.export(self.users_W(W))

    def export_H(self, H: Factor) -> Matrix:
        return self.session.export(self.users_H(H))


def loss_of(session: Session) -> Loss:
    return _losses.named(session.parameters["beta_loss"])


def _with_penalties(job: Job) -> Job:
    """scikit-learn's penalties on W and on H, converted to working units."""
    given, (n, m) = job.session.parameters, job.problem.X.shape
    alpha_W, alpha_H = given.get("alpha_W", 0), given.get("alpha_H", "same")
    ratio = float(given.get("l1_ratio", 0))
    root = power(job.unit_W * job.unit_H, -job.problem.loss.degree / 2)

    def converted(alpha: float, unit: float) -> Penalty:
        if alpha == 0:
            return Penalty()
        return Penalty(
            alpha / job.weight * ratio * (unit * root) * root,
            alpha / job.weight * (1 - ratio) * (unit * root) * (unit * root),
        )

    on_W = converted(float(alpha_W) * m, job.unit_W)
    on_H = converted(float(alpha_W if alpha_H == "same" else alpha_H) * n, job.unit_H)
    return replace(job, problem=replace(job.problem, penalty_W=on_W, penalty_H=on_H))


def _lost_in_rounding(session: Session, X: Operand, fixed_H: Matrix | None) -> bool:
    """On a large enough offset, float32 cannot tell whether a fit is still making progress."""
    dense = X.summary.nonzeros >= 0.9 * X.observed
    if fixed_H is not None or not session.parameters["tol"] or not dense:
        return False
    problem = Problem(X, loss=loss_of(session))
    return problem.structure < LEAST_STRUCTURE * problem.baseline


def _masked(X: Operand, observed: Observed) -> Operand:
    if isinstance(X, RowSharded):
        return RowSharded(_masked(X.local, observed), X.comm)
    assert isinstance(X, Resident)
    return Masked(X, observed)


def _guide(plain: Operand, observed: Observed, totals: Lines) -> Guide:
    """The known values, in units in which the weights of all rows and columns are alike."""
    columns = np.where(totals.columns > 0, totals.columns / totals.columns.mean(), 1.0)
    level = Lines(np.ones(plain.local_rows), 1 / columns)
    if isinstance(weights := observed.weights, Lines):
        rows = weights.rows
    else:
        rows = Observed(weights, weights=level).row_weights() / plain.shape[1]
    scales = Lines(np.sqrt(np.where(rows > 0, rows, 1.0)), np.sqrt(columns))
    unweighted = Observed(observed.marks, observed.lists_hidden)
    return Guide(_masked(plain.scaled(*scales), unweighted), scales)


def make_job(
    session: Session,
    entries: Entries | None = None,
    fixed_H: Matrix | None = None,
    may_stream: bool = True,
    unit: float | None = None,
    wide: bool = False,
) -> Job:
    """`fixed_H` may be of any scale against X. With `wide`, float32 is computed in float64."""
    ops, comm, loss = session.ops, session.comm, loss_of(session)
    entries = entries or known_entries(session)
    observed, totals = entries.observed, line_weights(entries, comm)
    scales = entries.lines and Lines(*(side ** (1 / loss.degree) for side in entries.lines))

    def placed(unit: float | None, dtype: FloatType | None) -> tuple[Operand, float]:
        return place(
            ops,
            entries.matrix,
            comm,
            signed=bool(session.parameters.get("allow_negative")),
            may_stream=may_stream and observed is None,
            degree=loss.highest_power,
            unit=unit,
            dtype=dtype,
        )

    def weighted(plain: Operand) -> Operand:
        return _masked(plain, observed) if observed else plain.scaled(*scales) if scales else plain

    with ops.phase("place"):
        plain, unit = placed(unit, None)
        X = given = weighted(plain)
        try:
            loss.check(given)
        except ValueError as error:
            raise everywhere(error) from None
        if given.dtype == np.float32 and (
            wide or loss.overflows(given) or _lost_in_rounding(session, given, fixed_H)
        ):
            plain, _ = placed(unit, np.dtype(float))
            X = weighted(plain)
    problem, unit_H = Problem(X, loss=loss, update_H=fixed_H is None), math.sqrt(unit)
    if totals is not None:
        warn_of_unobserved(totals, columns_too=fixed_H is None)
    if fixed_H is not None:
        unit_H = unit_for(float(to_host(fixed_H).max()), 2 * loss.highest_power)
    elif observed and totals and observed.weights is not None:
        problem = replace(problem, guide=_guide(plain, observed, totals))
    job = _with_penalties(Job(session, problem, given, unit / unit_H, unit_H, entries.weight))
    if scales is None:
        return job
    return replace(job, scale_W=scales.rows[:, None], scale_H=scales.columns[:, None])
