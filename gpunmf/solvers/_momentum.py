"""Extrapolation that adapts, after Ang and Gillis (2019).

β grows while the objective falls, up to a ceiling. When the objective rises, β is cut, and the
value that failed becomes the ceiling, which then creeps back toward 1.
"""

import numpy as np

from gpunmf._backends.protocol import Array, HostArray
from gpunmf.solvers._base import State, each

FIRST, GROWTH, CUT, CREEP = 0.5, 1.05, 1.5, 1.01


def start(F: Array) -> State:
    return {"beta": each(F, FIRST), "ceiling": each(F, 1.0), "objective": each(F, np.inf)}


def adapt(state: State, objective: HostArray) -> tuple[HostArray, State]:
    """Which restarts rose, and the new β, ceiling and objective."""
    beta, ceiling, rose = state["beta"], state["ceiling"], objective > state["objective"]
    return rose, {
        "beta": np.where(rose, beta / CUT, np.minimum(ceiling, beta * GROWTH)),
        "ceiling": np.where(rose, beta, np.minimum(1.0, ceiling * CREEP)),
        "objective": objective,
    }
