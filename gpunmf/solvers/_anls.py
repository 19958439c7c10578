"""The penalty method for symmetric NMF (Kuang, Ding and Park 2012): NMF's sweeps on

    ‖M − U Eᵀ‖² + λ‖U − E‖².

After each round λ is multiplied by (‖U‖² + ‖E‖²) / 2⟨U, E⟩, so it grows until the two meet.
"""

from dataclasses import dataclass

import numpy as np

from gpunmf._backends.constants import MAX_SWEEPS
from gpunmf._backends.records import Sweeps, Swept
from gpunmf._backends.types import Factor, Gram
from gpunmf.solvers._base import Solver, Traits, column, per_restart, shifted, trace
from gpunmf.solvers._problems import SymmetricProblem
from gpunmf.solvers._state import OnHost, Single, SingleState


@dataclass(slots=True, kw_only=True)
class AnlsState(SingleState):
    """`gram` is EᵀE, `product` is M E, and `weight` is λ."""

    U: Factor
    gram: Gram
    product: Factor
    weight: OnHost


@dataclass(frozen=True)
class ANLS(Solver):
    """Alternating least squares on two copies of the factor, tied by a penalty.

    Parameters
    ----------
    penalty : float, default=0.2
        The first λ, as a fraction of the mean diagonal entry of the start's Gram matrix.
    sweeps : int, default=2
        Coordinate sweeps a half-step, from 1 to 32.

    Examples
    --------
    >>> import gpunmf
    >>> solver = gpunmf.solvers.ANLS(sweeps=4)
    >>> model = gpunmf.SymNMF(1, affinity="precomputed", solver=solver)
    >>> model.fit([[1, 2], [2, 4]]).embedding_.round(2).tolist()
    [[1.0], [2.0]]
    """

    penalty: float = 0.2
    sweeps: int = 2

    _name = "anls"
    _state = AnlsState
    _traits = Traits(symmetric=True, monotone=False, overshoots=True)

    def __post_init__(self) -> None:
        self._require_positive("penalty")
        self._require_count("sweeps", 1, MAX_SWEEPS)

    def _start(self, problem: SymmetricProblem, factors: Single) -> SingleState:
        E, gram = factors.E, problem.ops.gram(factors.E)
        weight = self.penalty / E.shape[2] * problem.read(trace(problem.ops, gram))
        return AnlsState(factors=factors, U=E, gram=gram, product=problem.M.times(E), weight=weight)

    def _step(self, problem: SymmetricProblem, state: AnlsState, iteration: int) -> SingleState:
        p, ops, E = problem, problem.ops, state.factors.E
        weight = column(ops, state.weight, state.gram)

        def fit(F: Factor, other: Factor, gram: Gram, product: Factor) -> Swept:
            cross = product + ops.xp.astype(weight, F.dtype) * other
            return ops.sweep(
                F, shifted(ops, gram, weight), cross, p.l1 / 4, Sweeps(per_restart(F, self.sweeps))
            )

        u = fit(state.U, E, state.gram, state.product)
        e = fit(E, u.updated, u.gram, p.M.times(u.updated))
        U, E, gram = u.updated, e.updated, e.gram
        product = p.M.times(E)
        objective = p.objective(E, product, gram)
        apart, together = p.M.X.read_all(trace(ops, gram + u.gram), 2 * ops.dot(U, E))
        growth = np.divide(apart, together, out=np.ones_like(apart), where=together > 0)
        return AnlsState(
            factors=Single(E),
            objective=objective,
            U=U,
            gram=gram,
            product=product,
            weight=state.weight * np.minimum(growth, 2.0),
        )
