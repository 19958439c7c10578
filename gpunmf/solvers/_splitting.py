"""Nonconvex splitting: Lu, Hong and Wang (2017), "A Stochastic Nonconvex Splitting Method for
Symmetric Nonnegative Matrix Factorization". With E for the paper's Y and U for its X:

    E ← argmin_{E ≥ 0} ½‖U Eᵀ − Z₁‖² + ½ρ‖U − E + Λ/ρ‖² + ½β‖E − E_old‖²
    U ← (Z₂ E − Λ + ρE) (EᵀE + ρI)⁻¹
    Λ ← Λ + ρ (U − E),        β ← (8/ρ) ‖U Eᵀ − Z₂‖²

With Z₁ = Z₂ = M this is NS-SymNMF; `OnlineSymNMF` feeds the halves from separate samples.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpunmf._backends.records import Sweeps
from gpunmf._backends.types import Factor
from gpunmf.solvers._base import Solver, Traits, column, per_restart, shifted, trace
from gpunmf.solvers._problems import SymmetricProblem
from gpunmf.solvers._state import OnHost, Single, SingleState

SWEEPS = 10
MEETING, ASTRAY = 1e-2, 0.5
"""While ‖U − E‖ / ‖E‖ is rising, ρ creeps above the first and doubles above the second.

U strays that far when it fits large negative eigenvalues of M, which E Eᵀ cannot.
"""


@dataclass(slots=True, kw_only=True)
class SplittingState(SingleState):
    """`dual` is Λ, `misfit` is ‖U Eᵀ − Z₂‖², and `apart` is ‖U − E‖²."""

    U: Factor
    dual: Factor
    rho: OnHost
    misfit: OnHost
    apart: OnHost


@dataclass(frozen=True)
class Splitting(Solver):
    """A splitting method with a multiplier that ties two copies of the factor.

    Parameters
    ----------
    tau : float, optional
        Follow the paper's schedule for this bound τ on the factor's entries: ρ starts at nτ
        and creeps toward 8.1 n k τ². It is provable and slow. By default there is no bound,
        ρ starts near ‖M‖₂ and grows only if the copies fail to meet, and β is at most ρ.

    Examples
    --------
    >>> import gpunmf
    >>> solver = gpunmf.solvers.Splitting()
    >>> model = gpunmf.SymNMF(1, affinity="precomputed", solver=solver)
    >>> model.fit([[1, 2], [2, 4]]).embedding_.round(2).tolist()
    [[1.0], [2.0]]
    """

    tau: float | None = None

    _name = "splitting"
    _state = SplittingState
    _traits = Traits(symmetric=True, monotone=False, copies=10)

    def __post_init__(self) -> None:
        self._require_positive("tau", optional=True)

    def _start(self, problem: SymmetricProblem, factors: Single) -> SplittingState:
        p, ops, E = problem, problem.ops, factors.E
        gram = ops.gram(E)
        misfit = p.objective(E, p.M.times(E), gram)
        norm = p.read(ops.lipschitz(gram))
        rho = (
            np.where(norm > 0, norm, 1.0)
            if self.tau is None
            else per_restart(E, E.shape[1] * self.tau / p.unit)
        )
        return SplittingState(
            factors=factors,
            U=E,
            dual=ops.xp.zeros_like(E),
            rho=rho,
            misfit=misfit,
            apart=per_restart(E, np.inf),
        )

    def _update_E(self, p: SymmetricProblem, s: SplittingState) -> SplittingState:
        ops, E, U, rho = p.ops, s.factors.E, s.U, s.rho
        beta = 8 / rho * np.maximum(s.misfit, 0.0)
        beta = np.minimum(beta, rho) if self.tau is None else beta
        cross = p.M.times(U) + column(ops, rho, E) * U + s.dual + column(ops, beta, E) * E
        gram = ops.gram(U)
        how = Sweeps(per_restart(E, SWEEPS), upper=(self.tau or np.inf) / p.unit**0.5)
        gram = shifted(ops, gram, column(ops, rho + beta, gram))
        return replace(s, factors=Single(ops.sweep(E, gram, cross, p.l1 / 2, how).updated))

    def _update_U(self, p: SymmetricProblem, s: SplittingState) -> SplittingState:
        ops, xp, E, rho = p.ops, p.ops.xp, s.factors.E, s.rho
        product, gram, weight = p.M.times(E), ops.gram(E), column(ops, rho, E)
        inverse = xp.linalg.inv(shifted(ops, gram, column(ops, rho, gram)))
        U = (product - s.dual + weight * E) @ xp.astype(inverse, E.dtype)
        gap = U - E
        misfit = p.baseline - 2 * ops.dot(product, U) + ops.dot(gram, ops.gram(U))
        objective = p.objective(E, product, gram)
        misfit, apart, size = p.M.X.read_all(misfit, ops.dot(gap, gap), trace(ops, gram))
        if self.tau is None:
            rising = apart > np.maximum(s.apart, MEETING**2 * size)
            rho = rho * np.where(rising, np.where(apart > ASTRAY**2 * size, 2.0, 1.05), 1.0)
        else:
            limit, creep = 8.1 * E.shape[1] * E.shape[2] * self.tau**2 / p.unit, 1e-3 / p.unit
            rho = np.minimum(rho / (1 - np.minimum(creep / rho, 0.5)), limit)
        return replace(
            s,
            objective=objective,
            U=U,
            dual=s.dual + weight * gap,
            rho=rho,
            misfit=misfit,
            apart=apart,
        )

    def _step(
        self, problem: SymmetricProblem, state: SplittingState, iteration: int
    ) -> SplittingState:
        return self._update_U(problem, self._update_E(problem, state))
