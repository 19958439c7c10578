"""The page says what is so, holds nothing that runs, and stays small."""

import re

import anndata
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.exceptions import NotFittedError

import gpunmf
from tests.problems import FRAME, table, uniform
from tests.report.pages import Page

HOSTILE = [
    "<script>alert(1)</script>",
    '"><img src=x onerror=alert(1)>',
    "</td></table><iframe src=//a.invalid>",
    "{{ 7 * 7 }}{% raw %}",
    "</title><link rel=stylesheet href=a.css>",
    r"$\nonsense{$ &amp; <!--",
]
PASSIVE = {
    *("html", "head", "meta", "title", "style", "body", "main", "section", "div", "details"),
    *("summary", "figure", "figcaption", "img", "h1", "h2", "h3", "p", "ul", "li", "dl", "dt"),
    *("dd", "table", "tr", "th", "td", "a", "bdi", "span", "code"),
}


@pytest.fixture
def page_of(tmp_path):
    def write_and_open(result, X=None, **fit_arguments):
        gpunmf.report(result, tmp_path / "page.html", X, **fit_arguments)
        return Page(tmp_path / "page.html")

    return write_and_open


def assert_inert(page):
    assert {tag for tag, _ in page.tags} <= PASSIVE
    attributes = [pair for _, each in page.tags for pair in each.items()]
    assert not [name for name, _ in attributes if name.startswith("on") or name == "style"]
    links = [value for name, value in attributes if name in ("src", "href", "srcset")]
    assert all(link.startswith(("#", "data:image/png;base64,")) for link in links)
    assert "url(" not in page.style
    assert "@import" not in page.style


@pytest.mark.slow
def test_hostile_names_stay_text_and_nothing_is_fetched(run):
    names = pd.Index(HOSTILE)
    pd.DataFrame(uniform(6, 6), names, names).to_csv("<b>data.csv")
    pd.DataFrame(uniform(2, 6, seed=1), names[:2], names).to_csv("known.csv")
    pd.DataFrame({"source": names, "target": np.roll(names, 1)}).to_csv("edges.csv", index=False)
    run("fit <b>data.csv -k 3 --known known.csv --compare known.csv --max-iter 1 -o fit")
    run("cluster edges.csv -k 2 -o cluster")
    for folder in ("fit", "cluster"):
        page = Page(f"{folder}/report.html")
        assert_inert(page)
        assert page.pictures
        assert [name for name in HOSTILE if name not in page.text] == []


def test_components_come_largest_first_with_their_own_features_and_samples(page_of):
    H = np.kron(np.eye(3), [3, 2, 1])
    W = np.kron(np.eye(3), np.arange(1.0, 5)[:, None]) * [1, 6, 3]
    X = pd.DataFrame(W @ H).add_prefix("gene").add_prefix("cell", axis=0)
    known = pd.DataFrame(H, ["small", "large", "middle"], X.columns)
    page = page_of(gpunmf.NMF().fit(X, known=known), X, known=known)
    assert page.column(0, "Name") == ["large", "middle", "small"]
    assert page.numbers(0, "Share") == [60, 30, 10]
    assert page.column(0, "Most specific features")[0] == "gene3, gene4, gene5"
    assert "cell7 (100%), cell6 (100%), cell5 (100%), cell4 (100%)" in page.text
    assert_inert(page)


def spoilt():
    X = FRAME.copy()
    X.loc[X.index[7]] = X.iloc[7, ::-1].to_numpy() + 1
    return X


