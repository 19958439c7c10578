"""Opening what `Estimator.save` wrote."""

from typing import Any

import numpy as np

from gpunmf import _archive
from gpunmf._estimators.consensus import ConsensusNMF
from gpunmf._estimators.minibatch import MiniBatchNMF
from gpunmf._estimators.nmf import NMF
from gpunmf._estimators.online import OnlineSymNMF
from gpunmf._estimators.saved_forms import amiss
from gpunmf._estimators.symnmf import SymNMF
from gpunmf._fit.options import SOLVERS

ESTIMATORS: dict[str, Any] = {
    kind.__name__: kind for kind in (NMF, MiniBatchNMF, SymNMF, OnlineSymNMF, ConsensusNMF)
}


def _parameter(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "solver" in value:
        return SOLVERS[value["solver"]](**value["options"])
    state = np.random.RandomState()
    state.set_state(tuple(value["random_state"]))
    return state


def load(path: _archive.PathLike, device: str | None = None) -> Any:
    """Open a model that `save` wrote. Nothing in the file is run.

    Parameters
    ----------
    path : str or path-like
        The file.
    device : str, optional
        The loaded model's `device`, whichever it was fitted on. Its arrays are NumPy's.

    Returns
    -------
    model : estimator

    Examples
    --------
    >>> import numpy as np, gpunmf
    >>> X = np.array([[1.0, 0, 2], [2, 0, 4], [0, 3, 1], [1, 3, 3]])
    >>> gpunmf.NMF(2, random_state=0).fit(X).save("model.npz")
    >>> gpunmf.load("model.npz").n_components_
    2
    """
    content = _archive.read(path, "model")
    try:
        parameters = {name: _parameter(value) for name, value in content["parameters"].items()}
        model = ESTIMATORS[content["estimator"]](**parameters, device=device)
        for name, value in content["attributes"].items():
            if name.startswith("_") and name not in model._saved_state:
                raise KeyError(name)
            vars(model)[name] = value
        if content["output"] is not None:
            model.set_output(**content["output"])
    except (LookupError, TypeError, AttributeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{path} holds a model that this gpunmf does not know ({error}). Upgrade gpunmf."
        ) from error
    if name := amiss(vars(model), is_symmetric=hasattr(model, "memberships")):
        raise ValueError(f"{path} is damaged: its {name} does not fit the model. Save it again.")
    return model
