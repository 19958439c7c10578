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
