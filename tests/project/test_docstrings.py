"""Every public name describes each of its parameters, and has an example that runs."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import gpunmf
from benchmarks.launch import mpiexec
from tests.public_surface import own_methods

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (gpunmf, gpunmf.solvers, gpunmf.plot)
    for name in module.__all__
    if callable(getattr(module, name))
}


def described(function):
    """The names that head an entry with a description under it."""
    entries = re.findall(r"^(\w+(?:, \w+)*)(?: : .*)?\n {4}\S", inspect.getdoc(function), re.M)
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_described(name):
    thing = PUBLIC[name]
    methods = dict(own_methods(thing)) if inspect.isclass(thing) else {}
    lacking = {
        label: set(inspect.signature(function).parameters) - {"self"} - described(function)
        for label, function in {name: thing, **methods}.items()
    }
    assert {label: names for label, names in lacking.items() if names} == {}


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    if name == "gpunmf.Sharded":  # MPI cannot be started in the tests' own process
        done = mpiexec(1, "-c", doctest.script_from_examples(PUBLIC[name].__doc__))
        assert (done.returncode, done.stderr) == (0, "")
    else:
        assert doctest.DocTestRunner().run(example).failed == 0
    plt.close("all")
    assert any(name.rpartition(".")[2] in step.source for step in example.examples)
