"""Edge lists, triplets and graph files."""

import networkx as nx
import numpy as np
import pytest

from gpunmf import read_matrix


@pytest.mark.parametrize(
    ("content", "name", "nodes", "weights"),
    [
        (
            "# FromNodeId\tToNodeId\r\n30\t4\r\n4\t99999999999999999999999\r\n30\t4\r\n",
            "g.txt",
            ["4", "30", "9" * 23],
            (1, 1),
        ),
        ("source,target,weight\nb,a,2\na,c,0.5\nb,a,1\n", "g.csv", ["a", "b", "c"], (3, 0.5)),
        ("1 0 2\n0 2 7\n", "g.edges", ["0", "1", "2"], (2, 7)),
    ],
)
def test_edge_lists(read, content, name, nodes, weights):
    graph = read(content, name)
    order = [graph.row_names.index(node) for node in nodes]
    assert graph.X.toarray()[np.ix_(order, order)].tolist() == [
        [0, 0, weights[1]],
        [weights[0], 0, 0],
        [0, 0, 0],
    ]
    assert graph.column_names == graph.row_names


def test_faulty_and_ambiguous_edge_lists(read):
    with pytest.raises(ValueError, match="line 2 has 1 cells"):
        read("0 1\n2\n", "g.edges")
    with pytest.raises(ValueError, match="weighted edges or a table"):
        read("1 0 2\n0 2 7\n", "g.txt")
    assert read("1 0 2\n0 2 7\n", "g.txt", format="table").X.shape == (2, 3)


def edges_of(graph):
    A = graph.X.tocoo()
    return {
        (graph.row_names[i], graph.column_names[j]): value
        for i, j, value in zip(A.row, A.col, A.data, strict=True)
    }


PATH = {("1", "2"): 1, ("2", "3"): 1}
WEIGHTED = {("1", "2"): 2, ("2", "3"): 0.5}


@pytest.mark.parametrize(
    ("content", "name", "expected"),
    [
        ("id_1,id_2\n1,2\n2,3\n", "g.csv", PATH),
        ("Friends in 2020\n\nnode1;node2\n1;2\n2;3\n", "g.csv", PATH),
        ("who whom\n1 2\n2 3\n", "g.edges", PATH),
        ("My small graph\n1 2\n# a remark\n2 3\n", "g.edges", PATH),
        (",source,target\n0,1,2\n1,2,3\n", "g.csv", PATH),
        ("from;to;strength\n1;2;2\n2;3;0,5\n", "g.csv", WEIGHTED),
        ("1 2 {'weight': 2}\n2 3 {'weight': 0.5, 'a': 1}\n", "g.edgelist", WEIGHTED),
        ("1 2 {}\n2 3 {}\n", "g.txt", PATH),
        ("gene1 gene2\nMYC MAX\nMAX MAD\n", "g.txt", {("MYC", "MAX"): 1, ("MAX", "MAD"): 1}),
        ("n1 n2\nn2 n3\n", "g.txt", {("n1", "n2"): 1, ("n2", "n3"): 1}),
        ("source,target\n7,NA\nNA,007\n", "g.csv", {("7", "NA"): 1, ("NA", "007"): 1}),
        ("7 8\n8 007\n", "g.edges", {("7", "8"): 1, ("8", "007"): 1}),
    ],
)
def test_headers_titles_and_names(read, content, name, expected):
    assert edges_of(read(content, name)) == expected


@pytest.mark.parametrize(
    ("content", "name", "said", "expected"),
    [
        (
            "Id,Source,Target,Type,Weight\n0,1,2,u,2\n1,2,3,u,.5\n",
            "g.csv",
            "'Id', 'Type'",
            WEIGHTED,
        ),
        ("source,target,time\n1,2,50\n2,3,60\n", "g.csv", "'time'", PATH),
        ("% sym weighted\n1 2 2 1082040961\n2 3 .5 1082040999\n", "g.txt", "column 3 is", WEIGHTED),
        ("1 2\n2 3\n", "g.txt", "format='table'", PATH),
    ],
)
def test_a_guess_is_said(read, content, name, said, expected):
    with pytest.warns(UserWarning) as caught:
        assert edges_of(read(content, name)) == expected
    assert any(said in str(warning.message) for warning in caught)