WEIGHTS = uniform(20, 8, seed=3) + 0.1
KINDS = {
    "dense": (spoilt(), {}, {}, 1),
    "sparse": (sp.csr_array(spoilt().where(WEIGHTS > 0.3, 0)), {}, {}, 1),
    "weights": (spoilt(), {}, {"weights": WEIGHTS}, WEIGHTS),
    "column weights": (spoilt(), {}, {"weights": WEIGHTS[:1]}, WEIGHTS[:1]),
    "mask": (spoilt(), {}, {"mask": WEIGHTS > 0.2}, WEIGHTS > 0.2),
    "gaps": (spoilt().where(WEIGHTS > 0.2), {"missing_values": np.nan}, {}, WEIGHTS > 0.2),
    "sparse gaps": (
        sp.csr_array(spoilt().where(WEIGHTS > 0.2, 0)),
        {"missing_values": 0},
        {},
        WEIGHTS > 0.2,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_worst_fitted_are_those_of_the_residuals(page_of, monkeypatch, kind):
    monkeypatch.setattr("gpunmf._findings.misfit.DENSE_ENTRIES", 24)
    monkeypatch.setattr("gpunmf._operands.on_disk.BLOCK_ENTRIES", 64)
    monkeypatch.setattr("gpunmf._report.function.pictures_of", lambda _: {})
    X, options, given, weights = KINDS[kind]
    model = gpunmf.NMF(2, random_state=0, max_iter=2000, **options)
    W = model.fit_transform(X, **given)
    values = np.nan_to_num(X.toarray() if sp.issparse(X) else X.to_numpy())
    squares = weights * (values - W @ model.components_) ** 2
    page = page_of(model, X, **given)
    for place, word, axis in ((1, "Sample", 1), (2, "Feature", 0)):
        miss = squares.sum(axis)
        worst = np.argsort(-miss)[:5]
        names = worst if sp.issparse(X) else X.axes[1 - axis][worst]
        assert page.column(place, word)[:5] == list(map(str, names))
        shares = page.numbers(place, "Share of the error")[:5]
        assert shares == pytest.approx(100 * miss[worst] / miss.sum(), abs=0.06)
        relative = np.sqrt(miss / (weights * values**2).sum(axis))[worst]
        assert page.numbers(place, "Relative error")[:5] == pytest.approx(relative, rel=0.01)


@pytest.mark.parametrize(
    "model",
    [
        gpunmf.ConsensusNMF(2, n_init=4, random_state=0),
        gpunmf.MiniBatchNMF(2, tol=0.1, random_state=0),
        gpunmf.NMF(2, beta_loss="kullback-leibler", random_state=0).set_output(transform="pandas"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_estimator_and_a_saved_one_without_data(page_of, tmp_path, model):
    model.fit(FRAME).save(tmp_path / "model.npz")
    shares = sorted(100 * model.component_share_, reverse=True)
    for page in (page_of(model, FRAME), page_of(gpunmf.load(tmp_path / "model.npz"))):
        assert page.numbers(0, "Share") == pytest.approx(shares, abs=0.2)
        assert ("Stability" in page.tables[0][0]) == hasattr(model, "stability_")
    assert "no samples are shown" in page.text


@pytest.mark.gpu
def test_a_model_and_data_on_a_gpu(page_of):
    import cupy

    X = cupy.asarray(FRAME.to_numpy())
    page = page_of(gpunmf.NMF(2, random_state=0).fit(X), X)
    on_host = page_of(gpunmf.NMF(2, random_state=0).fit(X.get()), X.get())
    assert page.numbers(0, "Share") == pytest.approx(on_host.numbers(0, "Share"), abs=0.2)


def test_clusters_have_sizes_members_and_networkx_modularity(page_of):
    graph = nx.les_miserables_graph()
    graph.add_edge("Valjean", "Valjean", weight=9)
    graph.add_node("Nobody")
    model = gpunmf.SymNMF(4, random_state=0).fit(graph)
    groups = pd.Series(list(graph)).groupby(model.labels_).agg(set)
    page = page_of(model, graph)
    assert f"Modularity{nx.community.modularity(graph, groups):.3f}" in page.text
    assert page.numbers(0, "Size") == sorted(groups.drop(-1).map(len), reverse=True)
    for label, members in zip(
        page.numbers(0, "Label"), page.column(0, "Most central members"), strict=True
    ):
        assert set(members.split(" and ")[0].split(", ")) <= groups[label]
    assert "1 is in no cluster" in page.text


@pytest.mark.slow
def test_programmes_new_cells_and_ranks(page_of):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(1, 20, (2, 60))[(np.arange(120) < 40) * 1] + 1)
    counts[17] = rng.permutation(counts[17])
    adata = anndata.AnnData(counts)
    adata.obs_names = [f"cell{i}" for i in range(120)]
    new = adata.copy()
    gpunmf.gene_programs(adata, 2, n_init=5)
    gpunmf.project_programs(new, adata)
    for result in (adata, new):
        page = page_of(result)
        assert page.numbers(0, "Share") == pytest.approx(100 * adata.obsm["X_nmf"].mean(0), abs=0.1)
        top = ", ".join(adata.uns["nmf"]["top_genes"][0][:5])
        assert page.column(0, "Most specific genes")[0] == top
        assert page.column(1, "Cell")[0] == "cell17"
    adata.X = np.log1p(adata.X)
    assert "no longer holds raw counts" in page_of(adata).text

    ranks = gpunmf.select_rank(counts, [1, 2, 3], random_state=0)
    assert page_of(ranks).numbers(0, "Held out error") == pytest.approx(ranks.scores, rel=1e-3)


@pytest.mark.slow
def test_a_million_samples_make_a_small_page(page_of, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.random((10**6, 3), np.float32) @ rng.random((3, 6), np.float32)
    page = page_of(gpunmf.NMF(3, tol=0, max_iter=3).fit(X[:1000]), X)
    assert "1,000,000 samples" in page.text
    assert (tmp_path / "page.html").stat().st_size < 400_000


def test_the_command_reports_matches_and_every_warning(run):
    run("fit data.csv -k 2 -o first --no-figure")
    FRAME.assign(site="north").to_csv("data.csv")
    said = run("fit data.csv -k 2 -o out --compare first/model.npz --max-iter 3 --no-figure")
    page = Page("out/report.html")
    warnings = [line.split("warning: ")[1] for line in said.splitlines() if "warning: " in line]
    assert len(warnings) == 2
    assert all(warning in page.text for warning in warnings)
    assert "did not converge" in page.text
    rows = table("out/components.csv").sort_values("share", ascending=False)
    assert page.column(0, "Best match") == [
        f"{r.match} ({r.cosine:.2f})" for r in rows.itertuples()
    ]
    assert page.pictures == []


def test_wrong_arguments_name_the_cure_and_write_nothing(tmp_path):
    model = gpunmf.NMF(2).fit(FRAME)
    path = tmp_path / "page.html"
    for result, X, given, error, cause in [
        (FRAME, None, {}, TypeError, "Pass a fitted gpunmf model"),
        (gpunmf.NMF(2), None, {}, NotFittedError, "not fitted"),
        (model, FRAME, {"weight": 1}, TypeError, "takes no weight,"),
        (model, None, {"weights": WEIGHTS}, ValueError, "Pass X too"),
        (model, FRAME.iloc[:, :3], {}, ValueError, "feature"),
        (model, gpunmf.Sharded(FRAME, object()), {}, ValueError, "whole X on one rank"),
    ]:
        with pytest.raises(error, match=cause):
            gpunmf.report(result, path, X, **given)
    assert list(tmp_path.iterdir()) == []


DATA = FRAME.to_numpy()
AWKWARD = {
    "zero": np.zeros((6, 4)),
    "one sample": DATA[:1],
    "one feature": DATA[:, :1],
    "constant": np.ones((70, 40)),
    "empty lines": np.pad(DATA, 2),
    "huge": 1e200 * DATA,
    "tiny": 1e-200 * DATA,
    "large float32": (1e30 * DATA).astype(np.float32),
    "booleans": sp.coo_array(DATA.mean() < DATA),
    "repeated names": pd.DataFrame(DATA, ["a"] * 20, [1.5] * 8),
    "names in levels": FRAME.set_axis(pd.MultiIndex.from_product([range(4), list("abcde")])),
    "unprintable names": pd.DataFrame(DATA, pd.Index(["\udc80\0\u202e"] * 20, object)),
}


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_awkward_data_give_a_page_of_true_numbers(page_of, kind):
    X = AWKWARD[kind]
    model = gpunmf.NMF(2, random_state=0)
    W = model.fit_transform(X)
    page = page_of(model, X)
    assert not re.search(r"\b(nan|inf)\b", page.text)
    values = np.array(X.toarray() if sp.issparse(X) else X, float)
    unit = values.max() or 1
    size = np.linalg.norm(values / unit) or 1
    error = np.linalg.norm((values - W.astype(float) @ model.components_) / unit) / size
    shown = re.search(r"Relative error(\S+)", page.text)[1]
    assert float(shown) == pytest.approx(error, rel=0.01, abs=1e-6)
    plt.switch_backend("agg")
    gpunmf.plot.summary(model, X).canvas.draw()
    plt.close()
