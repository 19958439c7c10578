"""A short seeded run of each target with no fuzzer, and the inputs with which it found faults."""

import contextlib
import gzip
import random

import pandas as pd
import pyarrow.parquet
import pytest

import gpunmf
from benchmarks.measure import peak_bytes
from tests.fuzzing import targets

PIECES = [
    b"",
    b"\n",
    b",",
    b"\t",
    b" ",
    b'"',
    b"#",
    b"-",
    b"1e999",
    b"\xb2",
    b"\xc2\xb2",
    b"\0",
    b"x",
]
MARKET = b"%%MatrixMarket matrix coordinate real general\n2 3 1\n"
FOUND = [
    (".net", b"1 2"),
    (".edges", b"% bip\n1 2 2.5\n\x1c 2 1\n2 1 4\n"),
    (".hdr", b"ENVI\nsamples=1\nlines=1\nbands=1\ndata type=1\ndata ignore value=x\n"),
    (".txt", b"a b {'': 2// {}"),
    (".txt", b"a b {'weight': [1]}"),
    (".csv", "sep=é\naé1\nbé2".encode()),
    (".mtx", MARKET + b"1 1 4\1\0 1\n"),
    (".mtx", MARKET + b"1 1 4 x"),
]


@pytest.mark.parametrize(("suffix", "content"), FOUND)
def test_files_with_which_the_fuzzer_found_faults(suffix, content):
    for option in range(len(targets.OPTIONS)):
        first = option * len(targets.SUFFIXES) + targets.SUFFIXES.index(suffix)
        assert targets.read_file(bytes([first]) + content) in ("read", "refused")


def test_spoilt_files_are_read_or_refused():
    rng = random.Random(0)
    endings = []
    for seed in 25 * list(targets.file_seeds()):
        place = rng.randrange(1, len(seed))
        spoilt = seed[:place] + rng.choice(PIECES) + seed[place + rng.choice([0, 1, 9, 999]) :]
        endings.append(targets.read_file(spoilt))
    assert min(map(endings.count, ("read", "refused"))) > len(endings) / 10


def test_spoilt_models_work_or_are_refused():
    rng = random.Random(0)
    seeds = list(targets.model_seeds())
    assert {targets.load_model(seed) for seed in seeds} == {"read"}
    endings = [targets.load_model(targets.mutated_header(seed, rng)) for seed in 30 * seeds]
    assert min(map(endings.count, ("read", "refused"))) > len(endings) / 20


@pytest.mark.parametrize("name", ["a.gml.gz", "a.graphml.gz", "a.net.gz", "a.parquet"])
def test_a_small_file_that_holds_much_is_refused_before_it_is_unpacked(tmp_path, monkeypatch, name):
    path = tmp_path / name
    if name.endswith(".gz"):
        path.write_bytes(gzip.compress(b" " * 60_000_000, 1))
    else:
        long = pd.Categorical.from_codes([0] * 20_000, ["x" * 50_000])
        table = pyarrow.Table.from_pandas(pd.DataFrame({"name": long, "value": 1.0}))
        pyarrow.parquet.write_table(table, path, store_schema=False)
    monkeypatch.setattr("gpunmf._io.common.free_memory", lambda: 100_000_000)
    with pytest.raises(ValueError, match="would take"):
        gpunmf.read_matrix(path)

    def read():
        with contextlib.suppress(ValueError):
            gpunmf.read_matrix(path)

    assert peak_bytes(read) < 20_000_000
