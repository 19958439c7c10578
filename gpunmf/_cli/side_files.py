"""The files of `--known` and `--compare`, matched to the data's."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from gpunmf import _archive
from gpunmf._cli.command import Command, transposed, with_columns
from gpunmf._estimators.matching import match_components
from gpunmf._estimators.model_files import load
from gpunmf._io.common import Matrix, Reading
from gpunmf._io.read import read
from gpunmf._operands.containers import Named, Names
from gpunmf._operands.labels import covers, places_of, unescaped


def read_beside(command: Command, path: str, **layout: Any) -> Matrix:
    names = {*(command.data.row_names or ()), *(command.data.column_names or ())}
    missing = command.reading.missing
    return read(Reading(Path(path), purpose="matrix", wanted=names, missing=missing, **layout))


def _known(command: Command, path: str) -> Named:
    """Catalogues come either way round, and their names or their shape show which."""
    known = read_beside(command, path)
    features = command.data.column_names
    by_shape = known.X.shape[0] == command.data.X.shape[1] != known.X.shape[1]
    by_names = covers(known.row_names, features)
    if not covers(known.column_names, features) and (by_names or by_shape):
        known = transposed(known)
    X = known.X
    if features and known.column_names:
        X = X[:, places_of(features, known.column_names, "the features", path)]
        if unused := known.X.shape[1] - X.shape[1]:
            command.note(f"Leaving out {unused} features of {path} that the data lack.")
    command.note(f"Holding {X.shape[0]} known components from {path}.")
    numbered = known.row_names == list(map(str, range(X.shape[0])))
    names = None if numbered or not known.row_names else list(map(unescaped, known.row_names))
    return Named(X, Names(rows=names))


def given_known(command: Command) -> Named | None:
    path = command.args.known
    with command.comm.agreeing():
        return _known(command, path) if path else None


def _catalogue(command: Command, path: str) -> Any:
    if _archive.holds(path, "model"):
        return load(path)
    table = read_beside(command, path)
    m = command.data.X.shape[1]
    by_position = not (command.data.column_names and (table.column_names or table.row_names))
    return transposed(table) if by_position and table.X.shape[0] == m != table.X.shape[1] else table


def given_catalogue(command: Command) -> Any:
    """A saved model or a table. It is tried at once, so that no fit is lost to a mismatch."""
    if not (path := command.args.compare):
        return None
    data = command.data
    with command.comm.agreeing(), warnings.catch_warnings(action="ignore"):
        catalogue = _catalogue(command, path)
        try:
            match_components(
                with_columns(np.ones((1, data.X.shape[1])), data.column_names), catalogue
            )
        except ValueError as error:
            raise ValueError(f"The fit (A) cannot be compared with {path} (B). {error}") from None
    return catalogue
