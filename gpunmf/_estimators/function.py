"""`non_negative_factorization`."""

from dataclasses import replace
from typing import Any

from gpunmf._engine.factorization import factors_of, solve_W
from gpunmf._estimators.base import warn_if_exhausted
from gpunmf._estimators.factor_model import checked_factor
from gpunmf._estimators.nmf import NMF
from gpunmf._estimators.session import open_session
from gpunmf._warnings import warn
from gpunmf.solvers._base import Solver


def _solve_with_fixed(model: NMF, X: Any, W: Any, H: Any) -> tuple[Any, Any, int]:
    with open_session(model, X, reset=True, shards=True) as session:
        solver = model._choose(session, None, None, fixed=True)
        with session.ranks.agreeing():
            k = session.matrix.shape[1] if model.n_components is None else model.n_components
            H = checked_factor(H, "H", (None if k == "auto" else int(k), session.matrix.shape[1]))
        if W is not None:
            warn("When update_H=False, the given W is not used.", RuntimeWarning)
        job = model._job(session, fixed_H=H)
        problem = replace(job.problem, seed=session.seed(), shuffle=bool(model.shuffle))
        fixed = job.factor(H.T, job.unit_H)
        with session.controls(1, job.objective_unit) as controls:
            run = solve_W(problem, fixed, controls, solver=solver)
        W = session.export(factors_of(problem, solver, run)[0][0, ...], job.unit_W)
        H = session.export(fixed[0, ...].T, job.unit_H)
    warn_if_exhausted([run], model.max_iter, model.tol)
    return W, H, run.iterations[-1]


def non_negative_factorization(
    X: Any,
    W: Any = None,
    H: Any = None,
    n_components: int | str | None = "auto",
    *,
    init: str | None = None,
    update_H: bool = True,
    solver: str | Solver = "auto",
    beta_loss: str | float = "frobenius",
    tol: float = 1e-4,
    max_iter: int = 200,
    alpha_W: float = 0.0,
    alpha_H: float | str = "same",
    l1_ratio: float = 0.0,
    random_state: Any = None,
    verbose: int = 0,
    shuffle: bool = False,
    device: str | None = None,
) -> tuple[Any, Any, int]:
    """Factorize X in one call. The parameters are `NMF`'s.

    With ``update_H=False``, H is given and fixed, and only W is solved for.

    Returns
    -------
    W : array of shape (n_samples, n_components)
    H : array of shape (n_components, n_features)
    n_iter : int
    """
    model = NMF(
        n_components,
        init=init,
        solver=solver,
        beta_loss=beta_loss,
        tol=tol,
        max_iter=max_iter,
        alpha_W=alpha_W,
        alpha_H=alpha_H,
        l1_ratio=l1_ratio,
        random_state=random_state,
        verbose=verbose,
        shuffle=shuffle,
        device=device,
    )
    model._public_name = "non_negative_factorization"
    if not update_H:
        return _solve_with_fixed(model, X, W, H)
    return model._fit(X, W, H, None, None), model.components_, model.n_iter_
