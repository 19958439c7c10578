"""Tables as instruments and databases export them."""

import numpy as np
import pandas as pd
import pytest

NAN = np.nan
TABLE = "id,a,b,c\nx,1.5,2,3\ny,4,5.5,6\nz,7,8,9.5\n"
VALUES = [[1.5, 2, 3], [4, 5.5, 6], [7, 8, 9.5]]


@pytest.mark.parametrize(
    "stamp", ["0{}.05.2022", "2022.05.0{}", "0{}.05.22 13:00", "13.0{}.59", "{}.5.2022"]
)
def test_dotted_dates_and_times_name_the_rows(read, stamp):
    names = [stamp.format(day) for day in (1, 2, 3)]
    frame = pd.DataFrame(VALUES, pd.Index(names, name="Datum"), list("abc"))
    found = read(frame.to_csv(sep=";", decimal=","))
    assert (found.X.tolist(), found.row_names) == (VALUES, names)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (TABLE + "\nOperator,AB\nSlit width,2,nm\n", "notes under the table: all from line 6"),
        (TABLE + "\nLog\nlamp on at 10, off at 12, 3 scans, 2 s each, done\n", "notes under"),
        (TABLE + "End of the export\n", "no numbers: 'End of the export'"),
        (TABLE.replace("y,", "Second plate:,,,\ny,"), "no numbers: 'Second plate:'"),
        (TABLE.replace("x,", "unit,mg/l,-,%\nx,"), "'unit'"),
        (TABLE.replace("x,", ",-,-,-\nx,"), "as text: the row ''"),
    ],
)
def test_lines_that_are_not_rows_are_left_out_and_named(read, content, said):
    with pytest.warns(UserWarning, match=said):
        found = read(content)
    assert (found.X.tolist(), found.row_names) == (VALUES, list("xyz"))


def test_rows_after_a_gap_and_unmeasured_samples_are_data(read):
    found = read(TABLE + "\nv,1,2,3\nw,,,\n")
    np.testing.assert_array_equal(found.X, [*VALUES, [1, 2, 3], [NAN] * 3])


@pytest.mark.parametrize("delimiter", ",\t;")
def test_trimmed_rows_end_in_gaps(read, delimiter):
    with pytest.warns(UserWarning, match="2 row.s. are short.* line 2 has 2 cells"):
        found = read("id,a,b,c\nx,1\ny,4,5,6\nz,7,8\n".replace(",", delimiter))
    np.testing.assert_array_equal(found.X, [[1, NAN, NAN], [4, 5, 6], [7, 8, NAN]])


def test_replicate_numbers_join_the_header(read):
    with pytest.warns(UserWarning, match="numbers replicates"):
        found = read("gene,ill,ill,well,well\nrep,1,2,1,2\ng,5,9,3,4\nh,7,1,8,2\n")
    assert found.X.tolist() == [[5, 9, 3, 4], [7, 1, 8, 2]]
    assert found.column_names == ["ill 1", "ill 2", "well 1", "well 2"]


@pytest.mark.parametrize("samples", [["p", "q", "r"], [0.5, 1.5, 4]])
def test_spectra_in_long_form(read, samples):
    wide = pd.DataFrame(np.random.default_rng(0).random((3, 9)), samples, 400.5 + np.arange(9))
    content = wide.rename_axis(index="run", columns="nm").stack().rename("signal").to_csv()
    with pytest.warns(UserWarning, match="3 spectra of 9 points in long form"):
        found = read(content)
    np.testing.assert_array_equal(found.X, wide)
    assert found.column_names == list(map(str, wide.columns))


def test_a_tools_layout_needs_values_that_bear_it_out(read):
    rows = [[1, 500, 900, 4, 30], [2, 100, 150, 0, 12], [2, 700, 990, 9, 1]]
    frame = pd.DataFrame(rows, list("xyz"), ["chr", "start", "end", "s", "t"])
    with pytest.warns(UserWarning, match="places in a genome: the columns 'chr', 'start', 'end'"):
        assert read(frame.to_csv()).X.tolist() == [[4, 30], [0, 12], [9, 1]]
    assert read(frame.to_csv(), drop=[]).X.tolist() == rows
    frame[["start", "end"]] = [[9, 5], [3, 1], [8, 7]]
    assert read(frame.to_csv()).X.shape == (3, 5)


@pytest.mark.parametrize(
    "top",
    [
        "#node1\tnode2\tfusion\tcombined_score\n",
        "# exported today\n# node1\tnode2\tfusion\tcombined_score\n",
        "first\tsecond\tevidence\tevidence\nsource\ttarget\tfusion\tweight\n",
    ],
)
def test_headers_of_an_edge_list(read, top):
    with pytest.warns(UserWarning):
        found = read(top + "A\tB\t0\t0.5\nB\tC\t0\t0.25\nC\tA\t0\t0.75\n", "links.tsv")
    assert found.row_names == list("ABC")
    assert found.X.toarray().tolist() == [[0, 0.5, 0], [0, 0, 0.25], [0.75, 0, 0]]


@pytest.mark.parametrize("twin", ["Zoe\u0308", "zo\xeb"])
def test_a_node_spelt_in_two_ways_is_reported(read, twin):
    with pytest.warns(UserWarning, match="spelt in two ways"):
        assert read(f"source,target\nZo\xeb,Al\nAl,{twin}\n").X.shape == (3, 3)
