"""What all estimators share: constraints, solver names, fitted records and saving."""

import contextlib
import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from gpunmf import _archive, solvers
from gpunmf._engine.loop import Run
from gpunmf._estimators.parameters import (
    BOOLEAN,
    CALLABLE,
    COUNT,
    NONE,
    NONNEGATIVE,
    PATH,
    SEED,
    TEXT,
    Rule,
    instance,
    integer,
    one_of,
)
from gpunmf._estimators.session import Call
from gpunmf._warnings import warn
from gpunmf.solvers._base import Solver

SOLVERS: dict[str, type[Solver]] = {
    kind._name: kind for name in solvers.__all__ if (kind := getattr(solvers, name)) is not Solver
}
NMF_SOLVERS = {name: kind for name, kind in SOLVERS.items() if not kind()._traits.symmetric}
SYMMETRIC_SOLVERS = {name: kind for name, kind in SOLVERS.items() if kind()._traits.symmetric}

COMMON: dict[str, Rule] = {"random_state": SEED, "device": TEXT | NONE}
ITERATIVE = COMMON | {"tol": NONNEGATIVE, "max_iter": COUNT, "verbose": integer(0) | BOOLEAN}
RESUMABLE = ITERATIVE | {
    "n_init": COUNT,
    "callback": CALLABLE | NONE,
    "checkpoint": PATH | NONE,
    "checkpoint_interval": NONNEGATIVE,
}

LONGEST_HISTORY = 1000

Method = TypeVar("Method", bound=Callable[..., Any])


def solver_rule(choices: dict[str, type[Solver]]) -> Rule:
    return one_of("auto", *choices) | instance(tuple(choices.values()), "such a solver's object")


def power(unit: float, exponent: float) -> float:
    """unit ** exponent, or infinity where Python would raise."""
    with contextlib.suppress(OverflowError):
        return float(unit**exponent)
    return float("inf")


def all_or_nothing(method: Method) -> Method:
    """A fit that fails leaves the estimator as it was."""

    @functools.wraps(method)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        before = dict(vars(self))
        try:
            return method(self, *args, **kwargs)
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise

    return cast(Method, guarded)


def exhaustion(runs: Sequence[Run[Any]], max_iter: int, tol: float) -> str | None:
    """A message, if any ran out of iterations."""
    if tol == 0 or not (count := sum(run.outcome == "exhausted" for run in runs)):
        return None
    which = f" in {count} of {len(runs)} restarts" if len(runs) > 1 else ""
    return (
        f"Maximum number of iterations {max_iter} reached{which}. "
        "Raise max_iter, or tol, to converge."
    )


def warn_if_exhausted(runs: Sequence[Run[Any]], max_iter: int, tol: float) -> None:
    if message := exhaustion(runs, max_iter, tol):
        warn(message, ConvergenceWarning)


def _portable(value: Any) -> Any:
    """A parameter as something that the archive can hold."""
    if isinstance(value, Solver):
        return {"solver": value._name, "options": dataclasses.asdict(value)}
    if isinstance(value, np.random.RandomState):
        return {"random_state": value.get_state()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


class Estimator(BaseEstimator):
    _rules: ClassVar[dict[str, Rule]]
    _saved_state: ClassVar[tuple[str, ...]] = ()
    """Private attributes that a model file must hold too."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _record(self, run: Run[Any], objective_unit: float) -> None:
        self.n_iter_, self.converged_ = run.iterations[-1], run.outcome == "converged"
        self.history_ = {
            "iteration": np.array(run.iterations),
            "objective": np.array([value and value * objective_unit for value in run.objectives]),
            "seconds": np.array(run.seconds),
        }

    def _extend(self, objective: float, seconds: float) -> None:
        """Record one more step of a stream, thinning the history so that it stays bounded."""
        past = getattr(
            self, "history_", {"iteration": np.empty(0, int), "objective": [], "seconds": []}
        )
        self.n_iter_, self.converged_ = getattr(self, "n_iter_", 0) + 1, False
        step = {
            "iteration": self.n_iter_,
            "objective": objective,
            "seconds": seconds + sum(past["seconds"][-1:]),
        }
        stride = 2 if len(past["iteration"]) >= LONGEST_HISTORY else 1
        self.history_ = {
            name: np.append(past[name][::stride], value) for name, value in step.items()
        }

    def _call(self, name: str | None = None) -> Call:
        """`name` is for messages, where a function borrows the estimator."""
        parameters = {parameter: getattr(self, parameter) for parameter in self._rules}
        return Call(name or type(self).__name__, parameters, self._rules, self)

    def save(self, path: _archive.PathLike) -> None:
        """Write the fitted model to an `.npz` file that `gpunmf.load` opens on any machine.

        The file is replaced only once the new one is whole. `callback` and `device` are not saved.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        """
        check_is_fitted(self)
        kind = next(c for c in type(self).__mro__ if c.__module__.startswith("gpunmf."))
        names = [
            name
            for name in inspect.signature(kind).parameters
            if name not in ("callback", "device")
        ]
        fitted = {
            name: value
            for name, value in vars(self).items()
            if name.endswith("_") or name in self._saved_state
        }
        content = {
            "estimator": kind.__name__,
            "parameters": {name: _portable(getattr(self, name)) for name in names},
            "attributes": fitted,
            "output": getattr(self, "_sklearn_output_config", None),
        }
        _archive.write(path, "model", content)
