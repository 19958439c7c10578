"""`non_negative_factorization`."""

from gpunmf._backends.types import Matrix
from gpunmf._estimators.nmf import NMF
from gpunmf._fit.context import open_context
from gpunmf._fit.fitted import Doubt, voice
from gpunmf._fit.nmf import Given
from gpunmf._fit.options import NmfOptions
from gpunmf._fit.rules import BOOLEAN, Seed, integer
from gpunmf._fit.transform import fit_to_given_H
from gpunmf._operands.collective import collective
from gpunmf._operands.containers import Data
from gpunmf.solvers._base import Solver

NAME = "non_negative_factorization"
UNUSED_W = Doubt("When update_H=False, the given W is not used.", RuntimeWarning)


@collective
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
    (BOOLEAN | integer(0, 1)).check("update_H", update_H, NAME)
    if update_H:
        return model._fit(X, Given(W, H), NAME), model.components_, model.n_iter_
    with open_context(model._options(NmfOptions, NAME), X) as context:
        solved = fit_to_given_H(context, H)
        found = solved.export_W(), solved.scaled.export_H(solved.factors.H), solved.iterations
    voice(solved.doubts if W is None else [UNUSED_W, *solved.doubts])
    return found
