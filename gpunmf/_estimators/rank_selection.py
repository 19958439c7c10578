"""`select_rank`."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from gpunmf._backends.types import HostArray
from gpunmf._fit.context import open_context
from gpunmf._fit.fitted import voice
from gpunmf._fit.options import ConsensusOptions
from gpunmf._fit.rank_survey import survey_ranks
from gpunmf._fit.rules import TEXT, Seed
from gpunmf._operands.collective import collective
from gpunmf._operands.containers import Data
from gpunmf.solvers._base import Solver

SPLITS = 3
RESTARTS = 20


@dataclass(frozen=True, repr=False, eq=False)
class RankSelection:
    """What `select_rank` found. It prints as a table.

    Attributes
    ----------
    method : str
        How the ranks were compared.
    best_rank : int
        The one that was chosen.
    ranks : array of int
        Those that were compared.
    scores : array of float
        For each rank: "held_out_error" for "cv", and "silhouette" for "stability".
    table : dict of arrays
        Every column, starting with "rank".
    consensus : dict of arrays
        For "stability" with at most 2,000 samples: each rank's matrix of how often two samples
        share their largest component.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> rng = np.random.default_rng(0)
    >>> X = rng.poisson(20 * rng.gamma(0.5, size=(60, 2)) @ rng.gamma(0.5, size=(2, 30)))
    >>> result: gpunmf.RankSelection = gpunmf.select_rank(X, [1, 2, 3], random_state=0)
    >>> list(result.table)
    ['rank', 'held_out_error', 'standard_error', 'training_error']
    """

    method: str
    best_rank: int
    ranks: HostArray
    scores: HostArray
    table: dict[str, HostArray]
    consensus: dict[int, HostArray] = field(default_factory=dict)

    def __repr__(self) -> str:
        widths = [max(len(name), 4 if name == "rank" else 10) for name in self.table]
        lines = [
            "  ".join(name.rjust(width) for name, width in zip(self.table, widths, strict=True))
        ]
        for row in zip(*self.table.values(), strict=True):
            cells = "  ".join(
                f"{value:{width}.5g}" for value, width in zip(row, widths, strict=True)
            )
            lines.append(cells + ("  <- best" if row[0] == self.best_rank else ""))
        return "\n".join(lines)


@collective
def select_rank(
    X: Data,
    ranks: Iterable[int],
    method: str = "cv",
    *,
    n_init: int | None = None,
    solver: str | Solver = "auto",
    beta_loss: str | float = "frobenius",
    tol: float = 1e-4,
    max_iter: int = 500,
    random_state: Seed = None,
    verbose: int = 0,
    device: str | None = None,
    comm: Any = None,
    missing_values: float | None = None,
    alpha_W: float = 0.0,
    alpha_H: float | str = "same",
    l1_ratio: float = 0.0,
    weights: Data | None = None,
    known: Data | None = None,
    allow_negative: bool = False,
    compress: bool = True,
) -> RankSelection:
    """Compare numbers of components for X.

    Parameters
    ----------
    X : array, sparse matrix or data frame of shape (n_samples, n_features)
        The data.
    ranks : iterable of int
        The numbers of components to compare.
    method : {"cv", "stability"}, default="cv"
        "cv" hides about a tenth of the entries and scores how well each rank predicts them;
        the best is the smallest within one standard error of the least error. "stability"
        scores how well random restarts agree; the best is the largest within 0.01 of the
        highest silhouette.
    n_init : int, optional
        Fits for each rank, at least 2: by default 3 splits for "cv", 20 restarts for "stability".
    solver, beta_loss, tol, max_iter, random_state, verbose, device
        As for `NMF`.
    missing_values, alpha_W, alpha_H, l1_ratio, allow_negative
        As for `NMF`.
    weights, known : optional
        As for `NMF.fit_transform`. The errors are weighted, and `ranks` count the known components.
    compress : bool, default=True
        As for `ConsensusNMF`. All ranks of "stability" share one compression; "cv" uses none.
    comm : mpi4py.MPI.Comm, optional
        Divide the fits between its ranks. Each passes all of X and gets the same result.

    Returns
    -------
    result : RankSelection
        With `best_rank`, `ranks`, `scores` and `table`.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> rng = np.random.default_rng(0)
    >>> X = rng.poisson(20 * rng.gamma(0.5, size=(60, 2)) @ rng.gamma(0.5, size=(2, 30)))
    >>> gpunmf.select_rank(X, [1, 2, 3], random_state=0).best_rank
    2
    """
    TEXT.check("method", method, "select_rank")
    if n_init is None:
        n_init = SPLITS if method == "cv" else RESTARTS
    options = ConsensusOptions(
        caller="select_rank",
        n_init=n_init,
        solver=solver,
        beta_loss=beta_loss,
        tol=tol,
        max_iter=max_iter,
        random_state=random_state,
        verbose=verbose,
        device=device,
        missing_values=missing_values,
        alpha_W=alpha_W,
        alpha_H=alpha_H,
        l1_ratio=l1_ratio,
        allow_negative=allow_negative,
        compress=compress,
    )
    with open_context(options, X, keeps_names=False, comm=comm) as context:
        found = survey_ranks(context, ranks, method, weights, known)
    voice(found.doubts)
    return RankSelection(
        method, found.best, found.table["rank"], found.scores, found.table, found.co_clustering
    )
