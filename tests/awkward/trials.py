"""Options crossed with awkward data, and each result judged without the library.

``python -m tests.awkward.trials FIRST LAST`` draws those seeds' trials, with up to three options,
and prints what fails.
"""

import re
import sys
import tempfile
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.neighbors import kneighbors_graph

import gpunmf
from tests.awkward.kinds import KINDS, K, M, N
from tests.awkward.objectives import Objective, symmetric_gain, symmetric_objective
from tests.pairing_cells import CURE
from tests.pairing_tables import ABSENT, OPTIONS, with_tool
from tests.problems import NMF_SOLVERS, dense

STATIONARY = 0.02
"""Of the objective: what single entries of the factors may still gain in a converged fit."""
BY_BATCHES = 0.2
"""The same for `MiniBatchNMF`, which may stop a tenth short. Added up, gains count some twice."""
AS_GOOD = 1.25
"""Times the best objective of many plain fits."""

FACTOR_OPTIONS = {name: option.parameters for name, option in OPTIONS.items() if name != "sharded"}
FACTOR_OPTIONS |= {"auto volume": {"alpha_volume": "auto"}, "random": {"init": "random"}}
FACTOR_OPTIONS |= {solver: {"solver": solver} for solver in NMF_SOLVERS}
SYMMETRIC_OPTIONS = {
    **{kind: {"affinity": kind} for kind in ("rbf", "linear")},
    **{solver: {"solver": solver} for solver in ("vbsum", "anls", "splitting")},
    "penalty": {"alpha": 1e-3},
    "restarts": {"n_init": 3},
    "random": {"init": "random"},
    "checkpoint": {},
}


def _offered(tool):
    return [name for name in OPTIONS if with_tool(name, f"`{tool}`") != ABSENT]


CHOICES = {
    "NMF": [*FACTOR_OPTIONS, "sparse"],
    "MiniBatchNMF": [*_offered("MiniBatchNMF"), "random", "sparse"],
    "ConsensusNMF": [*_offered("ConsensusNMF"), "sparse"],
    "SymNMF": [*SYMMETRIC_OPTIONS, "sparse"],
}
OWN_PARAMETERS = {"MiniBatchNMF": {"batch_size": 16}, "ConsensusNMF": {"n_init": 6}}
OF_THE_PROBLEM = [
    "beta_loss",
    "missing_values",
    "allow_negative",
    "alpha_W",
    "alpha_graph",
    "sum_to_one",
]


class Trial(NamedTuple):
    tool: str
    kind: str
    form: str
    options: tuple[str, ...]
    seed: int

    def parameters(self, table, folder):
        found = {"random_state": self.seed} | OWN_PARAMETERS.get(self.tool, {})
        for name in self.options:
            found |= table.get(name, {})
        return found | ({"checkpoint": f"{folder}/fit"} if "checkpoint" in self.options else {})


def _fitted(model, X, trial, given):
    """The left factor, and whether there was a warning. None for a refusal that names a cure."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = model.fit_transform(
                sp.csr_array(X) if "sparse" in trial.options else X, **given
            )
        except ValueError as error:
            if not re.search(f"{CURE}|Raise it, or lower", str(error)):
                raise
            return None, True
    assert not [each for each in caught if each.category is RuntimeWarning], caught[0].message
    assert np.isfinite(found).all()
    assert found.min() >= 0
    return found.astype(float), any("nothing observed" not in str(w.message) for w in caught)


def _problem(trial, rng, parameters):
    """X, `fit`'s arguments, and the objective."""
    X = KINDS[trial.kind][trial.form](rng)
    names = trial.options
    given = {}
    if "known" in names:
        given["known"] = np.nan_to_num(X[:1], nan=np.nanmean(X))
    if "graph" in names:
        lists = kneighbors_graph(np.nan_to_num(X / np.nanmax(X)), 3)
        given["graph"] = lists.maximum(lists.T).toarray()
    if "negative" in names:
        X = X - np.nanquantile(X, 0.05).astype(X.dtype)
    if "missing" in names:
        X = np.where(rng.random(X.shape) < 0.1, np.nan, X)
    if np.isnan(X).any() and trial.tool != "MiniBatchNMF":
        parameters["missing_values"] = np.nan
    for name, shape in {"rows": (N, 1), "columns": (1, M), "entries": (N, M)}.items():
        if name in names:
            given["weights"] = given.get("weights", 1) * rng.lognormal(0, 1, shape)

    graph = given.get("graph", np.zeros((N, N)))
    alpha = parameters.get("alpha_W", 0)
    objective = Objective(
        np.nan_to_num(X.astype(float)),
        ~np.isnan(X) * given.get("weights", 1.0),
        parameters.get("beta_loss", 2),
        (alpha * M, alpha * N),
        parameters.get("alpha_graph", 0) * (np.diag(graph.sum(axis=1)) - graph),
    )
    return X, given, objective


