"""Warnings point at the caller, and parameters are checked without scikit-learn's private code."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import gpunmf
from benchmarks.launch import ROOT
from tests.problems import uniform

U = uniform()
NAMED = pd.DataFrame(U).add_prefix("gene")
WARNING_CALLS = {
    "fit": lambda: gpunmf.NMF(3, max_iter=1).fit(U),
    "fit_transform": lambda: gpunmf.NMF(3, max_iter=1).fit_transform(U),
    "pipeline": lambda: make_pipeline(gpunmf.NMF(3, max_iter=1), "passthrough").fit(U),
    "function": lambda: gpunmf.non_negative_factorization(U, U[:, :3], U[:3], update_H=False),
    "ignored start": lambda: gpunmf.MiniBatchNMF(1).partial_fit(U, H=U[:1]),
    "dead": lambda: gpunmf.NMF(3, alpha_W=1e6, l1_ratio=1).fit(U),
    "unobserved": lambda: gpunmf.NMF(1, missing_values=0).fit(U * (np.arange(20) > 0)),
    "asymmetric": lambda: gpunmf.SymNMF(affinity="adjacency").fit_predict(U[:20]),
    "stream": lambda: gpunmf.OnlineSymNMF().fit([U[:20]]),
    "rank": lambda: gpunmf.select_rank(U, [2], max_iter=1),
    "names lost": lambda: gpunmf.NMF(1).fit(NAMED).transform(U),
    "names gained": lambda: gpunmf.NMF(1).fit(U).transform(NAMED),
}


@pytest.mark.parametrize("name", WARNING_CALLS)
def test_a_warning_points_at_the_callers_line(name):
    with pytest.warns(Warning, match=".") as caught:
        WARNING_CALLS[name]()
    places = {(warning.filename, warning.lineno) for warning in caught}
    assert places == {(__file__, WARNING_CALLS[name].__code__.co_firstlineno)}


def sources_with(pattern):
    paths = (ROOT / "gpunmf").rglob("*.py")
    return [path.name for path in paths if re.search(pattern, path.read_text("utf-8"))]


def test_every_warning_goes_through_one_function():
    assert sources_with(r"warnings\.warn\(") == ["_warnings.py"]


def test_nothing_private_is_imported_from_scikit_learn():
    assert sources_with(r"(from|import) sklearn.*[. ]_\w") == []


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"n_components": 0}, "an integer of at least 1, 'auto' or None. Got 0"),
        ({"n_components": 2.0}, "an integer"),
        ({"tol": np.nan}, "a number of at least 0"),
        ({"l1_ratio": 1.5}, "from 0 to 1"),
        ({"beta_loss": np.inf}, "'itakura-saito' or a finite number"),
        ({"init": np.ones((2, 2))}, "'custom' or None"),
        ({"random_state": -1}, "a RandomState"),
        ({"missing_values": 1}, "np.nan, 0 or None"),
        ({"shuffle": "yes"}, "True or False"),
        ({"callback": 3}, "a callable"),
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", [ValueError, TypeError])
def test_a_bad_parameter_is_named_with_what_it_may_be(options, expected, kind):
    with pytest.raises(kind, match=f"The '{next(iter(options))}' parameter of NMF .*{expected}"):
        gpunmf.NMF(**options).fit(U)


def test_numpy_numbers_are_parameters_too():
    model = gpunmf.NMF(np.int8(2), tol=np.float32(0.1), shuffle=np.True_, random_state=np.uint32(1))
    assert model.fit(U).n_components_ == 2


def test_make_test_names_a_missing_compiler_and_installs_nothing(tmp_path):
    command = [shutil.which("make"), "-C", ROOT, "test"]
    done = subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode != 0
    assert done.stderr.startswith("The tests need g++. Install it")
