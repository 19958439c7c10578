"""What the fuzzer feeds. An input's first byte picks a kind of file, and the rest is its content.

A target returns "read" or "refused", and raises `Fault` for anything else.
"""

import contextlib
import functools
import io
import json
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import gpunmf
from tests import ordinary_files, saved_models

SLIPS = (LookupError, TypeError, AttributeError, ArithmeticError, StopIteration, AssertionError)
"""Errors that no reader of ours means to raise."""
MORE_TEXTS = {
    "ratings.tsv": "user\titem\trating\nu1\ti1\t5\nu1\ti2\t3\nu2\ti1\t1\n",
    "bipartite.edges": "% bip\n1 1 2.5\n1 2 1\n2 1 4\n",
    "attributes.txt": "a b {'weight': 2}\nb c {}\n",
    "grouped.csv": 'sep=;\nid;a;b\n"x;y";1.234,5;<LOD\nz;2,5;NA\nTotal;1.237;1\n',
    "series.txt": '!Series_title\t"t"\n"ID_REF"\t"a"\t"b"\n"g"\t1.5\t2\n"h"\t3\t4\n!end\n',
    "fields.gct": "#1.3\n1\t2\t1\t1\nid\tr\ta\tb\nc\tna\tx\ty\ng\tq\t1\t-666\n",
    "small.net": '*Vertices 3\n1 "a"\n2 "b"\n*Edges\n1 2 1.5\n*Arcs\n2 3\n',
    "counts.mtx": "%%MatrixMarket matrix coordinate integer general\n2 3 2\n1 1 4\n2 3 1e+01\n",
    "small.gml": 'graph [ node [ id 0 label "a" ] edge [ source 0 target 0 value 2 ] ]',
    "notes.csv": "nm,a,b\n400,1,-999\n401,2\nlamp off\n402,3,-999\n\nOperator,AB\n",
    "long.txt": "t x y\n" + "".join(f"{i // 6}.5 {i % 6}.5 {i * i}\n" for i in range(12)),
    "docword.uci": "2\n3\n2\n1 1 4\n2 3 1\n",
    "corpus.ldac": "2 0:1 3:2\n1 2:5\n",
    "posts.svm": "1 1:0.5 3:2\n-1 qid:2 2:1 # a note\n",
    "dense.arff": "@relation r\n@attribute a real\n@attribute c {0,1}\n@data\n1.5,0\n?,1\n",
    "sparse.arff": "@relation r\n@attribute a real\n@attribute c {1,2}\n@data\n{0 2}\n{1 2}\n",
    "otus.biom": json.dumps(
        {
            "id": None,
            "matrix_type": "sparse",
            "shape": [2, 1],
            "rows": [{"id": "a", "metadata": None}, {"id": "b", "metadata": None}],
            "columns": [{"id": "s", "metadata": None}],
            "data": [[1, 0, 3]],
        }
    ),
    "cube.hdr": "ENVI\nsamples = 2\nlines = 3\nbands = 2\ndata type = 12\ninterleave = bil\n"
    "wavelength = {1, 2}\ndata ignore value = 256\n",
}
SUFFIXES = [
    *(".csv", ".tsv", ".txt", ".edges", ".gct", ".net", ".gml", ".mtx", ".npy"),
    *(".uci", ".ldac", ".svm", ".arff", ".biom", ".hdr", ".unknown"),
]
OUR_PARSERS = {"tables.py", "edges.py", "pairs.py", "sniffing.py", "oddities.py"}
OPTIONS = [
    {},
    {"header": True},
    {"header": False},
    {"row_names": True},
    {"row_names": False},
    {"decimal": ","},
    {"drop": ["1"]},
    {"drop": []},
    {"format": "triplets"},
    {"columns": "2:"},
    {"missing": [-999, "x"]},
    {"row_names": "a"},
]
MODELS = sorted(
    path
    for path in saved_models.FOLDER.glob("v*/*.npz")
    if path.stem not in ("checkpoint", "expected")
)


class Fault(Exception):
    pass


@functools.cache
def _folder():
    folder = tempfile.TemporaryDirectory()
    Path(folder.name, "file.raw").write_bytes(bytes(range(64)))  # for an ENVI header
    return folder


