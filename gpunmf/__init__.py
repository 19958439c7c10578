"""Nonnegative matrix factorization and symmetric NMF, on the CPU, on CUDA and over MPI.

Names load on first use, so that importing the package, and the command line's help, are instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpunmf import plot, solvers  # noqa: F401
    from gpunmf._estimators.consensus import ConsensusNMF
    from gpunmf._estimators.function import non_negative_factorization
    from gpunmf._estimators.matching import match_components
    from gpunmf._estimators.minibatch import MiniBatchNMF
    from gpunmf._estimators.model_files import load
    from gpunmf._estimators.nmf import NMF
    from gpunmf._estimators.online import OnlineSymNMF
    from gpunmf._estimators.rank_selection import RankSelection, select_rank
    from gpunmf._estimators.symnmf import SymNMF
    from gpunmf._io.read import read_matrix
    from gpunmf._operands.comm import Sharded
    from gpunmf._programs.annotated import gene_programs
    from gpunmf._programs.new_cells import project_programs
    from gpunmf._report.function import report

__version__ = "0.3.0"
__all__ = [
    "NMF",
    "ConsensusNMF",
    "MiniBatchNMF",
    "OnlineSymNMF",
    "RankSelection",
    "Sharded",
    "SymNMF",
    "gene_programs",
    "load",
    "match_components",
    "non_negative_factorization",
    "project_programs",
    "read_matrix",
    "report",
    "select_rank",
    "solvers",
]

_HOMES = {
    "NMF": "_estimators.nmf",
    "non_negative_factorization": "_estimators.function",
    "MiniBatchNMF": "_estimators.minibatch",
    "SymNMF": "_estimators.symnmf",
    "OnlineSymNMF": "_estimators.online",
    "ConsensusNMF": "_estimators.consensus",
    "select_rank": "_estimators.rank_selection",
    "RankSelection": "_estimators.rank_selection",
    "gene_programs": "_programs.annotated",
    "project_programs": "_programs.new_cells",
    "match_components": "_estimators.matching",
    "load": "_estimators.model_files",
    "read_matrix": "_io.read",
    "report": "_report.function",
    "Sharded": "_operands.comm",
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "solvers"):
        return importlib.import_module(f"gpunmf.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"gpunmf.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'gpunmf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "plot", "__version__"])
