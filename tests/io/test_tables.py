"""Tables as people save them: the right values, or the cause named."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

CLEAN = "gene,a,b,c\nzéta,1.5,2,0\nbeta,4,1250.25,6\ngamma,7,8,9\n"
VALUES = [[1.5, 2, 0], [4, 1250.25, 6], [7, 8, 9]]
ROWS, COLUMNS = ["zéta", "beta", "gamma"], ["a", "b", "c"]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
GZIPPED = gzip.compress(CLEAN.encode(), mtime=0)  # a test's name must be the same in every worker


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
        (
            "cell,dna,virus\n1,0,2\n0,3,0\n0,1,1\n",
            [[1, 0, 2], [0, 3, 0], [0, 1, 1]],
            None,
            ["cell", "dna", "virus"],
        ),
        ("shop,31,5\n11,4,0\n7,0,3\n", [[4, 0], [0, 3]], ["11", "7"], ["31", "5"]),
        (",a,b\nx,True,False\ny,,TRUE\n", [[1, 0], [np.nan, 1]], ["x", "y"], ["a", "b"]),
        (
            "p,5,,,\nq,1.5,2,3,4\nr,4,3,5,1\n",
            [[5, *[np.nan] * 3], [1.5, 2, 3, 4], [4, 3, 5, 1]],
            ["p", "q", "r"],
            None,
        ),
        ("user,visits\nann,20\nbob,31\n", [[20], [31]], ["ann", "bob"], ["visits"]),
        (
            "fish,length,age\nann,20,4\nbob,31,3\n",
            [[20, 4], [31, 3]],
            ["ann", "bob"],
            ["length", "age"],
        ),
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
        ("a;b\n1,234;2\n5;6\n", "line 2 has '1,234'.*decimal", {"decimal": ","}, [1.234, 2]),
        ("a;b\n1.234;2\n5;6\n", "line 2 has '1.234'.*decimal", {"decimal": ","}, [1234, 2]),
        (
            "0.5,<LOD,3.5\n2.5,1,1\n1,2,3\n",
            "line 1 has '<LOD'.*header",
            {"header": True},
            [2.5, 1, 1],
        ),
        (
            "n.d.,0.5,3.5\n2.5,1,1\n1,2,3\n",
            "line 1 has 'n.d.'.*header",
            {"header": True},
            [2.5, 1, 1],
        ),
        ("0,5,10,15,20\n.5,1,3,2,1\n1,2,1,4,1\n", "header", {"header": True}, [0.5, 1, 3, 2, 1]),
        ("lab,101,205\nx,1,2\ny,3,4\n", "line 1.*header", {"header": True}, [1, 2]),
        ("0,1,2\n5,1,3\n2,8,1\n", "line 1.*header", {"header": True}, [5, 1, 3]),
        (
            "n,a,b\n7157,0.5,2\n672,3,4\n1956,1,1\n",
            "row names or data.*row_names",
            {"row_names": True},
            [0.5, 2],
        ),
        ("a,b\n1,2\n3x,4\n5,6\n", "row 2 has '3x'.*row_names", {"row_names": True}, [2]),
    ],
)
def test_an_ambiguous_table_asks(read, content, cause, cure, first_row):
    with pytest.raises(ValueError, match=cause):
        read(content)
    assert read(content, **cure).X[0].tolist() == first_row


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace(",6", "").replace(",", " "), "line 3 has 3 cells"),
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
    with pytest.warns(UserWarning, match="totals: the row 'Total'"):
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


def test_gct_with_stray_quotes_and_unknown_values(read):
    content = '#1.3\n2\t2\t1\t0\nid\tnote\ta\tb\ng\t"5" prime\t1\t-666\nh\t"open\t3\t#VALUE!\n'
    with pytest.warns(UserWarning, match="-666"):
        np.testing.assert_array_equal(read(content, "x.gct").X, [[1, 3], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("zéta", "cp1252"),
        ("Белок теплового шока", "cp1251"),
        ("熱ショックたんぱく質の遺伝子", "cp932"),
    ],
)
def test_text_that_is_not_unicode_is_read_with_a_warning(read, name, page):
    content = CLEAN.replace("zéta", name).encode(page)
    with pytest.warns(UserWarning, match=f"read as {page}.*encoding"):
        table = read(content)
    assert (table.X.tolist(), table.row_names[0]) == (VALUES, name)
    assert read(content, encoding=page).row_names[0] == name
    with pytest.raises(ValueError, match="not ascii text"):
        read(content, encoding="ascii")


COUNTS = "{}s,t{}\n{}4,30{}\n{}0,12{}\n{}9,1{}\n"


def between(before, after=("",) * 4):
    return COUNTS.format(*(part for pair in zip(before, after, strict=True) for part in pair))


NAMED = between(["gene,", "x,", "y,", "z,"])


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (
            "# Program:featureCounts\n"
            + between(
                [
                    "Geneid,Chr,Start,End,Strand,Length,",
                    "x,1;1,1186;1261,1222;1272,+;+,1735,",
                    "y,2,17369,17436,-,68,",
                    "z,X,29554,31097,+,1021,",
                ]
            ),
            "'Chr' 'Start' 'End' 'Strand' 'Length'",
        ),
        (
            between(
                ["Name,Length,EffectiveLength,", "x,900,750.5,", "y,1500,1350,", "z,210,61.2,"]
            ),
            "'Length' 'EffectiveLength'",
        ),
        (between(["Hugo_Symbol,Entrez_Gene_Id,", "x,7157,", "y,,", "z,672,"]), "'Entrez_Gene_Id'"),
        (between(["id,", "x,", "y,", "z,"], [",kind", ",p", ",q", ",p"]), "'kind'"),
        (
            between(["id,", "x,", "y,", "z,"], [",All", ",34", ",12", ",10"]) + "All,13,43,56\n",
            "'All'",
        ),
        (between(["id,Summe,", "x,34,", "y,12,", "z,10,"]), "'Summe'"),
        (NAMED.replace("z,", "East Total,4,42\nz,") + "Grand Total,13,43\n", "'East Total' 'Grand"),
        (NAMED + "__no_feature,5000,4000\n", "'__no_feature'"),
        (NAMED.replace("x,", "group,sick,well\nx,"), "'group'"),
        (
            '!Series_title\t"a"\n' * 80 + NAMED.replace(",", "\t") + "!series_matrix_table_end\n",
            "'!'",
        ),
    ],
)
def test_what_is_not_data_is_left_out_and_named(read, content, said):
    with pytest.warns(UserWarning) as caught:
        table = read(content)
    assert (table.X.tolist(), table.row_names, table.column_names) == (
        [[4, 30], [0, 12], [9, 1]],
        ["x", "y", "z"],
        ["s", "t"],
    )
    text = " ".join(str(warning.message) for warning in caught)
    assert [name for name in re.findall("'[^']+", said) if name.strip("' ") not in text] == []


def test_axes_keys_of_two_columns_and_unlabelled_totals(read):
    with pytest.warns(UserWarning, match="'nm' runs in even steps"):
        assert read("nm,a\n400.5,3\n401,1\n401.5,2\n").row_names == ["400.5", "401", "401.5"]
    with pytest.warns(UserWarning, match="'Type' and 'Context'|text"):
        table = read("Type,Context,a,b\nC>A,ACA,1,2\nC>A,ACC,3,1\nC>G,ACA,0,4\nC>G,ACC,2,2\n")
    assert table.row_names[1] == "C>A ACC"
    frame = pd.DataFrame(np.random.default_rng(0).random((6, 4)), columns=list("abcd"))
    with pytest.warns(UserWarning, match="totals: the column 'yhteensä'"):
        table = read(frame.assign(yhteensä=frame.sum(axis=1)).to_csv())
    np.testing.assert_array_equal(table.X, frame)


def test_drop_settles_the_rest(read):
    table = read(CLEAN.replace(",8", ",<LOD") + "note,a,1,2\n", drop=["b", "note"])
    assert (table.X.tolist(), table.column_names) == ([[1.5, 0], [4, 6], [7, 9]], ["a", "c"])
    assert read(CLEAN + "Total,12.5,1260.25,15\n", drop=[]).X.shape == (4, 3)
    assert read("1.5,2,7\n3,4,1\n", drop="2").X.tolist() == [[1.5, 7], [3, 1]]
    with pytest.raises(ValueError, match="no row or column 'd'"):
        read(CLEAN, drop="d")


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "quoting": 2}])
def test_a_table_of_many_blocks(read, monkeypatch, style, gaps):
    monkeypatch.setattr("gpunmf._io.body.BLOCK_CHARACTERS", 500)
    monkeypatch.setattr("gpunmf._io.body.BLOCK_LINES", 7)
    monkeypatch.setattr("gpunmf._io.text.TOP_ROWS", 10)
    frame = pd.DataFrame(np.random.default_rng(0).random((120, 5)) * 90, columns=list("abcde"))
    frame[:60] = frame[:60].round()  # which show no decimal mark
    frame = frame.mask(gaps & (frame > 70)).add_prefix("row\n", axis=0)
    content = frame.to_csv(float_format=None if style.get("quoting") else "%.17g", **style)
    table = read(content)
    np.testing.assert_array_equal(table.X, frame)
    assert table.row_names == list(frame.index)
    lines = content.splitlines()
    lines[200] = lines[200].rpartition(style.get("sep", ","))[0]
    with pytest.warns(UserWarning, match="line 200 has 5 cells"):
        np.testing.assert_array_equal(read("\n".join(lines)).X[99], [*frame.iloc[99, :4], np.nan])
