"""Choosing the genes, and counts as people hold them."""

import re
from pathlib import Path

import anndata
import numpy as np
import pytest

import gpunmf
from tests.problems import assert_close, planted_cells, table
from tests.programs.cells import COUNTS, annotated, usages_of

FIRST_TEN = [f"g{j}" for j in range(10)]


def with_symbols():
    adata = annotated()
    adata.var["symbol"] = [f"MT-{j}" if j < 10 else f"DNMT{j}" for j in range(99)] + [None]
    adata.var["mt"] = np.arange(100) < 10
    return adata


@pytest.mark.parametrize(
    "exclude",
    [FIRST_TEN, "mt", "MT-", "MT-*", "^MT-", re.compile(r"^g\d$"), ["g?"], np.arange(100) < 10],
)
def test_excluded_genes_are_neither_selected_nor_listed(tmp_path, exclude):
    usages_of(adata := with_symbols(), exclude=exclude, gene_symbols="symbol", n_genes=100)
    assert list(adata.var["nmf_selected"]) == list(~adata.var["mt"])
    assert all(re.fullmatch(r"DNMT\d+|g99", gene) for gene in adata.uns["nmf"]["top_genes"].flat)
    assert_close(adata.varm["nmf_spectra"].sum(axis=0), np.full(4, 1e6), 0.01)
    adata.write_h5ad(tmp_path / "x.h5ad")


def test_ones_own_genes_give_what_selecting_them_gives():
    expected = usages_of(adata := with_symbols())
    marks = adata.var["nmf_selected"].copy()
    for genes in (
        "nmf_selected",
        marks[::-1],
        marks,
        adata.var_names[marks][::-1],
        iter(adata.var_names[marks]),
    ):
        np.testing.assert_array_equal(usages_of(adata, genes=genes, n_genes=5), expected)
    with pytest.warns(UserWarning, match="1 of the 71 in genes match no gene, such as 'CD3D'"):
        usages_of(adata, genes=[*adata.var_names[marks], "CD3D"])
    with pytest.warns(UserWarning, match="in exclude match no gene.*gene_symbols"):
        usages_of(adata, exclude="^MT-")
    for options, cause in (
        ({"genes": ["CD3D"]}, "match no gene"),
        ({"genes": "symbol"}, "True or False"),
        ({"genes": [1, 2]}, "True or False"),
        ({"genes": "variable"}, "no column of var"),
        ({"genes": ["g1", "g2"]}, "too many"),
        ({"gene_symbols": "name"}, "no column of var"),
        ({"min_cells": -1}, "at least 0"),
    ):
        with pytest.raises(ValueError, match=cause):
            usages_of(adata, **options)


def test_genes_seen_in_few_cells_name_no_programme():
    X = np.hstack([COUNTS.toarray(), 40 * np.repeat(np.eye(120, 30), 2, axis=0)[:120]])
    usages_of(adata := annotated(X))
    rare = set(adata.var_names[100:])
    assert not adata.var["nmf_selected"][100:].any()
    assert rare.isdisjoint(adata.uns["nmf"]["top_genes"].flat)
    usages_of(adata, min_cells=2, n_genes=130)
    assert not rare.isdisjoint(adata.uns["nmf"]["top_genes"].flat)
    with pytest.warns(UserWarning, match="30 of the given genes are constant, or seen in fewer"):
        usages_of(adata, genes=adata.var_names)


def test_a_programme_of_one_cell_is_reported():
    X = planted_cells(300, 200)[0].toarray()
    X[0, 120:160] += 1000
    with pytest.warns(UserWarning, match="only a few cells: program_4 has 1"):
        usages_of(adata := annotated(X), 5, n_genes=150, max_iter=2000)
    assert adata.uns["nmf"]["n_cells"][4] == 1


def test_raw_keeps_its_totals_after_a_cut():
    adata = annotated()
    adata.raw = adata
    cut = adata[:, 89::-1].copy()
    cut.var["all"] = True
    found = usages_of(cut, layer="raw", genes="all")
    assert_close(found, usages_of(adata, genes=adata.var_names[:90]), 1e-6)
    assert_close(cut.varm["nmf_spectra"], adata.varm["nmf_spectra"][89::-1], 1e-6)
    assert_close(usages_of(cut, layer="raw", genes=np.ones(90, bool)), found, 1e-6)
    assert set(cut.uns["nmf"]["top_genes"].flat) <= set(cut.var_names)


def test_kl_usages_are_fitted_under_that_loss():
    found = usages_of(adata := annotated(), beta_loss="kullback-leibler", tol=1e-3)
    C, kept = COUNTS.toarray(), adata.var["nmf_selected"].to_numpy()
    deviations = (C / C.sum(axis=1, keepdims=True)).std(axis=0)[kept]
    X, H = C[:, kept] / deviations, adata.varm["nmf_spectra"][kept].T / deviations
    W = np.ones(found.shape)
    for _ in range(3000):
        W *= (X / (W @ H)) @ H.T / H.sum(axis=1)
    assert_close(found, W / W.sum(axis=1, keepdims=True), 1e-3)


def test_advice_names_the_layer_with_the_most_counts(run):
    adata = annotated(COUNTS.log1p())
    adata.layers["ambiguous"] = COUNTS.toarray() // 9
    adata.layers["umi"] = COUNTS
    with pytest.warns(UserWarning, match="Pass layer='umi'"):
        usages_of(adata.copy(), 3)
    adata.raw = adata
    adata.X = adata.X.toarray() - 1
    adata.write_h5ad("x.h5ad")
    for line in ("programs", "fit"):
        assert "--key umi" in run(f"{line} x.h5ad -k 3 -o out", 1)


def test_corrected_counts_are_told_from_normalised_ones():
    with pytest.warns(UserWarning, match="fine if they were .* corrected for ambient RNA"):
        usages_of(annotated(COUNTS * 0.9))
    with pytest.warns(UserWarning, match="has been normalised"):
        usages_of(annotated(COUNTS.toarray() * 1e4 / COUNTS.toarray().sum(axis=1)[:, None]))


def test_other_layers_are_not_read_unless_advice_is_needed(tmp_path, monkeypatch):
    adata = annotated()
    adata.layers["counts"] = COUNTS
    adata.X = None
    adata.write_h5ad(tmp_path / "x.h5ad")
    backed = anndata.read_h5ad(tmp_path / "x.h5ad", "r")
    monkeypatch.delattr("gpunmf._programs.layers.likeliest_counts")
    assert_close(usages_of(backed, layer="counts"), usages_of(annotated()), 1e-4)
    with pytest.raises(ValueError, match=r"no X\. Pass one of \['counts'\]"):
        gpunmf.gene_programs(backed, 2)


def test_the_command_chooses_genes_as_python_does(run):
    (adata := with_symbols()).write_h5ad("x.h5ad")
    Path("genes.txt").write_text("\ufeff" + "".join(f"g{j}\r\n" for j in range(90)))
    flags = "--gene-symbols symbol --genes genes.txt --exclude MT-*,g10 --min-cells 100"
    run(f"programs x.h5ad -k 4 --restarts 4 --no-figure -o out {flags}")
    options = {"genes": adata.var_names[:90], "exclude": ["MT-*", "g10"], "min_cells": 100}
    with pytest.warns(UserWarning, match="min_cells=100"):
        expected = usages_of(adata, gene_symbols="symbol", **options)
    assert_close(table("out/usages.csv"), expected, 1e-4)
    assert list(table("out/top_genes.csv").iloc[0]) == list(adata.uns["nmf"]["top_genes"][:, 0])
