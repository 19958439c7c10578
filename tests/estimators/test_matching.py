"""`match_components`, and the names of a catalogue's components and features."""

import itertools

import anndata
import numpy as np
import pandas as pd
import pytest

import gpunmf
from benchmarks.generators import cohort, tumours
from tests.problems import assert_close, planted_cells, table, uniform

TYPES = list(itertools.product(["C>A", "C>G", "C>T", "T>A", "T>C", "T>G"], "ACGT", "ACGT"))
BRACKETED = [f"{left}[{change}]{right}" for change, left, right in TYPES]
SPACED = [f"{change} {left}{change[0]}{right}" for change, left, right in TYPES]
CATALOGUE = pd.DataFrame(cohort(1, 8, 0)[1], [f"SBS{j}" for j in range(1, 9)], BRACKETED)
COUNTS = pd.DataFrame(tumours(CATALOGUE.to_numpy(), 40, 5000)[0], columns=SPACED)
SHUFFLED = CATALOGUE.sort_index(axis=1)


def test_the_pairs_have_the_largest_sum_of_cosines():
    A, B = uniform(4, 6), uniform(5, 6, seed=2)
    cosines = np.array([[a @ b / np.linalg.norm(a) / np.linalg.norm(b) for b in B] for a in A])
    best = max(itertools.permutations(range(5), 4), key=lambda to: cosines[range(4), to].sum())
    pairs = gpunmf.match_components(1e-200 * A, 1e200 * B)
    assert pairs[["a", "b"]].to_numpy().tolist() == [list(pair) for pair in enumerate(best)]
    assert_close(pairs["cosine"], cosines[range(4), best])
    assert set(gpunmf.match_components(B, A)["a"]) == set(best)


@pytest.mark.parametrize("catalogue", [SHUFFLED, SHUFFLED.T], ids=["rows", "columns"])
def test_a_catalogue_names_learnt_components(catalogue):
    model = gpunmf.NMF(8, beta_loss=1, random_state=0).fit(COUNTS)
    pairs = gpunmf.match_components(model, catalogue)
    assert sorted(pairs["b"]) == list(CATALOGUE.index)
    assert pairs["cosine"].min() > 0.9
    assert gpunmf.match_components(catalogue, model).set_index("b")["a"].to_dict() == dict(
        zip(pairs["a"], pairs["b"], strict=True)
    )


def test_programmes_against_their_planted_profiles():
    counts, programs, _ = planted_cells()
    adata = anndata.AnnData(counts)
    gpunmf.gene_programs(adata, 4, n_init=5, key_added="mine")
    planted = pd.DataFrame(programs, list("abcd"), adata.var_names).iloc[:, :0:-1]
    with pytest.warns(UserWarning, match="the 299 features that A and B share, of A's 300"):
        assert gpunmf.match_components(adata, planted)["cosine"].min() > 0.9


def test_a_component_that_is_zero_has_a_cosine_of_zero():
    assert gpunmf.match_components([[0, 0], [1, 2]], [[2, 4], [1, 0]])["cosine"].round(
        9
    ).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (uniform(3, 5), "A has 96 features and B 5"),
        (CATALOGUE.add_prefix("x"), "no feature in common"),
        (CATALOGUE * np.nan, "B contains NaN"),
        (gpunmf.NMF(2), "no components_"),
        (anndata.AnnData(uniform()), "Run gene_programs"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_matched(other, cause):
    with pytest.raises(ValueError, match=cause):
        gpunmf.match_components(CATALOGUE, other)


@pytest.mark.parametrize("kind", [gpunmf.NMF, gpunmf.ConsensusNMF])
def test_known_components_keep_their_names(tmp_path, kind):
    model = kind(3, n_init=3, tol=0.01, random_state=0).set_output(transform="pandas")
    names = ["SBS1", "SBS2", f"{kind.__name__.lower()}2"]
    assert list(model.fit_transform(COUNTS, known=SHUFFLED[:2])) == names
    assert_close(model.components_[:2], CATALOGUE[:2])
    model.save(tmp_path / "model.npz")
    loaded = gpunmf.load(tmp_path / "model.npz")
    assert list(loaded.transform(COUNTS.set_axis(BRACKETED, axis=1))) == names
    assert list(gpunmf.match_components(loaded, CATALOGUE)["a"]) == ["SBS1", "SBS2", 2]
    titles = [ax.get_title() for ax in gpunmf.plot.top_features(loaded).axes]
    assert titles == ["SBS1", "SBS2", "component 2"]
    assert "SBS1" not in model.fit(COUNTS).get_feature_names_out()


def test_features_that_X_lacks_are_left_out_with_a_note():
    with pytest.warns(UserWarning, match=r"X lacks 6 of the 96 .* such as 'A\[C>A\]A'"):
        W = gpunmf.NMF().fit_transform(COUNTS.iloc[:, 6:], known=SHUFFLED)
    plain = gpunmf.NMF().fit_transform(COUNTS.to_numpy()[:, 6:], known=CATALOGUE.to_numpy()[:, 6:])
    assert_close(W, plain)
    with pytest.raises(ValueError, match="known lacks 1 of X's features, such as 'other'"):
        gpunmf.NMF().fit(COUNTS.iloc[:, 6:].assign(other=1), known=SHUFFLED)


def test_the_commands(run):
    COUNTS.add_prefix("tumour", axis=0).to_csv("tumours.csv")
    SHUFFLED.T.to_csv("catalogue.csv")
    for flags, options in (
        ("--loss kullback-leibler --prune", {"beta_loss": 1, "prune": True}),
        ("--sum-to-one --prune 3", {"sum_to_one": True, "prune": 3}),
    ):
        run(f"fit tumours.csv --known catalogue.csv {flags} -o refit --force --no-figure")
        run("transform refit/model.npz tumours.csv -o again --force")
        for folder in ("refit", "again"):
            W = table(f"{folder}/W.csv")
            assert list(W) == list(CATALOGUE.index)
            assert_close(W, gpunmf.NMF(**options).fit_transform(COUNTS, known=CATALOGUE), 1e-6)

    fit = "fit tumours.csv -k 9 --loss kullback-leibler --tol 0.01 --no-figure --force -o learnt"
    for other in ("catalogue.csv", "refit/model.npz"):
        assert "(like SBS1, cosine" in run(f"{fit} --compare {other}")
        assert sorted(table("learnt/components.csv")["match"].dropna()) == list(CATALOGUE.index)
    assert "no feature in common" in run(f"{fit} --compare data.csv", 1)
    assert "-k, or all of them with --known" in run("fit tumours.csv -o none", 1)
    assert "does not take --prune" in run(f"{fit} --consensus --prune", 1)
