"""A tiny unfinished fit of each kind. ``python -m tests.saved_checkpoints`` adds a version's files.

Each is stopped after `STOP` iterations, and stored with the result of the same fit left to run.
Files of earlier versions are never rewritten.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import gpunmf
from benchmarks.launch import mpiexec
from gpunmf import _archive, solvers
from tests.problems import embed, factorize, random_symmetric, uniform

STOP, END = 4, 9
X, M = uniform(12, 7) + 0.05, random_symmetric(9, 0.7)
SKETCHED = solvers.SANLS(row_size=5, column_size=5, check_every=2)
FITS = {
    **{name: {"solver": name} for name in ("hals", "cd", "mu", "nenmf", "inom", "parinom")},
    "acc-parinom": {"solver": "acc-parinom"},
    "sanls": {"solver": SKETCHED},
    "shuffled": {"shuffle": True},
    "extrapolated-mu": {"solver": solvers.MU(extrapolate=True)},
    "penalised": {"alpha_W": 0.003, "l1_ratio": 0.4},
    "graph": {"alpha_graph": 0.05, "alpha_H": 0.01},
    "kl": {"beta_loss": "kullback-leibler"},
    "plain-kl": {"beta_loss": "kullback-leibler", "solver": "mu"},
    "itakura-saito": {"beta_loss": "itakura-saito"},
    "mask": {"fit": {"mask": uniform(12, 7, seed=5) > 0.2}},
    "kl-mask": {"fit": {"mask": uniform(12, 7, seed=5) > 0.2}, "beta_loss": 1},
    "n_init": {"n_init": 3},
}
SYMMETRIC_FITS = {
    **{name: {"solver": name} for name in ("sbsum", "vbsum", "anls", "splitting")},
    "coloured": {"solver": solvers.SBSUM("colour"), "n_init": 2},
}
SHARDED_FITS = {"two-ranks": {}, "two-ranks-sanls": {"solver": SKETCHED}}


def folder(version):
    return Path(__file__).with_name("formats") / f"v{version}" / "checkpoints"


def run(name, **more):
    """The fit's main factor."""
    if name in SYMMETRIC_FITS:
        return embed(M, 2, END, **SYMMETRIC_FITS[name], **more).embedding_
    if name in FITS:
        return factorize(X, 2, END, **FITS[name], **more)[1]
    from mpi4py import MPI

    mine = X[5:] if MPI.COMM_WORLD.rank else X[:5]
    return factorize(gpunmf.Sharded(mine), 2, END, **SHARDED_FITS[name], **more)[1]


def _save(name):
    path = folder(_archive.VERSION) / f"{name}.npz"
    run(name, checkpoint=path, checkpoint_interval=0, callback=lambda s: s["iteration"] == STOP)
    np.save(path.with_suffix(".npy"), run(name))


if __name__ == "__main__":
    warnings.simplefilter("error")
    if sys.argv[1:] == ["sharded"]:
        for name in SHARDED_FITS:
            _save(name)
    else:
        folder(_archive.VERSION).mkdir(parents=True)
        for name in FITS | SYMMETRIC_FITS:
            _save(name)
        mpiexec(2, "-m", "tests.saved_checkpoints", "sharded").check_returncode()
