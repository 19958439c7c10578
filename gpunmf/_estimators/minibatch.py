"""`MiniBatchNMF`."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from gpunmf._backends.types import Factor, HostArray, Matrix
from gpunmf._engine.factorization import finish, run_restarts
from gpunmf._engine.loop import Controls, Run, Starts
from gpunmf._engine.revival import revived
from gpunmf._engine.starts import nmf_starts
from gpunmf._estimators.base import ITERATIVE, all_or_nothing, warn_if_exhausted
from gpunmf._estimators.factor_model import DEFAULT_TOL, FACTOR_MODEL, FactorModel
from gpunmf._estimators.job import Job, loss_of, make_job
from gpunmf._estimators.parameters import BOOLEAN, COUNT, FRACTION, NONE, Seed
from gpunmf._estimators.session import open_session
from gpunmf._operands.containers import Data
from gpunmf._warnings import warn
from gpunmf.solvers._minibatch import MiniBatch, MiniBatchCD, MiniBatchMU, RunningSums, Summed
from gpunmf.solvers._state import Pair

ONE_STEP = Controls(1, 0.0)


def _usage(job: Job, run: Run[Pair]) -> HostArray:
    """WᵀW, with W's column sums as one more row."""
    ops, W = job.session.ops, run.result.W
    return np.vstack([ops.to_host(part)[0] for part in (ops.gram(W), ops.column_sums(W))])


def _seeded(job: Job) -> Job:
    return replace(job, problem=replace(job.problem, seed=job.session.seed()))


def _method(job: Job) -> type[MiniBatch]:
    return MiniBatchCD if job.problem.loss.is_least_squares else MiniBatchMU


