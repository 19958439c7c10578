"""Numbers that may not be data are kept and named, and each cure that is offered works."""

import ast
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets

from gpunmf import read_matrix

N = 30
SAMPLES = [f"s{i}" for i in range(N)]
CURE = re.compile(r"pass (\w+)=(.+?) \((--.+?)\)\.$")


def measurements(columns="abcdefg"):
    columns = list(columns)
    values = np.random.default_rng(len(columns)).uniform(1, 9, (N, len(columns))).round(3)
    return pd.DataFrame(values, SAMPLES, columns)


def with_first(frame, **columns):
    return pd.concat([pd.DataFrame(columns, frame.index), frame], axis=1)


RNG = np.random.default_rng(1)
PLAIN = measurements()
SPECTRA = measurements(map(str, range(900, 1000, 10)))
WIDE = measurements(map(str, range(400, 700, 10)))
COUNTS = pd.DataFrame(RNG.poisson(1, (N, 7)), SAMPLES, PLAIN.columns)
ODD = {
    "worded among bands": (with_first(SPECTRA, sugar=PLAIN.a), SPECTRA),
    "a comma in its name": (SPECTRA.assign(**{'fat, "free"': PLAIN.a}), SPECTRA),
    "like a flag": (SPECTRA.assign(**{"-log p": PLAIN.a}), SPECTRA),
    "many before bands": (with_first(WIDE, **measurements("ABCDEFGHIJ")), WIDE),
    "constant": (PLAIN.assign(run=4), PLAIN),
    "counter": (PLAIN.assign(k=range(3, N + 3)), PLAIN),
    "classes": (PLAIN.assign(group=RNG.integers(3, size=N)), PLAIN),
    "huge": (PLAIN.assign(area=RNG.uniform(1e4, 9e4, N)), PLAIN),
    "small in front": (with_first(1e5 * PLAIN + 0.5, p=SPECTRA["900"]), 1e5 * PLAIN + 0.5),
    "lengths": (with_first(COUNTS, Length=RNG.integers(500, 3000, N)), COUNTS),
    "a row of lengths": (with_first(COUNTS, Length=RNG.integers(500, 3000, N)).T, COUNTS.T),
    "a code": (PLAIN.mask(PLAIN > 8, -999), PLAIN.mask(PLAIN > 8)),
    "two codes": (
        PLAIN.mask(PLAIN > 8, -999).mask(PLAIN < 2, -888),
        PLAIN.mask((PLAIN > 8) | (PLAIN < 2)),
    ),
    "a large code": (PLAIN.mask(PLAIN > 8, 9999), PLAIN.mask(PLAIN > 8)),
}


def check(found, frame):
    np.testing.assert_allclose(found.X, frame.astype(float), rtol=1e-15)
    assert (found.row_names, found.column_names) == (list(frame.index), list(frame.columns))


def save(frame, path):
    {".csv": frame.to_csv, ".xlsx": frame.to_excel, ".parquet": frame.to_parquet}[path.suffix](path)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
@pytest.mark.parametrize("case", ODD)
def test_an_odd_line_is_kept_and_its_cure_gives_the_data(run, tmp_path, case, suffix):
    frame, data = ODD[case]
    save(frame, path := tmp_path / f"odd{suffix}")
    with pytest.warns(UserWarning) as caught:
        check(read_matrix(path), frame)
    [(option, value, flag)] = [CURE.search(str(each.message)).groups() for each in caught]
    check(read_matrix(path, **{option: ast.literal_eval(value)}), data)

    shown = run(["inspect", path.name, *shlex.split(flag)])
    assert f"{data.shape[0]} x {data.shape[1]}" in shown
    assert f"Gaps: {data.isna().sum().sum()} " in shown
    assert "Looks odd: nothing" in shown


