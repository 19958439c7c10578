"""Numbers that all backends share, and that are compiled into their kernels."""

MAX_SWEEPS = 32
"""Most coordinate sweeps in one call; it bounds the kernels' tables of sums."""
NESTEROV_QUICK_STEPS = 10
"""Guan et al. tighten the inner tolerance when a solve ends within this many steps."""
POWER_STEPS = 8
DEAD_PIVOT = 16
"""A pivot made by subtraction is noise below this many epsilons of the full pivot."""
BISECTIONS = 52
LARGEST_LEAP = 0.6
"""Of (1 + r) / (1 − r), by which momentum multiplies an entry: so at most fourfold."""
MOMENTUM_GROWTH = 1.05
MOMENTUM_CUT = 1.5
MOMENTUM_CREEP = 1.01
"""Of HALS: how its momentum grows, is cut when it fails, and how its ceiling comes back."""
MOST_DRIFT = 4.0
"""How far a component's scale may move between the factors."""
EXACT_RIDGE = 1e-13
"""Of each pivot: how strongly an exact solve is held to its start, so that a singular Gram matrix
still has a Cholesky factor."""
EXACT_NOISE = 1e-14
"""A slope below this share of the terms that it is the difference of is rounding."""
PIVOTS_EACH = 10
"""For each component, before an exact solve gives up. It seldom needs one."""
NEWTON_STEPS = 100
NEWTON_LEAP = 0.6
"""A Newton step that lowers no prediction by more than this share is sure to descend."""
NEWTON_SETTLED = 1e-3
"""After a step that moves no prediction by more than this share, its square remains."""
NEWTON_LIFT = 1e-9
"""The least share of a row's total that each component starts with."""

MOST_COLOURS = 64
"""As a colour, it stands for none."""
