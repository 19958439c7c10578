"""Which solver runs an NMF job, and the error when the one asked for cannot."""

from collections.abc import Sequence

from gpunmf._engine.factorization import fastest
from gpunmf._estimators.base import NMF_SOLVERS
from gpunmf._losses import Loss
from gpunmf.solvers import CD, NeNMF
from gpunmf.solvers._base import Ability, Solver


def _needs(loss: Loss, masked: bool) -> list[Ability]:
    if loss.is_least_squares:
        return [Ability.MASK] * masked
    return [Ability.DIVERGENCE] + [Ability.DIVERGENCE_MASK] * masked


def choose_solver(
    asked: str | Solver, loss: Loss, masked: bool, options: Sequence[Ability] = ()
) -> Solver:
    needs = [*_needs(loss, masked), *options]
    if asked == "auto":
        solver = (
            NeNMF()
            if Ability.GRAPH in needs
            else CD()
            if Ability.SHUFFLE in needs
            else fastest(loss)
        )
    else:
        solver = NMF_SOLVERS[asked]() if isinstance(asked, str) else asked
    lacking = [need.value for need in needs if need not in solver._traits.abilities]
    if not lacking:
        return solver
    able = [
        name for name, kind in NMF_SOLVERS.items() if kind()._traits.abilities.issuperset(needs)
    ]
    if able:
        best = "hals" if "hals" in able else able[0]
        raise ValueError(
            f"solver={solver._name!r} does not support {' or '.join(lacking)}. Use solver={best!r}."
        )
    takers = {n: name for name, kind in NMF_SOLVERS.items() for n in kind()._traits.abilities}
    cures = [f"solver={takers[need]!r} takes {need.value}" for need in needs]
    raise ValueError(f"No solver supports these together: {'; '.join(cures)}. Drop one of them.")
