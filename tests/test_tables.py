"""Tables and edge lists as people save them: the right values, or the cause named."""

import gzip

import numpy as np
import pytest

from gpunmf import read_matrix

CLEAN = "gene,a,b,c\nzéta,1.5,2,0\nbeta,4,1250.25,6\ngamma,7,8,9\n"
VALUES = [[1.5, 2, 0], [4, 1250.25, 6], [7, 8, 9]]
ROWS, COLUMNS = ["zéta", "beta", "gamma"], ["a", "b", "c"]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
GZIPPED = gzip.compress(CLEAN.encode(), mtime=0)  # a test's name must be the same in every worker


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_matrix(tmp_path / name, **options)

    return write_and_read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        GZIPPED,
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n", "\n,,,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", "   ", " , ")),
        EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        EUROPEAN.replace("1250", "1.250"),
        EUROPEAN.replace("1250", "1 250"),
        EUROPEAN.replace("1250", "1\xa0250"),
        EUROPEAN.replace("1250", "1\u202f250"),
        CLEAN.replace("1250.25", '"1,250.25"'),
        "sep=;\n" + EUROPEAN,
        *(
            title + CLEAN
            for title in (
                "Counts\n",
                "Counts, 2024\n\n",
                "Counts,,,\n",
                "# made by a tool\n# version 2\n",
                "#",
            )
        ),
        CLEAN.removeprefix("gene,"),
        CLEAN.removeprefix("gene"),
        CLEAN.removeprefix("gene,").replace(",", " "),
        CLEAN.rstrip(),
        "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.splitlines()),
    ],
)
def test_ways_of_saving_one_table(read, content):
    table = read(content)
    assert (table.X.tolist(), table.row_names, table.column_names) == (VALUES, ROWS, COLUMNS)


@pytest.mark.parametrize(
    ("content", "values", "rows", "columns"),
    [
        ("1.5,2\n3,4\n", [[1.5, 2], [3, 4]], None, None),
        ("1,2,3\n4,5,6\n7,8,9\n", [[1, 2, 3], [4, 5, 6], [7, 8, 9]], None, None),
        ("1,5;2\n3;4,25\n", [[1.5, 2], [3, 4.25]], None, None),
        ("a,b\n1.5,2\n3,4\n", [[1.5, 2], [3, 4]], None, ["a", "b"]),
        ("g1,1,2\ng2,3,4\n", [[1, 2], [3, 4]], ["g1", "g2"], None),
        (",0,1\n0,5,6\n1,7,8\n", [[5, 6], [7, 8]], ["0", "1"], ["0", "1"]),
        ("id,a,b\n007,1,2\n3,3,4\n", [[1, 2], [3, 4]], ["007", "3"], ["a", "b"]),
        ('"a","b"\n"10",1,2\n"20",3,4\n', [[1, 2], [3, 4]], ["10", "20"], ["a", "b"]),
        ("sample,400,410\nx,1,2\ny,3,4\n", [[1, 2], [3, 4]], ["x", "y"], ["400", "410"]),
        ("gene,a,b\nNA,1,\nnull,NA,4\n", [[1, np.nan], [np.nan, 4]], ["NA", "null"], ["a", "b"]),
        ("a\n1\n2.5\n", [[1], [2.5]], None, ["a"]),
    ],
)
def test_layouts(read, content, values, rows, columns):
    table = read(content)
    np.testing.assert_array_equal(table.X, values)
    assert (table.row_names, table.column_names) == (rows, columns)


@pytest.mark.parametrize(
    ("content", "cause", "cure", "first_row"),
    [
        (
            CLEAN.encode("cp1252"),
            "line 2 is not utf-8.*encoding",
            {"encoding": "cp1252"},
            VALUES[0],
        ),
        ("a;b\n1,234;2\n5;6\n", "line 2 has '1,234'.*decimal", {"decimal": ","}, [1.234, 2]),
        ("a;b\n1.234;2\n5;6\n", "line 2 has '1.234'.*decimal", {"decimal": ","}, [1234, 2]),
        ("lab,101,205\nx,1,2\ny,3,4\n", "line 1.*header", {"header": True}, [1, 2]),
        ("0,1,2\n5,1,3\n2,8,1\n", "line 1.*header", {"header": True}, [5, 1, 3]),
        (
            "n,a,b\n7157,0.5,2\n672,3,4\n1956,1,1\n",
            "row names or data.*row_names",
            {"row_names": True},
            [0.5, 2],
        ),
        ("a,b\n1,2\n3x,4\n5,6\n", "line 3 has '3x'.*row_names", {"row_names": True}, [2]),
    ],
)
def test_an_ambiguous_table_asks(read, content, cause, cure, first_row):
    with pytest.raises(ValueError, match=cause):
        read(content)
    assert read(content, **cure).X[0].tolist() == first_row


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace(",6", ""), "line 3 has 3 cells"),
        (CLEAN.replace(",6", ",6,7"), "line 3 has 5 cells"),
        (CLEAN.replace(",8", ",8%"), "line 4 has '8%'"),
        (CLEAN.replace(",8", ",1_0"), "line 4 has '1_0'"),
        (EUROPEAN.replace(";8", ";8.5"), "line 4 has '8.5'"),
        (CLEAN.replace("beta", '"beta'), "line 3"),
        ("", "empty"),
        ("a,b\n", "no rows"),
        (b"PK\x03\x04\x00\x01junk", "not text"),
        (GZIPPED[:-12], "damaged"),
    ],
)
def test_a_faulty_table_names_the_line(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_a_row_of_totals_is_left_out_with_a_warning(read):
    with pytest.warns(UserWarning, match="line 5 holds the columns' totals"):
        assert read(CLEAN + "Total,12.5,1260.25,15\n").X.tolist() == VALUES
    assert read(CLEAN + "total,1,2,3\n").X.shape == (4, 3)


def test_gct(read):
    old = "#1.2\t\t\n2\t3\t\nName\tDescription\ta\tb\tc\ng1\tfirst one\t1\t2\t3\ng2\t\t4\t5\t6\n"
    new = "#1.3\n2\t3\t0\t1\nid\ta\tb\tc\nkind\tx\ty\tz\ng1\t1\t2\t3\ng2\t4\t5\t6\n"
    for content in (old, new):
        table = read(content, "x.gct")
        assert (table.X.tolist(), table.row_names, table.column_names) == (
            [[1, 4], [2, 5], [3, 6]],
            COLUMNS,
            ["g1", "g2"],
        )
    with pytest.raises(ValueError, match="declares 999999999999 rows and has 2"):
        read(old.replace("\n2", "\n999999999999"), "x.gct")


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
