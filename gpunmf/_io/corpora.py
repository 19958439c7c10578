"""Documents as lists of words and counts: svmlight, LDA-C and UCI's bag of words."""

import array
import warnings
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_svmlight_file

from gpunmf._backends.types import HostArray
from gpunmf._io.common import (
    Matrix,
    Reading,
    as_csr,
    open_bytes,
    require_room_to_parse,
    require_shape,
)
from gpunmf._io.text import open_text

DOCUMENTS_AND_WORDS = ("the documents", "the words")


def _vocabulary(reading: Reading, least: int, most: float) -> list[str] | None:
    """From a file beside the counts, with a word on each line."""
    path = reading.path
    name = path.name.removesuffix(".gz")
    stem = Path(name).stem
    names = [f"{name}.vocab", f"{stem}.vocab", f"{stem}.tokens", name.replace("docword", "vocab")]
    files = (path.with_name(each) for each in (*names, "vocab.txt") if each != name)
    if (file := next(filter(Path.is_file, files), None)) is None:
        return None
    require_room_to_parse(file)
    with open_text(reading, file) as lines:
        words = lines.read().rstrip("\n").split("\n")
    if least <= len(words) <= most:
        return words
    reading.notes.append(
        f"{file.name} has {len(words)} words for {least} columns, and is not used."
    )
    return None


def read_svmlight(reading: Reading) -> Matrix:
    """scikit-learn's rule: indices count from 1, unless there is a 0."""
    require_room_to_parse(reading.path)
    with open_bytes(reading.path) as file:
        X, _ = load_svmlight_file(file, multilabel=True)
    reading.left_out.append("as the format's labels: the first number of each line.")
    return Matrix(as_csr(X), _kind="svmlight file", _sides=("the lines", "the features"))


def read_ldac(reading: Reading) -> Matrix:
    """Each line has its number of distinct words, and then word:count for each, from 0."""
    require_room_to_parse(reading.path)
    words, counts, ends = array.array("q"), array.array("d"), [0]
    with open_text(reading, reading.path) as file:
        for place, line in enumerate(file, 1):
            if not (cells := line.replace(":", " ").split()):
                continue
            try:
                whole = 2 * int(cells[0]) == 2 * line.count(":") == len(cells) - 1
                words.extend(map(int, cells[1::2]))
                counts.extend(map(float, cells[2::2]))
            except (ValueError, OverflowError):
                whole = False
            if not whole or "-" in "".join(cells[1::2]):
                raise ValueError(
                    f"line {place} is not a number of words, then as many word:count. Correct it."
                )
            ends.append(len(words))
    width = max(words, default=-1) + 1
    require_shape((len(ends) - 1, width), len(words))
    names = _vocabulary(reading, width, np.inf)
    X = sp.csr_array((counts, words, ends), shape=(len(ends) - 1, len(names or range(width))))
    X.sum_duplicates()
    return Matrix(X, None, names, "LDA-C file", DOCUMENTS_AND_WORDS)


def _triplets(file: IO[str]) -> HostArray:
    try:
        return np.loadtxt(file, [("row", "i8"), ("column", "i8"), ("count", "f8")], ndmin=1)
    except UnicodeDecodeError:
        raise
    except ValueError as error:
        raise ValueError(
            f"after line 3, each line must be document, word and count ({error}). Correct it."
        ) from None


def read_uci(reading: Reading) -> Matrix:
    """The numbers of documents, words and entries, and then document, word and count, from 1."""
    require_room_to_parse(reading.path)
    with open_text(reading, reading.path) as file, warnings.catch_warnings(action="ignore"):
        sizes = [file.readline().strip() for _ in range(3)]
        if not all(map(str.isdecimal, sizes)):
            raise ValueError("it must begin with the numbers of documents, words and entries.")
        documents, words, entries = map(int, sizes)
        require_shape((documents, words), entries)
        lines = _triplets(file)
    if len(lines) != entries:
        raise ValueError(
            f"it declares {entries:,} entries and has {len(lines):,}. It may be cut short; if not, "
            "correct line 3."
        )
    places = lines["row"] - 1, lines["column"] - 1
    for side, size, name in zip(places, (documents, words), ("document", "word"), strict=True):
        if (beyond := (side < 0) | (side >= size)).any():
            raise ValueError(
                f"entry {beyond.argmax() + 1} has a {name} beyond 1 to {size}. Correct it."
            )
    X = sp.csr_array((lines["count"], places), shape=(documents, words))
    return Matrix(X, None, _vocabulary(reading, words, words), "bag of words", DOCUMENTS_AND_WORDS)
