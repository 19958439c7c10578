"""Budgets of counted work. They are counts, so they do not drift from machine to machine.

Each must stay within a quarter of its count.
"""

import pytest

from benchmarks.gpu_work import SWEPT_RANKS, measured

pytestmark = [pytest.mark.gpu, pytest.mark.simulated]
BUDGETS = {
    "dense": (2_400_000, 95_000, 6),
    "sparse": (3_000_000, 2_400_000, 9),
    "kl": (3_500_000, 2_400_000, 13),
    "dense-kl": (3_500_000, 210_000, 14),
    "restarts": (1_500_000, 165_000, 11),
    "graph": (2_200_000, 660_000, 55),
}
"""Instructions, sectors and launches of an iteration."""
ROW_BUDGETS = {
    "sweep, k = 32": 90,
    "sweep, k = 64": 380,
    "sweep, k = 100": 1250,
    "sweep, k = 128": 1600,
    "sBSUM, k = 32, float32": 650,
    "sBSUM, k = 50, float32": 1300,
    "sBSUM, k = 32, float64": 750,
    "exact_rows, k = 8": 530,
    "newton_rows, k = 8": 33_000,
    "a pair of random points": 60,
    "a pair of sorted points": 36,
}
"""Warp instructions for a row, and thread instructions for a pair."""
BUSIEST_WARP = 8000
"""Instructions in a sparse product at k = 20, however long the row."""


@pytest.mark.slow
def test_an_iteration_keeps_to_its_budget_and_no_warp_is_left_a_long_row():
    work = measured("work")
    for case, budget in BUDGETS.items():
        counts = work["iteration"][case]
        for column, most in zip(("instructions", "sectors", "launches"), budget, strict=True):
            assert most / 1.25 <= counts[column] <= most, (case, column)
        assert counts["waits"] == 1, case
        assert counts["library calls"] == (2 if case in ("dense", "restarts") else 0), case
    assert BUSIEST_WARP / 1.25 <= max(work["busiest"].values()) <= BUSIEST_WARP


@pytest.mark.parametrize(
    ("case", "most"), [("dense", 15), ("sparse", 15), ("kl", 15), ("graph", 30), ("points", 30)]
)
@pytest.mark.slow
def test_a_first_fit_compiles_few_modules(case, most):
    assert 3 < measured(case)["modules"] <= most


@pytest.mark.slow
def test_a_row_keeps_to_its_budget_at_every_rank():
    found = measured("rows")
    for name, most in ROW_BUDGETS.items():
        assert most / 1.25 <= found[name] <= most, name
    for k in set(SWEPT_RANKS) & {k - 1 for k in SWEPT_RANKS}:
        assert found[f"sweep, k = {k + 1}"] <= 2.5 * found[f"sweep, k = {k}"], k