CLEAN = {
    "measurements": PLAIN,
    "spectra": SPECTRA,
    "counts": COUNTS,
    "sizes": measurements(["length", "width", "height", "mass"]) * [20, 9, 6, 100],
    "words": COUNTS.set_axis(["from", "to", "the", "and", "of", "is", "id"], axis=1),
    "more words": COUNTS.set_axis(
        ["start", "end", "time", "total", "year", "source", "target"], axis=1
    ),
    "gases": measurements(["no", "no2", "o3", "pm10", "so2"]),
    "presence": (COUNTS > 0).astype(int),
    "noise about 0": PLAIN - 3,
    "iris": datasets.load_iris(as_frame=True).data,
    "digits": datasets.load_digits(as_frame=True).data,
}


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("case", CLEAN)
def test_a_clean_table_is_read_whole_with_no_warning(read, case, named):
    frame = CLEAN[case]
    numbers_alone = frame is SPECTRA and not named
    found = read(frame.to_csv(index=named), header=numbers_alone or None)
    np.testing.assert_array_equal(found.X, frame)
    assert found.column_names == list(frame)


def test_random_tables_seldom_look_odd(read):
    rng = np.random.default_rng(0)
    warned = 0
    for _ in range(100):
        n, m = rng.integers(6, 60), rng.integers(4, 30)
        means = rng.gamma(2, 1, (n, 3)) @ rng.gamma(1, 1, (3, m))
        values = rng.poisson(means * rng.choice([0.1, 1, 50])) if rng.random() < 0.5 else means
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = read(pd.DataFrame(values).add_prefix("f").add_prefix("s", axis=0).to_csv())
        np.testing.assert_array_equal(found.X, values)
        warned += bool(caught)
    assert warned <= 1


@pytest.mark.parametrize(
    ("columns", "kept"),
    [
        ("910:930", ["910", "920", "930"]),
        ("905:925", ["910", "920"]),
        ("980:", ["980", "990"]),
        (["990", "900"], ["900", "990"]),
        ("91*", ["910"]),
        (re.compile("9[89]0"), ["980", "990"]),
    ],
)
def test_columns_by_names_range_or_pattern(read, columns, kept):
    check(read(with_first(SPECTRA, sugar=PLAIN.a).to_csv(), columns=columns), SPECTRA[kept])


def test_options_that_match_nothing_name_what_is_there(read):
    with pytest.raises(ValueError, match="no column 'x', only '1', 'a'"):
        read(PLAIN.to_csv(), columns="x")
    with pytest.raises(ValueError, match="no column 'x' to name the rows"):
        read(PLAIN.to_csv(), row_names="x")


def test_columns_and_codes_of_an_array(tmp_path):
    np.save(path := tmp_path / "x.npy", [[1, -9, 3], [4, 5, -9]])
    found = read_matrix(path, columns="2:3", missing=-9)
    np.testing.assert_array_equal(found.X, [[np.nan, 3], [5, np.nan]])


def test_worded_codes(read):
    content = "id,a,b\nx,<LOD,2.5\ny,3.5,b.d.\nz,1,-9\n"
    found = read(content, missing=["<LOD", "b.d.", -9])
    np.testing.assert_array_equal(found.X, [[np.nan, 2.5], [3.5, np.nan], [1, np.nan]])


def test_names_from_any_column(read):
    content = PLAIN.assign(name=SAMPLES).to_csv(index=False)
    check(read(content), PLAIN)
    numbered = PLAIN.assign(well=range(N)).to_csv(index=False)
    check(read(numbered, row_names="well"), PLAIN.set_axis(list(map(str, range(N)))))


def test_inspect_shows_the_matrix_and_what_was_left_out(run):
    frame = PLAIN.mask(PLAIN > 8.9).mask(PLAIN < 1.1, 0).assign(site="north", run=4)
    frame.to_csv("site.csv")
    shown = run("inspect site.csv")
    numbers = frame.drop(columns="site")
    assert "table with a header and with row names, 30 x 8" in shown
    assert re.search(r"s1 +" + " +".join(f"{value:.5g}" for value in frame.iloc[1, :5]), shown)
    assert f"from 0 to {numbers.max().max():.6g}" in shown
    assert f"Zeros: {(numbers == 0).sum().sum()} " in shown
    assert f"Gaps: {numbers.isna().sum().sum()} " in shown
    left_out, odd = shown.split("Left out:")[1].split("Looks odd:")
    assert "'site'" in left_out
    assert "'run' (constant)" in odd
