"""Solvers and their options. An instance is accepted wherever a solver's name is."""

from gpunmf.solvers._anls import ANLS
from gpunmf.solvers._base import Solver
from gpunmf.solvers._bsum import SBSUM, VBSUM
from gpunmf.solvers._hals import CD, HALS
from gpunmf.solvers._inom import INOM
from gpunmf.solvers._mu import MU
from gpunmf.solvers._nenmf import NeNMF
from gpunmf.solvers._parinom import PARINOM, AccPARINOM
from gpunmf.solvers._sanls import SANLS
from gpunmf.solvers._splitting import Splitting

__all__ = [
    "ANLS",
    "CD",
    "HALS",
    "INOM",
    "MU",
    "PARINOM",
    "SANLS",
    "SBSUM",
    "VBSUM",
    "AccPARINOM",
    "NeNMF",
    "Solver",
    "Splitting",
]
