"""Bringing the progress in a checkpoint of format version 1 up to date.

There a state was one flat dict, whose keys depended on the solver and its options.
"""

from typing import Any

import numpy as np

from gpunmf.solvers import HALS, MU, SANLS, NeNMF
from gpunmf.solvers._base import Solver

Saved = dict[str, Any]


def _factors(old: Saved) -> Saved:
    return {name: old[name] for name in ("W", "H", "E") if name in old}


def _changed_fields(solver: Solver, old: Saved) -> Saved:
    if isinstance(solver, HALS):
        restarts, _, k = old["H"].shape
        return {
            "W_updated": old["W_plain"],
            "H_extrapolated": old["H_ahead"],
            "momentum": {"weight": old["beta"], "ceiling": old["ceiling"]},
            "balance": old.get("balance", np.ones((restarts, k))),
        }
    if isinstance(solver, MU):
        following = {"W": old["W_next"], "H": old["H_next"]}
        updated = {side: old.get(f"{side}_plain", following[side]) for side in "WH"}
        return {"updated": updated, "following": following}
    if isinstance(solver, NeNMF):
        return {"first_gradient": old["first"]}
    if isinstance(solver, SANLS):
        return {"my_H": old["H_mine"]}
    return {}


def from_version_1(solver: Solver, progress: Saved) -> Saved:
    """It did not list the restarts that ran out of iterations, so any that ended may have."""
    old, runs = progress["state"], progress["runs"]
    unexhausted = {run["restart"] for run in runs if run["outcome"] != "exhausted"}
    return progress | {
        "state": old and old | {"factors": _factors(old)} | _changed_fields(solver, old),
        "exhausted": [r for r in range(progress["started"]) if r not in unexhausted],
        "repeats": [],
    }
