"""Every cell of the manual's tables of options works, or raises and names what does.

The cells of `Sharded` data are in `tests/mpi_cases.py`.
"""

import pytest

from tests.pairing_cells import check, check_nmf, run_tool
from tests.pairing_tables import OPTIONS, PAGE, PAIRS, TOOLS, current_page, with_nmf, with_tool
from tests.problems import NMF_SOLVERS


def test_the_manual_shows_the_codes_tables():
    assert PAGE.read_text() == current_page(), "Run python -m tests.pairing_tables"


@pytest.mark.parametrize("pair", [pair for pair in PAIRS if "sharded" not in pair], ids="-".join)
def test_two_options(tmp_path, pair):
    check_nmf(with_nmf(*pair), pair, tmp_path)


@pytest.mark.parametrize("solver", NMF_SOLVERS)
@pytest.mark.parametrize("name", [name for name in OPTIONS if name != "sharded"])
def test_an_option_with_a_solver(tmp_path, name, solver):
    check_nmf(with_nmf(name, solver=solver), [name], tmp_path, solver)


@pytest.mark.parametrize(
    ("name", "tool"),
    [(n, t) for n in OPTIONS for t in TOOLS if (n, t) != ("shuffle", "`MiniBatchNMF`")],
)
def test_an_option_with_a_tool(tmp_path, name, tool):
    check(with_tool(name, tool), lambda: run_tool(name, tool, tmp_path))
