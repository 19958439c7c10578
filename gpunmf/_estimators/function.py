"""`non_negative_factorization`."""

from dataclasses import replace

from gpunmf._backends.types import Matrix
from gpunmf._estimators.base import warn_if_exhausted
from gpunmf._estimators.factor_model import best_W, checked_factor
from gpunmf._estimators.fitting import Extras, chosen_solver
from gpunmf._estimators.job import make_job
from gpunmf._estimators.nmf import NMF
from gpunmf._estimators.parameters import BOOLEAN, Seed, check, integer
from gpunmf._estimators.session import open_session
from gpunmf._operands.containers import Data, Names
from gpunmf._warnings import warn
from gpunmf.solvers._base import Ability, Solver

NAME = "non_negative_factorization"


def _solve_with_fixed(
    model: NMF, X: Data, W: Data | None, H: Data | None
) -> tuple[Matrix, Matrix, int]:
    """What `transform` does, except that `tol=0` asks for the solver's own iterates."""
    with open_session(model._call(NAME), X, shards=True) as session:
        solver = chosen_solver(session, masked=False, needs=[Ability.FIXED_H])
        with session.comm.agreeing():
            k = session.matrix.shape[1] if model.n_components is None else model.n_components
            H = checked_factor(
                H,
                "H",
                (None if k == "auto" else int(k), session.matrix.shape[1]),
                Names(columns=session.names.columns),
            )
        if W is not None:
            warn("When update_H=False, the given W is not used.", RuntimeWarning)
        job = make_job(session, fixed_H=H)
        if model.tol == 0:
            job = replace(
                job, problem=replace(job.problem, seed=session.seed(), shuffle=bool(model.shuffle))
            )
        limit = model._transform_controls.max_iter if model.tol else model.max_iter
        with session.controls(1, job.objective_unit, max_iter=limit) as controls:
            run = best_W(job, H, controls, None if model.tol else solver)
        W, H = job.export_W(run.result.W), job.export_H(run.result.H)
    warn_if_exhausted([run], limit, model.tol)
    return W, H, run.iterations[-1]


def non_negative_factorization(
    X: Data,
    W: Data | None = None,
    H: Data | None = None,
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
    random_state: Seed = None,
    verbose: int = 0,
    shuffle: bool = False,
    device: str | None = None,
) -> tuple[Matrix, Matrix, int]:
    """Factorize X in one call. The parameters are `NMF`'s.

    With ``update_H=False``, H is given and fixed, and only W is solved for, exactly as
    `NMF.transform` does. With ``tol=0`` it runs `max_iter` iterations of `solver` instead.

    Parameters
    ----------
    X, W, H
        As for `NMF.fit_transform`.
    update_H : bool, default=True
        Whether H is learnt too.
    n_components, init, solver, beta_loss, tol, max_iter
        As for `NMF`.
    alpha_W, alpha_H, l1_ratio, random_state, verbose, shuffle, device
        As for `NMF`.

    Returns
    -------
    W : array of shape (n_samples, n_components)
    H : array of shape (n_components, n_features)
    n_iter : int

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> X = np.array([[1.0, 0, 2], [2, 0, 4], [0, 3, 1], [1, 3, 3]])
    >>> W, H, n_iter = gpunmf.non_negative_factorization(X, H=X[[0, 2]], update_H=False)
    >>> W[-1].round(3)
    array([1., 1.])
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
    check({"update_H": BOOLEAN | integer(0, 1)}, {"update_H": update_H}, NAME)
    if not update_H:
        return _solve_with_fixed(model, X, W, H)
    return model._fit(X, Extras(W, H), NAME), model.components_, model.n_iter_
