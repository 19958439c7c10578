"""One fitted model of each kind. ``python -m tests.saved_models`` adds a new version's files.

Files of earlier versions are never rewritten: they prove that what users saved still opens.
"""

import contextlib
import shutil
import tempfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scipy.sparse as sp

import gpunmf
from gpunmf import _archive
from gpunmf._cli.main import main
from gpunmf.solvers import HALS, VBSUM, Splitting
from tests.problems import factorize, random_symmetric, uniform

FOLDER = Path(__file__).with_name("formats")
X = pd.DataFrame(uniform(12, 6), columns=list("abcdeé"))
M = sp.csr_array(random_symmetric(8, 0.6))


def fitted():
    short = {"max_iter": 3, "tol": 0, "random_state": 0}
    yield (
        gpunmf.NMF(2, solver=HALS(max_sweeps=3), missing_values=np.nan, **short)
        .set_output(transform="pandas")
        .fit(X)
    )
    yield gpunmf.MiniBatchNMF(
        2, batch_size=5, **short | {"random_state": np.random.RandomState(0)}
    ).fit(X)
    yield gpunmf.ConsensusNMF(2, n_init=3, density_threshold=2, **short).fit(X)
    yield gpunmf.SymNMF(2, affinity="adjacency", solver=VBSUM(), init=uniform(8, 2), **short).fit(M)
    yield gpunmf.OnlineSymNMF(2, solver=Splitting(), random_state=0).fit([M] * 3)


def used(model):
    """A result that depends on all that the model holds."""
    if isinstance(model, gpunmf.SymNMF):
        return model.affinity_matrix_ @ model.embedding_ + model.labels_[:, None]
    if isinstance(model, gpunmf.OnlineSymNMF):
        return model.partial_fit(M).partial_fit(M).embedding_
    if isinstance(model, gpunmf.MiniBatchNMF):
        return model.partial_fit(X).components_
    return np.asarray(model.set_params(tol=1e-9).transform(X))


def save_prepared(path):
    """A model of the command line's, with all that version 2 added to a model."""
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        X.to_csv("data.csv")
        X[:1].set_axis(["first"]).to_csv("known.csv")
        flags = "--prepare log1p unit-variance --normalize sum --known known.csv --no-figure"
        assert main(f"fit data.csv -k 2 -o out {flags}".split()) == 0
        shutil.copy("out/model.npz", path)


def weighted():
    """A model with all that version 3 added to one."""
    model = gpunmf.ConsensusNMF(
        2, n_init=3, density_threshold=2, random_state=0, allow_negative=True
    )
    return model.fit(X, weights=uniform(1, 6, seed=4) + 0.1, known=X[:1])


def programs(checkpoint):
    """The folder of finished restarts."""
    adata = anndata.AnnData(np.round(30 * uniform(12, 6)))
    gpunmf.gene_programs(
        adata, 2, n_init=3, density_threshold=2, tol=0, max_iter=5, checkpoint=checkpoint
    )
    return adata.obsm["X_nmf"]


def checkpointed(path, iterations):
    return factorize(X, 2, iterations, checkpoint=path)[0]


if __name__ == "__main__":
    (folder := FOLDER / f"v{_archive.VERSION}").mkdir(parents=True)
    expected = {}
    for model in fitted():
        model.save(folder / f"{type(model).__name__}.npz")
        expected[type(model).__name__] = used(model)
    save_prepared(folder / "prepared.npz")
    expected["prepared"] = used(gpunmf.load(folder / "prepared.npz"))
    weighted().save(folder / "weighted.npz")
    expected["weighted"] = used(weighted())
    np.save(folder / "restarts.npy", programs(folder / "restarts"))
    checkpointed(folder / "checkpoint.npz", 3)
    np.savez(folder / "expected.npz", checkpoint=checkpointed(None, 6), **expected)