def test_times_and_doubtful_headers_have_an_option(read):
    timed = "1 2 1082040961\n2 3 1082155839\n"
    with pytest.warns(UserWarning, match="looks like times.*--drop 3"):
        read(timed, "g.edges")
    assert edges_of(read(timed, "g.edges", drop="3")) == PATH
    with pytest.warns(UserWarning, match="'bait', 'prey'.*header=True"):
        assert read("bait prey\nMYC MAX\n", "g.txt").X.shape == (4, 4)
    assert read("bait prey\nMYC MAX\n", "g.txt", header=True).X.shape == (2, 2)
    with pytest.raises(ValueError, match="weighted edges or a table"):
        read("3 0 0.5\n10 4 1.5\n7 7 2\n", "g.txt")


def test_triplets_are_rectangular(read):
    expected = {("1", "1"): 4, ("1", "20"): 3, ("2", "1"): 5, ("2", "7"): 1}
    lines = "".join(f"{user},{item},{value}\n" for (user, item), value in expected.items())
    with pytest.warns(UserWarning, match="row, column and value"):
        assert edges_of(read("userId,movieId,stars\n" + lines)) == expected
    found = read(lines, format="triplets")
    assert (edges_of(found), found.column_names) == (expected, ["1", "7", "20"])
    assert edges_of(read("% bip\n" + lines.replace(",", " "), "g.edges")) == expected
    with pytest.warns(UserWarning, match="1 lines repeat"):
        assert read(lines + "1,1,2\n", format="triplets").X[0, 0] == 6


@pytest.mark.parametrize("last", ["5", "05", "x", str(2**70)])
def test_a_list_of_many_blocks(read, monkeypatch, last):
    monkeypatch.setattr("gpunmf._io.body.BLOCK_CHARACTERS", 300)
    monkeypatch.setattr("gpunmf._io.body.BLOCK_LINES", 1)
    pairs = [*np.random.default_rng(0).integers(0, 90, (600, 2)).astype(str).tolist(), ["3", last]]
    content = "".join(f"{a}\t{b}\n" for a, b in pairs)
    assert edges_of(read(content, "g.edges")) == {tuple(pair): 1 for pair in pairs}
    with pytest.raises(ValueError, match="line 602 has 3 cells"):
        read(content + "1\t2\t3\n", "g.edges")


@pytest.mark.parametrize("suffix", ["gml", "graphml", "net"])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_graph_files(tmp_path, suffix, kind):
    graph = kind()
    graph.add_weighted_edges_from([("a b", "é", 2.0), ("é", "c", 0.5), ("c", "c", 3.0)])
    graph.add_node("alone")
    write = {"gml": nx.write_gml, "graphml": nx.write_graphml, "net": nx.write_pajek}[suffix]
    write(graph, path := tmp_path / f"g.{suffix}")
    found = read_matrix(path)
    assert found.row_names == list(graph)
    np.testing.assert_array_equal(found.X.toarray(), nx.to_numpy_array(graph))


def test_pajek_and_gml_as_other_programs_write_them(read):
    found = read('*Vertices 3\n2 "x"\n*Arcs\n1 2\n*Edges\n2 3 4\n', "g.net")
    assert edges_of(found) == {("1", "x"): 1, ("x", "3"): 4, ("3", "x"): 4}
    with pytest.raises(ValueError, match="Edgeslist"):
        read("*Vertices 3\n*Edgeslist\n1 2 3\n", "g.net")
    with pytest.raises(ValueError, match="declares"):
        read("*Vertices 99999999999\n*Edges\n1 2\n", "g.net")
    twice = "graph [ node [ id 1 ] node [ id 2 ]" + " edge [ source 1 target 2 ]" * 2 + " ]"
    assert edges_of(read(twice, "g.gml")) == {("1", "2"): 1, ("2", "1"): 1}


def test_a_gap_among_the_values_does_not_hide_the_header(read):
    with pytest.warns(UserWarning, match="row, column and value"):
        data = read("user,item,rating\nu1,i1,NA\nu1,i2,3.5\nu2,i1,1\n")
    np.testing.assert_array_equal(data.X.toarray(), [[np.nan, 3.5], [1, 0]])
