"""A sparse matrix whose own arrays are wrong is refused at every door, before SciPy trusts it."""

import anndata
import numpy as np
import pytest
import scipy.sparse as sp

import gpunmf
from tests.problems import uniform

X = np.round(9 * uniform(12, 12, 0.6))
FAR = 2_000_000_000


def setting(field, place, value):
    def damage(matrix):
        getattr(matrix, field)[place] = value

    return damage


def cutting(field):
    return lambda matrix: setattr(matrix, field, getattr(matrix, field)[:-2])


OF_COMPRESSED = [
    setting("indices", 5, FAR),
    setting("indices", 5, -1),
    setting("indptr", 3, 100_000),
    setting("indptr", slice(2, 4), [2**31 - 1, -5]),  # whose differences overflow
    setting("indptr", 0, -7),
    setting("indptr", -1, 100_000),
    *map(cutting, ("indptr", "indices", "data")),
]
DAMAGE = {
    "csr": OF_COMPRESSED,
    "csc": OF_COMPRESSED,
    "bsr": OF_COMPRESSED,
    "coo": [setting("row", 5, FAR), setting("col", 5, -FAR), cutting("data")],
    "dia": [cutting("offsets"), cutting("data")],
    "lil": [lambda matrix: matrix.rows[0].append(3), setting("rows", 0, [FAR]), cutting("rows")],
}


def damaged(form, dtype, damage):
    matrix = sp.csr_array(X.astype(dtype)).asformat(form)
    damage(matrix)
    return matrix


@pytest.mark.parametrize("dtype", [np.int32, np.float32])
@pytest.mark.parametrize("form", DAMAGE)
def test_each_format_and_each_kind_of_damage(form, dtype):
    gpunmf.NMF(2, tol=0, max_iter=1).fit(damaged(form, dtype, id))
    for damage in DAMAGE[form]:
        with pytest.raises(ValueError, match=r"X is a damaged sparse matrix.*Build it again"):
            gpunmf.NMF(2).fit(damaged(form, dtype, damage))


def annotated(matrix):
    return anndata.AnnData(matrix, layers={"counts": matrix})


def fitted():
    return gpunmf.NMF(12, tol=0, max_iter=1).fit(X)


DOORS = {
    "transform": lambda bad: fitted().transform(bad),
    "inverse_transform": lambda bad: fitted().inverse_transform(bad),
    "mask": lambda bad: gpunmf.NMF(2).fit(X, mask=bad),
    "weights": lambda bad: gpunmf.NMF(2).fit(X, weights=bad),
    "known": lambda bad: gpunmf.NMF().fit(X, known=bad),
    "graph": lambda bad: gpunmf.NMF(2, alpha_graph=1).fit(X, graph=bad),
    "W": lambda bad: gpunmf.NMF(init="custom").fit(X, W=bad, H=X),
    "H": lambda bad: gpunmf.non_negative_factorization(X, H=bad, update_H=False),
    "partial_fit": lambda bad: gpunmf.MiniBatchNMF(2).partial_fit(bad),
    "ConsensusNMF": lambda bad: gpunmf.ConsensusNMF(2).fit(bad),
    "select_rank": lambda bad: gpunmf.select_rank(bad, [1, 2]),
    "SymNMF": lambda bad: gpunmf.SymNMF(2, affinity="adjacency").fit(bad),
    "its init": lambda bad: gpunmf.SymNMF(12, init=bad).fit(X),
    "OnlineSymNMF": lambda bad: gpunmf.OnlineSymNMF(2).partial_fit(bad),
    "match_components": lambda bad: gpunmf.match_components(X, bad),
    "a view": lambda bad: gpunmf.NMF(2).fit(annotated(bad)[[1, 2, 5]]),
    "gene_programs": lambda bad: gpunmf.gene_programs(annotated(bad), 2),
    "a view's layer": lambda bad: gpunmf.gene_programs(annotated(bad)[[1, 2]], 2, layer="counts"),
}


@pytest.mark.parametrize("door", DOORS)
def test_each_argument_that_takes_a_matrix(door):
    with pytest.raises(ValueError, match="damaged sparse matrix"):
        DOORS[door](damaged("csc", np.int32, OF_COMPRESSED[0]))


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_on_a_gpu(cupy, form):
    from cupyx.scipy import sparse

    matrix = getattr(sparse, f"{form}_matrix")(sp.csr_matrix(X).asformat(form))
    DAMAGE[form][0](matrix)
    with pytest.raises(ValueError, match="damaged sparse matrix"):
        gpunmf.NMF(2).fit(matrix)
