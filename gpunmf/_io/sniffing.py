"""Knowing a format by a file's first bytes."""

import re
import zipfile
from pathlib import Path

from gpunmf._io.common import open_bytes
from gpunmf._io.envi import header_of

HEAD_BYTES = 1 << 16
_SIGNATURES = {
    b"\x89HDF\r\n": "h5",
    b"\x93NUMPY": "npy",
    b"PAR1": "parquet",
    b"MATLAB 5.0": "mat",
    b"MATLAB 7.3": "mat",
}
_BEGINNINGS = {
    "mtx": r"%%MatrixMarket\s",
    "gct": r'"?#1\.[23]"?\s*\n\d+\t\d+',
    "envi": r"ENVI\s*\n",
    "arff": r"(?i)(%.*\n|\s)*+@relation\s",
    "biom": r'\{\s*"(id|format|format_url|rows|columns|data|type|comment|generated_by|date)"\s*:',
    "uci": r"(\d+[ \t]*\n){3}\d+[ \t]+\d+[ \t]+[\d.]+[ \t]*\n",
    "graphml": r"(?s)<.*<graphml|<graphml",
    "gml": r"((Creator|Version|#).*\n|\s)*+graph\s*\[",
    "pajek": r"(?i)((\*network|%).*\n|\s)*+\*vertices\s+\d",
}
_PAIRS = re.compile(r"([-+.,\deE]*)(\s+qid:\d+)?((?:\s+\d+:[-+.\deE]+)*+)\s*(#.*)?")


def _of_archive(path: Path) -> str | None:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        return None
    if "xl/workbook.xml" in names:
        return "xlsx"
    return "npz" if names and all(name.endswith(".npy") for name in names) else None


def _of_pairs(lines: list[str]) -> str | None:
    """Lines of index:value. In LDA-C, each begins with its number of those."""
    found = [_PAIRS.fullmatch(line) for line in lines if line.strip() and line[0] != "#"]
    rows = [(match[1], match[3].count(":")) for match in found if match]
    if len(rows) < len(found) or max((count for _, count in rows), default=0) < 2:
        return None
    return "ldac" if all(label == str(count) for label, count in rows) else "svmlight"


def sniffed(path: Path) -> str | None:
    """A format's name; "text" for text of no format in particular; None for anything else."""
    with open_bytes(path) as file:
        head = file.read(HEAD_BYTES)
    for signature, name in _SIGNATURES.items():
        if head.startswith(signature) and (name != "parquet" or b"\0" in head):
            return name
    if head.startswith(b"PK\x03\x04"):
        return _of_archive(path)
    text = re.sub("\r\n?", "\n", head.decode("utf-8-sig", "replace"))
    for name, beginning in _BEGINNINGS.items():
        if re.match(beginning, text + "\n"):
            return name
    is_binary = b"\0" in head and not head.startswith((b"\xff\xfe", b"\xfe\xff"))
    if (is_binary or "\ufffd" in text) and header_of(path) is not None:
        return "envi"
    whole = text if len(head) < HEAD_BYTES else text.rpartition(" ")[0]
    return None if is_binary else _of_pairs(whole.split("\n")[:50]) or "text"