class MiniBatchNMF(FactorModel):
    """NMF that updates the components after each batch of rows, with scikit-learn's interface.

    Parameters
    ----------
    n_components, init, beta_loss, alpha_W, alpha_H, l1_ratio, random_state, verbose, device
        As for `NMF`.
    batch_size : int, default=1024
        Rows in a batch.
    tol : float, default=1e-4
        Stop after the pass in which a step changes H by less than this fraction. 0 turns it off.
    max_no_improvement : int or None, default=10
        Stop after the pass in which so many steps in a row fail to lower the smoothed cost.
    max_iter : int, default=200
        Most passes over X.
    forget_factor : float, default=0.7
        The weight that past batches keep after one pass.
    fresh_restarts : bool, default=False
        Solve for each batch's W anew, instead of going on from the last pass.
    fresh_restarts_max_iter : int, default=30
        Iterations of that solve, and of `partial_fit`'s.
    transform_max_iter : int, optional
        Most iterations of `transform`; by default `max_iter`.
    shuffle : bool, default=True
        Whether `fit` draws its batches at random. If not, they are consecutive rows, which is
        quicker from a slow disk but fails on rows that are grouped or sorted.
    normalize : {"sum", "norm", "max"}, optional
        As for `NMF`.

    Attributes
    ----------
    components_, n_components_, n_features_in_, feature_names_in_, n_iter_, converged_
        As for `NMF`.
    component_share_ : array of shape (n_components,)
        As for `NMF`; after `partial_fit`, of the batches so far, with the earlier ones faded.
    n_steps_ : int
        Batches processed.
    reconstruction_err_ : float
        As for `NMF`; after `partial_fit`, of the last batch.
    history_ : dict of arrays
        As for `NMF`. Each objective but the last is summed over the batches as they are fitted.

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> X = np.array([[1.0, 0, 2], [2, 0, 4], [0, 3, 1], [1, 3, 3]])
    >>> model = gpunmf.MiniBatchNMF(2, random_state=0).partial_fit(X[:3]).partial_fit(X[1:])
    >>> model.transform(X).shape
    (4, 2)
    """

    shuffle: bool = True  # for a pickle from before it
    _saved_state = ("_sizes", "_sums")
    _rules = (
        FACTOR_MODEL
        | ITERATIVE
        | {
            "batch_size": COUNT,
            "max_no_improvement": COUNT | NONE,
            "forget_factor": FRACTION,
            "fresh_restarts": BOOLEAN,
            "shuffle": BOOLEAN,
            "fresh_restarts_max_iter": COUNT,
            "transform_max_iter": COUNT | NONE,
        }
    )

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: str | None = None,
        batch_size: int = 1024,
        beta_loss: str | float = "frobenius",
        tol: float = 1e-4,
        max_no_improvement: int | None = 10,
        max_iter: int = 200,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        forget_factor: float = 0.7,
        fresh_restarts: bool = False,
        fresh_restarts_max_iter: int = 30,
        transform_max_iter: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        device: str | None = None,
        shuffle: bool = True,
        normalize: str | None = None,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.batch_size = batch_size
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_no_improvement = max_no_improvement
        self.max_iter = max_iter
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.forget_factor = forget_factor
        self.fresh_restarts = fresh_restarts
        self.fresh_restarts_max_iter = fresh_restarts_max_iter
        self.transform_max_iter = transform_max_iter
        self.random_state = random_state
        self.verbose = verbose
        self.device = device
        self.shuffle = shuffle
        self.normalize = normalize

    def fit(
        self, X: Data, y: object = None, W: Data | None = None, H: Data | None = None
    ) -> "MiniBatchNMF":
        """Learn the components; W and H are the start for ``init="custom"``.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The data.
        y : None
            Ignored; it is there for pipelines.
        W, H : arrays, optional
            The start, with ``init="custom"``.
        """
        self._fit(X, W, H)
        return self

    def fit_transform(
        self, X: Data, y: object = None, W: Data | None = None, H: Data | None = None
    ) -> Matrix:
        """Learn the components and return the best W for them.

        Parameters
        ----------
        X, y, W, H
            As for `fit`.
        """
        return self._fit(X, W, H)

    def transform(self, X: Data) -> Matrix:
        """The best W for X with the components fixed.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The data.
        """
        return self._transform(X)

    @property
    def _transform_controls(self) -> Controls:
        return Controls(self.transform_max_iter or self.max_iter, self.tol or DEFAULT_TOL)

    def _first_factors(self, job: Job, W: Data | None, H: Data | None) -> tuple[int, Starts[Pair]]:
        k, custom = self._rank_and_start(job, W, H)
        if self.init == "nndsvd" and _method(job) is MiniBatchMU:
            warn("Multiplicative updates barely move the zeros of init='nndsvd'. Use 'nndsvda'.")
        if custom is None:
            return k, nmf_starts(job.problem.X, k, self.init, [job.problem.seed])
        start = Pair(job.import_W(custom[0]), job.import_H(custom[1]))
        return k, lambda _: start

    def _keep_sums(self, job: Job, factors: Pair, rho: float, usage: HostArray) -> None:
        """On the host, with what the next batch must agree with. `usage` is a faded sum."""
        assert isinstance(factors, Summed)
        A, B = job.session.ops.all_to_host(factors.sums.A, factors.sums.B)
        self._sums: dict[str, Any] = {
            "A": A,
            "B": B,
            "weight": factors.sums.weight,
            "usage": usage,
            "rho": rho,
            "unit": job.unit_W * job.unit_H,
            "beta": job.problem.loss.degree,
            "wide": job.problem.X is not job.given,
        }

    def _next_batch(
        self, job: Job, solver: MiniBatch, sums: dict[str, Any]
    ) -> tuple[Run[Pair], HostArray]:
        """The step, taken again if components are revived; and the earlier batches' usage."""
        p, ops = job.problem, job.session.ops

        def step(H: Factor, kept: RunningSums) -> Run[Pair]:
            start = Summed(p.flat_start(p.X.shape[0], H), H, solver._placed(p, kept))
            (run,) = run_restarts(p, solver, H.shape[2], lambda _: start, 1, ONE_STEP)
            return run

        H, kept = (
            job.import_H(self._fitted_components()),
            RunningSums(sums["A"], sums["B"], sums["weight"]),
        )
        run = step(H, kept)
        if "usage" not in sums:  # a file of format version 1
            return run, _usage(job, run)
        usage = solver.rho * sums["usage"]
        found = revived(p.X, ops.to_host(run.result.W)[0], ops.to_host(H)[0], usage[:-1])
        if not found.replaced:
            return run, usage
        usage[found.replaced, :] = usage[:, found.replaced] = 0
        H = ops.asarray(np.maximum(found.H, p.floors.momentum)[None], p.X.dtype)
        return step(H, solver._forgetting(kept, found.replaced)), usage

    @all_or_nothing
    def _fit(self, X: Data, W: Data | None, H: Data | None) -> Matrix:
        with open_session(self._call(), X) as session:
            job = _seeded(make_job(session))
            n = job.problem.X.shape[0]
            fresh = self.fresh_restarts_max_iter if self.fresh_restarts else None
            rho = float(self.forget_factor ** (min(self.batch_size, n) / n))
            solver = _method(job)(
                self.batch_size, rho, fresh, self.tol, self.max_no_improvement, bool(self.shuffle)
            )
            k, starts = self._first_factors(job, W, H)
            with session.controls(1, job.objective_unit) as controls:
                (run,) = run_restarts(job.problem, solver, k, starts, 1, replace(controls, tol=0.0))
            self._keep_sums(job, run.result, rho, _usage(job, run))
            run.result.W = solver.in_own_order(job.problem, run.result.W)
            W = self._adopt(job, finish(job.problem, solver, run, self._transform_controls))
            self.n_steps_ = self.n_iter_ * math.ceil(n / self.batch_size)
        warn_if_exhausted([run], self.max_iter, self.tol)
        return W

    @all_or_nothing
    def partial_fit(
        self, X: Data, y: object = None, W: Data | None = None, H: Data | None = None
    ) -> "MiniBatchNMF":
        """Update the components from one batch of rows, so that X need never be held whole.

        A component that the earlier batches hardly used goes to what a batch brings that is new.
        W and H are the start for ``init="custom"``, and are read only by the first call.

        Parameters
        ----------
        X, y, W, H
            As for `fit`.
        """
        sums = getattr(self, "_sums", None)
        with open_session(self._call(), X, reset=sums is None) as session:
            if sums is not None and sums["beta"] != loss_of(session).degree:
                raise ValueError(
                    "beta_loss has changed since the last batch. Call fit, or use a new model."
                )
            job = make_job(
                session, unit=sums and sums["unit"], wide=bool(sums and sums.get("wide"))
            )
            p, n = job.problem, job.problem.X.shape[0]
            rho = (
                sums["rho"] if sums else float(self.forget_factor ** (min(self.batch_size, n) / n))
            )
            solver = _method(job)(n, rho, self.fresh_restarts_max_iter, 0.0, None)
            if sums is None:
                k, starts = self._first_factors(_seeded(job), W, H)
                (run,), usage = (
                    run_restarts(p, solver, k, starts, 1, ONE_STEP),
                    np.zeros((k + 1, k)),
                )
            else:
                run, usage = self._next_batch(job, solver, sums)
            self._keep_sums(job, run.result, rho, usage + _usage(job, run))
            self._keep_components(job, run.result.H)
            self._keep_shares(
                job, self._sums["usage"][-1] * (1 if self._sizes is None else self._sizes)
            )
            self.reconstruction_err_ = job.error(finish(p, solver, run).loss)
            self.n_steps_ = getattr(self, "n_steps_", 0) + 1
            self._extend(
                run.objectives[-1] * job.objective_unit, time.perf_counter() - session.began
            )
        return self
