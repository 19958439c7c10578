"""What all estimators share: their options, their record of a fit, and saving."""

import contextlib
import dataclasses
import functools
import inspect
import os
from collections.abc import Iterator
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from gpunmf import _archive
from gpunmf._fit.columns import Columns
from gpunmf._fit.fitted import History
from gpunmf._fit.options import Options
from gpunmf.solvers._base import Solver

LONGEST_HISTORY = 1000

Kind = TypeVar("Kind", bound=Options)


@functools.cache
def _parameters_of(kind: type) -> list[str]:
    return list(inspect.signature(kind).parameters)


def _own_class(estimator: object) -> type:
    """The library's, which a user's class may extend."""
    return next(kind for kind in type(estimator).__mro__ if kind.__module__.startswith("gpunmf."))


def _portable(value: Any) -> Any:
    """A parameter as something that the archive can hold."""
    if isinstance(value, Solver):
        return {"solver": value._name, "options": dataclasses.asdict(value)}
    if isinstance(value, np.random.RandomState):
        return {"random_state": value.get_state()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


class Estimator(BaseEstimator):
    _saved_state: ClassVar[tuple[str, ...]] = ()
    """Private attributes that a model file must hold too."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _options(self, kind: type[Kind], caller: str | None = None) -> Kind:
        """`caller` is for messages, where a function borrows the estimator."""
        values = {name: getattr(self, name) for name in _parameters_of(_own_class(self))}
        return kind(caller=caller or type(self).__name__, **values)

    @contextlib.contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """A fit that fails, even by a warning that is an error, leaves the estimator as it was."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    @property
    def _columns(self) -> Columns:
        names = getattr(self, "feature_names_in_", None)
        return Columns(self.n_features_in_, None if names is None else names.tolist())

    def _keep_columns(self, columns: Columns) -> None:
        self.n_features_in_ = columns.number
        self.__dict__.pop("feature_names_in_", None)
        if columns.names:
            self.feature_names_in_ = np.array(columns.names, object)

    def _keep_history(self, history: History, converged: bool) -> None:
        self.history_ = history._asdict()
        self.n_iter_ = int(history.iteration[-1])
        self.converged_ = converged

    def _extend_history(self, objective: float, seconds: float) -> None:
        """By one more step of a stream. It is thinned, so that it stays bounded."""
        past = History(np.empty(0, int), np.empty(0), np.empty(0))
        if hasattr(self, "history_"):
            past = History(**self.history_)
        step = (getattr(self, "n_iter_", 0) + 1, objective, seconds + sum(past.seconds[-1:]))
        stride = 2 if len(past.iteration) >= LONGEST_HISTORY else 1
        longer = (np.append(old[::stride], new) for old, new in zip(past, step, strict=True))
        self._keep_history(History(*longer), converged=False)

    def save(self, path: _archive.PathLike) -> None:
        """Write the fitted model to an `.npz` file that `gpunmf.load` opens on any machine.

        The file is replaced only once the new one is whole. `callback` and `device` are not saved.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        """
        check_is_fitted(self)
        kind = _own_class(self)
        names = [name for name in _parameters_of(kind) if name not in ("callback", "device")]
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