def _fault(error):
    """Named by the last line of ours that it passed."""
    ours = [
        f for f in traceback.extract_tb(error.__traceback__) if "gpunmf" in Path(f.filename).parts
    ]
    place = f"{Path(ours[-1].filename).name}:{ours[-1].lineno}" if ours else "outside"
    return Fault(f"{place} {type(error).__name__}", str(error)[:100])


def _is_ours(error):
    return "gpunmf" in Path(traceback.extract_tb(error.__traceback__)[-1].filename).parts


def _files_passed(error):
    return {Path(frame.filename).name for frame in traceback.extract_tb(error.__traceback__)}


def _is_raised_on_purpose(error):
    last = traceback.extract_tb(error.__traceback__)[-1]
    return _is_ours(error) and last.line.startswith("raise")


def file_seeds():
    array = io.BytesIO()
    np.save(array, ordinary_files.VALUES)
    contents = {name: text.encode() for name, text in (ordinary_files.TEXTS | MORE_TEXTS).items()}
    for name, content in (contents | {"array.npy": array.getvalue()}).items():
        yield bytes([SUFFIXES.index(Path(name).suffix)]) + content


def read_file(data):
    choice, suffix = divmod(data[0] if data else 0, len(SUFFIXES))
    path = Path(_folder().name, f"file{SUFFIXES[suffix]}")
    path.write_bytes(data[1:])
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", UserWarning)
        try:
            found = gpunmf.read_matrix(path, **OPTIONS[choice % len(OPTIONS)])
        except ValueError as error:
            cause = error.__cause__
            slipped = isinstance(cause, SLIPS) or type(cause) is ValueError
            by_a_library = not _is_ours(cause) and OUR_PARSERS.isdisjoint(_files_passed(cause))
            if (slipped or isinstance(cause, Warning)) and not (
                by_a_library or _is_raised_on_purpose(cause)
            ):
                raise _fault(cause) from error
            return "refused"
    if sp.issparse(found.X):
        found.X.check_format()
    return "read"


@functools.cache
def _members(path):
    with np.load(path) as archive:
        return dict(archive)


def model_seeds():
    for number, path in enumerate(MODELS):
        yield bytes([number]) + _members(path)["header"].tobytes()


def _use(model):
    """As the command line and the manual do."""
    repr(model)
    if hasattr(model, "memberships"):
        model.memberships()
    else:
        model.top_features()
        model.get_feature_names_out()
        model.score(saved_models.X)
    if hasattr(model, "partial_fit"):
        model.partial_fit(saved_models.M if hasattr(model, "memberships") else saved_models.X)


def load_model(data):
    """The content is a header for a saved model's arrays, since checksums guard the rest."""
    path = Path(_folder().name, "model.npz")
    members = _members(MODELS[data[0] % len(MODELS) if data else 0])
    np.savez(path, **members | {"header": np.frombuffer(data[1:], np.uint8)})
    with warnings.catch_warnings(action="ignore"):
        try:
            _use(gpunmf.load(path))
        except Exception as error:
            if not _is_raised_on_purpose(error):
                raise _fault(error) from error
            return "refused"
    return "read"


ODD_VALUES = [None, True, -1, 0, 3, 1e308, 2**70, "", "x", [], [1], {"dict": {}}, {"float": "nan"}]


def mutated_header(data, rng):
    """With one value replaced or dropped, since random bytes seldom leave JSON whole."""
    try:
        header = json.loads(data[1:])
    except (ValueError, RecursionError):
        return data
    places = []

    def collect(holder):
        for key in holder if isinstance(holder, dict) else range(len(holder)):
            places.append((holder, key))
            if isinstance(holder[key], dict | list):
                collect(holder[key])

    with contextlib.suppress(TypeError, IndexError):
        collect(header)
        (holder, key), (other, its) = rng.choices(places, k=2)
        array = {"array": f"array_{rng.randrange(16)}"}
        holder[key] = json.loads(
            json.dumps(rng.choice([other[its], array, rng.choice(ODD_VALUES)]))
        )
        if rng.random() < 0.15:
            del holder[key]
    return data[:1] + json.dumps(header).encode()


TARGETS = {"files": (read_file, file_seeds), "models": (load_model, model_seeds)}
