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

MIX_STEP = 0x1E3779B97F4A7C15
MIX_FIRST = 0x3F58476D1CE4E5B9
MIX_SECOND = 0x14D049BB133111EB
"""SplitMix64's odd constants (Steele, Lea and Flood 2014), less their top bit."""
DRAW_MEAN = 2 * 0xFFFF
DRAW_UNIT = 3**0.5 / 0x10000
"""The sum of four 16-bit numbers, less the first and times the second, is nearly N(0, 1)."""
