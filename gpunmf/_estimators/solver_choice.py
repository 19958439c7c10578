"""Which solver runs an NMF job, and the error when the one asked for cannot."""

from typing import Any

from gpunmf._engine.factorization import fastest
from gpunmf._estimators.base import NMF_SOLVERS
from gpunmf.solvers import CD, NeNMF
from gpunmf.solvers._base import Solver

_WORDS = {
    "beta": "a beta_loss other than 'frobenius'",
    "mask": "missing values with the Frobenius loss",
    "kl mask": "missing values with the Kullback-Leibler loss",
    "graph": "alpha_graph",
    "shuffle": "shuffle=True",
    "fixed": "update_H=False",
}


def choose_solver(
    asked: Any,
    beta: float,
    masked: bool,
    graph: bool = False,
    shuffle: bool = False,
    fixed: bool = False,
) -> Solver:
    wanted = {
        "beta": beta != 2,
        "mask" if beta == 2 else "kl mask": masked,
        "graph": graph,
        "shuffle": shuffle,
        "fixed": fixed,
    }
    needs = [need for need, present in wanted.items() if present]
    if asked == "auto":
        solver = NeNMF() if graph else CD() if shuffle else fastest(beta)
    else:
        solver = NMF_SOLVERS[asked]() if isinstance(asked, str) else asked
    lacking = [_WORDS[need] for need in needs if need not in solver._supports]
    if not lacking:
        return solver
    able = [name for name, kind in NMF_SOLVERS.items() if kind._supports.issuperset(needs)]
    if able:
        best = "hals" if "hals" in able else able[0]
        raise ValueError(
            f"solver={solver._name!r} does not support {' or '.join(lacking)}. Use solver={best!r}."
        )
    cures = [
        f"solver={next(name for name, kind in NMF_SOLVERS.items() if need in kind._supports)!r} "
        f"takes {_WORDS[need]}"
        for need in needs
    ]
    raise ValueError(f"No solver supports these together: {'; '.join(cures)}. Drop one of them.")
