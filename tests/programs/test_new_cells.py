"""`project_programs`, and what else takes an AnnData's programmes."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.optimize import nnls

import gpunmf
from benchmarks.batches import planted
from gpunmf import _archive
from tests.problems import assert_close, table
from tests.programs.cells import COUNTS, annotated, usages_of


@pytest.fixture(scope="module")
def reference():
    adata = annotated()
    adata.var["symbol"] = [f"S{j}" for j in range(100)]
    usages_of(adata, gene_symbols="symbol")
    return adata


def projected(query, reference, **options):
    gpunmf.project_programs(query, reference, **options)
    return query.obsm["X_nmf"]


@pytest.mark.parametrize("options", [{}, {"beta_loss": 1, "tol": 1e-3}, {"batch_key": "batch"}])
def test_one_type_with_its_genes_shuffled_gets_its_usages_back(tmp_path, options):
    adata = planted(150, 100, batches=3, types=3, gain=0.2)
    usages = usages_of(adata, 3, **options)
    adata.write_h5ad(tmp_path / "x.h5ad")
    saved = anndata.read_h5ad(tmp_path / "x.h5ad", "r")
    cells = (adata.obs["label"] == 1).to_numpy()
    query = adata[cells, np.random.default_rng(0).permutation(100)].copy()
    assert abs(projected(query, saved) - usages[cells]).max() < 1e-4
    assert query.uns["nmf"]["missing_share"] == 0
    query.write_h5ad(tmp_path / "query.h5ad")
    assert abs(projected(saved, query) - usages).max() < 1e-4


def test_the_gpu_projects_under_the_kl_loss(machine):
    expected = usages_of(adata := annotated(), beta_loss=1, tol=1e-3)
    assert_close(projected(annotated(COUNTS[:20]), adata, device="cuda"), expected[:20], 1e-3)
    assert machine.launches("newton")


def test_lacking_genes_are_reported_and_left_out(reference):
    query = annotated()[:, 10:].copy()
    kept = reference.var["nmf_selected"].to_numpy() & (np.arange(100) >= 10)
    with pytest.warns(UserWarning, match=f"lacks {70 - kept.sum()} of the reference's 70 genes"):
        found = projected(query, reference)
    assert query.uns["nmf"]["missing_share"] == pytest.approx(1 - kept.sum() / 70)
    C = COUNTS.toarray()
    deviations = (C / C.sum(axis=1, keepdims=True)).std(axis=0)[kept]
    basis = reference.varm["nmf_spectra"][kept] / deviations[:, None]
    expected = np.array([nnls(basis, cell)[0] for cell in C[:, kept] / deviations])
    assert_close(found, expected / expected.sum(axis=1, keepdims=True), 1e-4)
    with pytest.raises(ValueError, match="leaves too few"):
        projected(annotated()[:, :15].copy(), reference)


def test_genes_are_matched_by_either_name(reference):
    query = annotated()
    query.var_names = reference.var["symbol"].tolist()
    assert_close(projected(query, reference), reference.obsm["X_nmf"], 1e-6)
    query.var["id"] = reference.var_names
    query.var_names = [f"other{j}" for j in range(100)]
    with pytest.raises(ValueError, match="as gene_symbols"):
        projected(query, reference)
    assert_close(projected(query, reference, gene_symbols="id"), reference.obsm["X_nmf"], 1e-6)


@pytest.mark.filterwarnings("ignore:.*(not unique|are repeated)")
def test_a_repeated_name_is_matched_only_in_the_same_order():
    adata = annotated()
    adata.var_names = ["g1", *adata.var_names[1:]]
    usages = usages_of(adata, n_genes=100)
    assert_close(projected(adata.copy(), adata), usages, 1e-6)
    with pytest.warns(UserWarning, match="lacks 2 .* more than once"):
        projected(adata[:, ::-1].copy(), adata)


def test_new_batches_get_no_offset_and_say_so():
    adata = planted(150, 100, batches=3, types=3)
    usages = usages_of(adata, 3, batch_key="batch")
    query = adata.copy()
    query.obs["lane"] = ["new"] * 50 + list(query.obs["batch"][50:])
    with pytest.warns(UserWarning, match=r"50 cell\(s\) are in none of the reference's batches"):
        found = projected(query, adata, batch_key="lane")
    assert_close(found[50:], usages[50:], 1e-6)
    del query.obs["batch"]
    with pytest.warns(UserWarning, match=r"150 cell\(s\)"):
        assert_close(projected(query, adata)[:50], found[:50], 1e-6)


def test_results_of_other_programmes_do_not_stay(reference):
    usages_of(query := annotated(), 3)
    projected(query, reference)
    assert (list(query.varm), "stability" in query.uns["nmf"]) == ([], False)


def test_what_is_no_reference_is_refused(reference, tmp_path):
    earlier = reference.copy()
    del earlier.uns["nmf"]["reference"]
    damaged = reference.copy()
    damaged.uns["nmf"]["reference"]["deviations"] = np.ones(3)
    _archive.write(tmp_path / "bad.npz", "programs", {"genes": 3})
    for source, cause in (
        (annotated(), "no programmes"),
        (earlier, "Run gene_programs on it again"),
        (damaged, "damaged"),
        (tmp_path / "bad.npz", "damaged"),
        (tmp_path, "reference.npz does not exist"),
        (COUNTS, "Pass an AnnData"),
    ):
        with pytest.raises((ValueError, TypeError, FileNotFoundError), match=cause):
            projected(annotated(), source)
    with pytest.raises(ValueError, match="has been scaled"):
        projected(annotated(COUNTS.toarray() - 1.0), reference)


def test_the_commands_folder_is_a_reference(run):
    annotated().write_h5ad("x.h5ad")
    run("programs --genes 70 x.h5ad -k 4 --restarts 4 --no-figure -o out")
    expected = table("out/usages.csv")
    assert_close(projected(annotated(), "out"), expected, 1e-6)
    annotated().to_df().iloc[:9, ::-1].to_csv("new.csv")
    assert "lacks 0 of the reference's 70 genes" in run("transform out new.csv -o new")
    assert_close(table("new/usages.csv"), expected[:9], 1e-6)


def test_plots_and_matching_take_the_anndata(reference):
    projected(query := annotated(), reference)
    for adata in (reference, query):
        panels = Figure().subplots(1, 4)
        gpunmf.plot.top_features(adata, n=3, ax=panels)
        best = reference.var["symbol"].iloc[reference.varm["nmf_scores"].argmax(axis=0)]
        assert [panel.get_yticklabels()[-1].get_text() for panel in panels] == list(best)
        assert [panel.get_title() for panel in panels] == list(adata.uns["nmf"]["names"])
    gpunmf.plot.rank_curve(reference, ax=(ax := Figure().subplots()))
    assert list(ax.lines[0].get_ydata()) == list(reference.uns["nmf"]["ranks"]["stability"])
    with pytest.raises(TypeError, match="AnnData"):
        gpunmf.plot.components(reference)
    spectra = reference.varm["nmf_spectra"].T[::-1]
    catalogue = pd.DataFrame(spectra, list("abcd"), reference.var["symbol"])
    pairs = gpunmf.match_components(reference, catalogue)
    assert (list(pairs["a"]), list(pairs["b"])) == (list(query.uns["nmf"]["names"]), list("dcba"))


def test_a_saved_reference_keeps_opening():
    folder = Path(__file__).parents[1] / "formats" / "v3" / "programs"
    query = planted(150, 100, batches=3, types=3)[:8].copy()
    assert_close(projected(query, folder), table(folder / "usages.csv"), 1e-5)
