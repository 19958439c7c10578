"""Running one cell of the tables of options, and judging its result without the library."""

import re
import warnings

import anndata
import numpy as np
import pytest
from scipy.special import xlogy

import gpunmf
from tests.pairing_tables import ABSENT, NO, OPTIONS
from tests.problems import low_rank, uniform

X = np.round(20 * low_rank(18, 9, 3) * (0.8 + 0.4 * uniform(18, 9))) + 1
HIDDEN = uniform(18, 9, seed=4) < 0.1
WEIGHTS = {
    "rows": 0.2 + uniform(18, 1, seed=5),
    "columns": 0.2 + uniform(1, 9, seed=6),
    "entries": 0.2 + uniform(18, 9, seed=7),
}
KNOWN = X[:1]
CURE = r"\. (Use|Drop|Set|Pass|Fill) |need the Frobenius or Kullback-Leibler loss"


def arguments(names, folder):
    """The data, the estimator's parameters and `fit`'s."""
    data = X - 10 * ("negative" in names)
    parameters = {"max_iter": 15, "random_state": 0}
    given = {}
    for name in names:
        parameters |= OPTIONS[name].parameters
        if name in WEIGHTS:
            given["weights"] = given.get("weights", 1) * WEIGHTS[name]
    if "missing" in names:
        data = np.where(HIDDEN, np.nan, data)
        parameters["missing_values"] = np.nan
    if "known" in names:
        given["known"] = KNOWN
    if "checkpoint" in names:
        parameters["checkpoint"] = f"{folder}/{'-'.join(names)}"
    return data, parameters, given


def assert_true_fit(model, W, data, given):
    """The factors are sound, the reported error is theirs, and they explain most of X."""
    H = model.components_
    assert min(W.min(), H.min()) >= 0

    def error(P):
        beta = {"frobenius": 2}.get(model.beta_loss, model.beta_loss)
        if beta == 1:
            losses = xlogy(data, data / P) - data + P
        elif beta == 2:
            losses = (data - P) ** 2 / 2
        else:
            losses = data**beta + (beta - 1) * P**beta - beta * data * P ** (beta - 1)
            losses /= beta * (beta - 1)
        return np.sqrt(2 * np.nansum(given.get("weights", 1) * losses))

    assert model.reconstruction_err_ == pytest.approx(error(W @ H), rel=1e-6)
    assert model.reconstruction_err_ < error(np.full(data.shape, np.nanmean(data)))
    if getattr(model, "sum_to_one", False):
        np.testing.assert_allclose(W.sum(axis=1), 1)
    if "known" in given:
        np.testing.assert_allclose(H[0] / H[0].sum(), KNOWN[0] / KNOWN.sum())


def run_nmf(names, folder, solver="auto", comm=None):
    data, parameters, given = arguments(names, folder)
    model = gpunmf.NMF(3, solver=solver, **parameters)
    if comm is None:
        W = model.fit_transform(data, **given)
    else:
        rows = slice(7) if comm.rank == 0 else slice(7, None)
        mine = {name: part[rows] if len(part) > 1 else part for name, part in given.items()}
        W = np.vstack(comm.allgather(model.fit_transform(gpunmf.Sharded(data[rows]), **mine)))
    assert_true_fit(model, W, data, given)


def run_tool(name, tool, folder):
    data, parameters, given = arguments([name], folder)
    if name == "sharded":
        data = gpunmf.Sharded(data)
    if "MiniBatch" in tool:
        model = gpunmf.MiniBatchNMF(3, **parameters)
        assert_true_fit(model, model.fit_transform(data, **given), data, given)
    elif "Consensus" in tool:
        model = gpunmf.ConsensusNMF(3, density_threshold=2, **{"n_init": 3} | parameters)
        assert_true_fit(model, model.fit_transform(data, **given), data, given)
    elif "select_rank" in tool:
        method = "cv" if "cv" in tool else "stability"
        table = gpunmf.select_rank(
            data, [1, 3], method, **{"n_init": 2} | parameters, **given
        ).table
        first, second = table["training_error" if method == "cv" else "error"]
        assert 0 < second < first
    else:
        adata = data if name == "sharded" else anndata.AnnData(data)
        gpunmf.gene_programs(adata, 2, **{"n_init": 3} | parameters, **given)
        np.testing.assert_allclose(adata.obsm["X_nmf"].sum(axis=1), 1, rtol=1e-5)


def check(verdict, run):
    """Returns the solver that a refusal names, if any."""
    with warnings.catch_warnings(action="ignore"):  # so few iterations do not converge
        if verdict == ABSENT:
            with pytest.raises(TypeError, match=r"unexpected keyword|Sharded"):
                run()
        elif verdict == NO:
            with pytest.raises(ValueError, match=CURE) as refusal:
                run()
            return next(iter(re.findall(r"Use solver='(.*)'", str(refusal.value))), None)
        else:
            run()
    return None


def check_nmf(verdict, names, folder, solver="auto", comm=None):
    if cure := check(verdict, lambda: run_nmf(names, folder, solver, comm)):
        check(None, lambda: run_nmf(names, folder, cure, comm))