def _best_of_many(X, given, parameters, objective):
    plain = {name: parameters[name] for name in OF_THE_PROBLEM if name in parameters}
    model = gpunmf.NMF(K, n_init=5, tol=1e-5, random_state=99, **plain)
    with warnings.catch_warnings(action="ignore"):
        return objective(model.fit_transform(X.astype(float), **given), model.components_)


def judge_factors(trial, folder):
    parameters = trial.parameters(FACTOR_OPTIONS, folder)
    X, given, objective = _problem(trial, np.random.default_rng(trial.seed), parameters)
    model = getattr(gpunmf, trial.tool)(K, **parameters)
    W, warned = _fitted(model, X, trial, given)
    if W is None:
        return False
    H = model.components_.astype(float)
    assert H.min() >= 0

    reported, loss = model.reconstruction_err_**2 / 2, objective.loss(W @ H)
    rounding = (
        1e-3 * loss
        + 100 * np.finfo(X.dtype).eps ** (2 - 0.7 * (objective.beta != 2)) * objective.whole
    )
    rounding += 1e-14 * objective.whole  # where zeros or gaps are not visited
    assert reported == loss or abs(reported - loss) <= rounding, f"loss {loss}, not {reported}"
    assert model.converged_ or warned, "not converged, and no warning"

    names = set(trial.options)
    if "prune" in names or ("normalize" in names and names & {"penalty", "graph"}):
        return True  # whose factors are not those of the least objective
    value = objective(W, H)
    if model.converged_ and np.isfinite(value):
        gain = objective.gain_in_W(W, H, "fractions" in names)
        if trial.tool != "ConsensusNMF" and "alpha_volume" not in parameters:
            gain += objective.gain_in_H(W, H, known="known" in names)
        share = BY_BATCHES if trial.tool == "MiniBatchNMF" else STATIONARY
        assert gain <= share * value + objective.negligible, f"may gain {gain / value:.3g}"
    if not warned:
        best = _best_of_many(X, given, parameters, objective)
        assert value <= AS_GOOD * best + objective.negligible, f"{value / best:.3g} times the best"
    return True


def judge_clusters(trial, folder):
    X = KINDS[trial.kind][trial.form](np.random.default_rng(trial.seed))
    parameters = trial.parameters(SYMMETRIC_OPTIONS, folder)
    model = gpunmf.SymNMF(K, **parameters)
    E, warned = _fitted(model, X, trial, {})
    if E is None:
        return False
    X = X.astype(float)
    similarity = (
        X @ X.T if model.affinity == "linear" else dense(model.affinity_matrix_).astype(float)
    )
    whole = (similarity**2).sum()
    error = np.sqrt(symmetric_objective(similarity, E, 0))
    assert abs(model.reconstruction_err_ - error) < 1e-3 * (error + np.sqrt(whole))
    assert model.converged_ or warned, "not converged, and no warning"

    value = symmetric_objective(similarity, E, model.alpha)
    if model.converged_:
        gain = symmetric_gain(similarity, E, model.alpha)
        assert gain <= STATIONARY * value + 1e-5 * whole, f"may gain {gain / value:.3g}"
    if not warned:
        plain = gpunmf.SymNMF(
            K, affinity="precomputed", alpha=model.alpha, n_init=5, random_state=99
        )
        with warnings.catch_warnings(action="ignore"):
            best = symmetric_objective(similarity, plain.fit_transform(similarity), model.alpha)
        assert value <= AS_GOOD * best + 1e-5 * whole, f"{value / best:.3g} times the best"
    return True


def judge(trial):
    """Returns whether there was a fit to judge, and not a refusal."""
    with tempfile.TemporaryDirectory() as folder:
        return (judge_clusters if trial.tool == "SymNMF" else judge_factors)(trial, folder)


def drawn(seed):
    rng = np.random.default_rng(seed)
    tool = str(rng.choice(list(CHOICES), p=[0.55, 0.15, 0.15, 0.15]))
    kind = str(rng.choice(list(KINDS)))
    options = rng.choice(CHOICES[tool], rng.integers(4), replace=False).tolist()
    return Trial(tool, kind, str(rng.choice(list(KINDS[kind]))), tuple(options), seed)


if __name__ == "__main__":
    judged = 0
    for trial in map(drawn, range(*map(int, sys.argv[1:]))):
        try:
            judged += judge(trial)
        except Exception as error:
            print(*trial, f"{type(error).__name__}: {error}", sep=" | ", flush=True)
    print(judged, "fits passed")
