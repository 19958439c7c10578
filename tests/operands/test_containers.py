"""Frames, AnnData and graphs; names that are aligned; and arguments of the wrong type."""

import anndata
import networkx
import numpy as np
import pandas as pd
import polars
import pytest
import scipy.sparse as sp

import gpunmf
from gpunmf import solvers
from tests.problems import assert_close, embed, factorize, start, uniform

X, NAMES = uniform(14, 6), list("abcdef")


@pytest.mark.parametrize(
    "given",
    [
        polars.DataFrame(X, schema=NAMES),
        anndata.AnnData(X, var=pd.DataFrame(index=NAMES)),
        anndata.AnnData(sp.csr_matrix(X), var=pd.DataFrame(index=NAMES)),
    ],
    ids=["polars", "anndata", "sparse anndata"],
)
def test_a_container_gives_its_matrix_and_names(given):
    W, _, model = factorize(given)
    assert_close(W, factorize(X)[0])
    assert model.feature_names_in_.tolist() == NAMES
    assert model.transform(given).shape == W.shape


def test_a_graph_gives_its_weights_in_the_order_of_its_nodes():
    graph = networkx.relabel_nodes(networkx.karate_club_graph(), lambda node: f"n{33 - node}")
    weights = np.zeros((34, 34))
    for a, b, weight in networkx.karate_club_graph().edges(data="weight"):
        weights[a, b] = weights[b, a] = weight
    found, expected = (embed(M, affinity="adjacency") for M in (graph, sp.csr_array(weights)))
    assert_close(found.embedding_, expected.embedding_)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"a": [1, 2]}, "a dict, not a matrix. Pass an array"),
        ("counts.csv", "a str, not a matrix.*read_matrix"),
        (None, "NoneType"),
        ({1, 2}, "a set"),
        ((row for row in X), "a generator"),
        (polars.DataFrame(X).lazy(), r"a LazyFrame.*\.collect\(\)"),
        (polars.DataFrame({"a": [1.0], "b": ["x"]}), "Column 'b' of X holds String"),
    ],
)
def test_anything_else_is_refused_by_name(given, cause):
    with pytest.raises(ValueError, match=cause):
        factorize(given)


@pytest.mark.parametrize("seed", range(3))
def test_factors_given_as_frames_are_aligned_by_name(seed):
    rng, (W, H) = np.random.default_rng(seed), start(X, 3)
    rows, columns = rng.permutation(14), rng.permutation(6)
    frame = pd.DataFrame(X, [f"r{i}" for i in range(14)], NAMES)
    named = {
        "W": pd.DataFrame(W, frame.index).iloc[rows],
        "H": pd.DataFrame(H, columns=NAMES).iloc[:, columns],
    }
    expected = factorize(X, fit={"W": W, "H": H}, init="custom")[1]
    assert_close(factorize(frame, fit=named, init="custom")[1], expected)
    fixed = gpunmf.non_negative_factorization(frame, H=named["H"], update_H=False)[0]
    assert_close(fixed, gpunmf.non_negative_factorization(X, H=H, update_H=False)[0])
    with pytest.raises(ValueError, match="H lacks 1 of X's, such as 'a'"):
        gpunmf.non_negative_factorization(
            frame, H=named["H"].rename(columns={"a": "z"}), update_H=False
        )


@pytest.mark.parametrize(
    "wrong",
    [
        {"update_H": [False, True]},
        {"update_H": "no"},
        {"update_H": None},
        {"shuffle": "False"},
        {"max_iter": 2.5},
        {"tol": "0.1"},
        {"n_components": [2]},
        {"beta_loss": None},
        {"device": 0},
    ],
    ids=str,
)
def test_an_argument_of_the_wrong_type_is_refused(wrong):
    with pytest.raises(TypeError, match=next(iter(wrong))):
        gpunmf.non_negative_factorization(X, **{"n_components": 2} | wrong)


@pytest.mark.parametrize("wrong", [{"extrapolate": [1]}, {"max_sweeps": True}, {"sweep_tol": "1"}])
def test_a_solver_option_of_the_wrong_type_is_refused(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        solvers.HALS(**wrong)
