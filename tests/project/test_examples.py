"""The notebooks, the examples in the README and docs, and the benchmark's command all run."""

import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
import sklearn.decomposition
from nbclient import NotebookClient

import gpunmf
from benchmarks import data
from benchmarks.launch import ON_THIS_MACHINE, ROOT
from gpunmf._cli.main import main
from tests.cuda import host
from tests.problems import relative_error

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def _headless(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("GPUNMF_NOTEBOOK_SCALE", "0.02")
    for name, value in ON_THIS_MACHINE.items():
        monkeypatch.setenv(name, value)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
@pytest.mark.slow
def test_a_pages_examples_run(page, tmp_path, monkeypatch, capsys):
    """Its Python in one script, and then its console sessions."""
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(host.settings, "devices", 0)  # "auto" would take the slow, simulated GPU
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")))
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    commands = re.findall(r"^\$ (.*)", "".join(blocks(page, "console")), re.MULTILINE)
    if not any(command.endswith("example.py") for command in commands):
        runpy.run_path("example.py")
    for program, *arguments in map(shlex.split, commands):
        if program == "gpunmf":
            status, complaint = main(arguments), capsys.readouterr().err
        else:
            done = subprocess.run([program, *arguments], capture_output=True, text=True)
            status, complaint = done.returncode, done.stderr
        assert (status, complaint) == (0, ""), arguments
    plt.close("all")


def test_links_lead_somewhere_and_the_reference_is_whole():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    reference = (ROOT / "docs" / "reference.md").read_text()
    names = gpunmf.__all__ + gpunmf.solvers.__all__ + gpunmf.plot.__all__
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", reference)] == []


def assert_saved_with_outputs(notebook):
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [each for each in outputs if "ename" in each or each.get("name") == "stderr"]


@pytest.mark.slow
def test_each_notebook_runs_and_draws(tmp_path):
    """On generated data, and in one kernel, which forgets every name between them."""
    notebooks = {path.name: nbformat.read(path, 4) for path in (ROOT / "notebooks").glob("*.ipynb")}
    whole = nbformat.v4.new_notebook()
    for notebook in notebooks.values():
        whole.cells += [nbformat.v4.new_code_cell("%reset -f"), *notebook.cells]
        assert_saved_with_outputs(notebook)
    NotebookClient(whole, resources={"metadata": {"path": tmp_path}}).execute()
    assert len(notebooks) == 5
    for name, notebook in notebooks.items():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert any("image/png" in output.get("data", {}) for output in outputs), name


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.slow
def test_the_benchmark_runs_on_stand_ins_and_the_demo_on_digits(tmp_path):
    options = ["--cases", "samson", "--seeds", "1", "--out", tmp_path]
    clean = {name: value for name, value in os.environ.items() if name != "GPUNMF_DATA"}
    subprocess.run([sys.executable, "-m", "benchmarks", *options], cwd=ROOT, check=True, env=clean)
    (rows,) = json.loads((tmp_path / "equal_error.json").read_text())["tables"].values()
    X, (theirs, ours) = (
        data.load("samson", None),
        map(int, re.findall(r"\d+", rows[0]["iterations"])),
    )
    W, H = data.random_start(X, 3, 0)

    def error(library, **options):
        model = library.NMF(3, init="custom", **options)
        return relative_error(X, model.fit_transform(X, W=W.copy(), H=H.copy()), model.components_)

    target = 1.001 * error(sklearn.decomposition)  # the race is to the error that it names
    assert error(sklearn.decomposition, tol=0, max_iter=theirs) <= target
    assert error(gpunmf, tol=0, max_iter=ours) <= target < error(gpunmf, tol=0, max_iter=ours // 2)
    demo = subprocess.check_output([sys.executable, "-m", "benchmarks.demo"], cwd=ROOT, text=True)
    theirs, ours = map(float, re.findall(r"error (\S+)", demo))
    assert ours < 1.02 * theirs
