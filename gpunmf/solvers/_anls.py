"""The penalty method for symmetric NMF (Kuang, Ding and Park 2012): NMF's sweeps on

    ‖M − U Eᵀ‖² + λ‖U − E‖².

After each round λ is multiplied by (‖U‖² + ‖E‖²) / 2⟨U, E⟩, so it grows until the two meet.
"""

from dataclasses import dataclass

import numpy as np

from gpunmf._backends.protocol import MAX_SWEEPS, Array, Sweeps, Swept
from gpunmf.solvers._base import Solver, State, column, each, shifted, trace
from gpunmf.solvers._problems import SymmetricProblem


@dataclass(frozen=True)
class ANLS(Solver):
    """Alternating least squares on two copies of the factor, tied by a penalty.

    Parameters
    ----------
    penalty : float, default=0.2
        The first λ, as a fraction of the mean diagonal entry of the start's Gram matrix.
    sweeps : int, default=2
        Coordinate sweeps a half-step, from 1 to 32.
    """

    penalty: float = 0.2
    sweeps: int = 2

    _name = "anls"
    _factors = ("E",)

    def __post_init__(self) -> None:
        self._require_positive("penalty")
        self._require_count("sweeps", 1, MAX_SWEEPS)

    @property
    def _monotone(self) -> bool:
        return False

    def _start(self, problem: SymmetricProblem, factors: State) -> State:
        E, gram = factors["E"], problem.ops.gram(factors["E"])
        weight = self.penalty / E.shape[2] * problem.read(trace(problem.ops, gram))
        return {"E": E, "U": E, "gram": gram, "product": problem.M.times(E), "weight": weight}

    def _step(self, problem: SymmetricProblem, state: State, iteration: int) -> State:
        p, ops, E = problem, problem.ops, state["E"]
        weight = column(ops, state["weight"], state["gram"])

        def fit(F: Array, other: Array, gram: Array, product: Array) -> Swept:
            cross = product + ops.xp.astype(weight, F.dtype) * other
            return ops.sweep(
                F, shifted(ops, gram, weight), cross, p.l1 / 4, Sweeps(each(F, self.sweeps))
            )

        U, _, gram_U, _ = fit(state["U"], E, state["gram"], state["product"])
        E, _, gram, _ = fit(E, U, gram_U, p.M.times(U))
        product = p.M.times(E)
        sums = [p.objective(E, product, gram), trace(ops, gram + gram_U), 2 * ops.dot(U, E)]
        objective, apart, together = p.read(ops.xp.stack(sums))
        growth = np.divide(apart, together, out=np.ones_like(apart), where=together > 0)
        new = {"E": E, "U": U, "gram": gram, "product": product, "objective": objective}
        return new | {"weight": state["weight"] * np.minimum(growth, 2.0)}
