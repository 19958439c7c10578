"""Files as people have them, and what `read_matrix` makes of each, for the records of releases.

Add files freely, but change none: a release's record says what it read from each.
"""

import gzip
import tempfile
import warnings
from pathlib import Path

import anndata
import networkx
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp

import gpunmf
from tests.problems import dense

VALUES = np.array([[1.5, 0, 7.25], [0, 3.5, 2], [4.75, 9, 0], [2.5, 0.5, 6]])
FRAME = pd.DataFrame(VALUES, ["s1", "s2", "s3", "s4"], ["zinc", "lead", "iron"])
COUNTS = (4 * FRAME).astype(int)
GRAPH = networkx.Graph([("ann", "bo"), ("bo", "cy"), ("cy", "ann"), ("cy", "di")])
NUMBERS = "1.5,0,7.25\n0,3.5,2\n4.75,9,0\n2.5,0.5,6\n"

TEXTS = {
    "named.csv": FRAME.to_csv(),
    "counts.tsv": COUNTS.to_csv(sep="\t"),
    "header_only.csv": FRAME.to_csv(index=False),
    "bare.csv": NUMBERS,
    "spaces.txt": NUMBERS.replace(",", "   "),
    "windows.csv": "\ufeff" + FRAME.to_csv(lineterminator="\r\n"),
    "decimal_commas.csv": FRAME.to_csv(sep=";", decimal=","),
    "from_r.txt": FRAME.to_csv(sep=" ", index_label=False, quoting=2),
    "titled.csv": "# Metals in soil\n# mg per kg\n" + FRAME.to_csv(),
    "gaps.csv": "site,zinc,lead\nnorth,1.5,NA\nsouth,,2.5\neast,3.5,0.25\n",
    "exponents.csv": FRAME.mul(1e-9).to_csv(float_format="%.3e"),
    "spectra.csv": FRAME.set_axis([400.5, 410.5, 420.5], axis=1).to_csv(index_label="sample"),
    "dated.csv": FRAME.set_axis(pd.date_range("2020-01-01", periods=4)).to_csv(index_label="Date"),
    "totals.csv": COUNTS.assign(Total=COUNTS.sum(axis=1)).to_csv(),
    "text_column.csv": FRAME.assign(soil=["clay", "sand", "clay", "loam"]).to_csv(),
    "expression.gct": "#1.2\n2\t3\nName\tDescription\ta\tb\tc\nTP53\tx\t1\t2\t3\nMYC\ty\t4\t0\t6\n",
    "friends.csv": "source,target,weight\nann,bo,2\nbo,cy,1\ncy,ann,0.5\ncy,di,3\n",
    "numbered.edges": "1 2\n2 3\n3 1\n3 7\n",
}
WRITERS = {
    "named.csv.gz": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv().encode())),
    "sheet.xlsx": FRAME.to_excel,
    "frame.parquet": FRAME.to_parquet,
    "array.npy": lambda path: np.save(path, VALUES),
    "sparse.npz": lambda path: sp.save_npz(path, sp.csr_array(VALUES)),
    "market.mtx": lambda path: scipy.io.mmwrite(path, sp.coo_array(VALUES)),
    "matlab.mat": lambda path: scipy.io.savemat(path, {"X": VALUES}),
    "cells.h5ad": lambda path: anndata.AnnData(COUNTS).write_h5ad(path),
    "graph.gml": lambda path: networkx.write_gml(GRAPH, path),
    "graph.graphml": lambda path: networkx.write_graphml(GRAPH, path),
}


def reading(name):
    """The matrix as a row of text for each of its own, and its names."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, name)
        if name in TEXTS:
            path.write_bytes(TEXTS[name].encode())
        else:
            WRITERS[name](path)
        found = gpunmf.read_matrix(path)
    return {
        "values": [" ".join(map(repr, row)) for row in dense(found.X).astype(float).tolist()],
        "sparse": sp.issparse(found.X),
        "row names": found.row_names,
        "column names": found.column_names,
    }


def readings():
    return {name: reading(name) for name in TEXTS | WRITERS}
