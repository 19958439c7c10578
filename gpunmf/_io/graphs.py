"""GML, GraphML, Pajek and NetworkX's own edge lists, all parsed by NetworkX."""

import itertools
import re
import shlex
from typing import Any

import numpy as np

from gpunmf._extras import require
from gpunmf._io.common import (
    Matrix,
    Reading,
    as_csr,
    hint,
    open_bytes,
    require_room_to_parse,
    require_shape,
    texts,
)
from gpunmf._io.edges import SOURCES_AND_TARGETS, graph_of
from gpunmf._io.text import Text, open_text


def _as_matrix(reading: Reading, graph: Any, names: list[Any]) -> Matrix:
    if len(graph) == 0:
        raise ValueError("it has no nodes.")
    fields = {name for *_, attributes in graph.edges(data=True) for name in attributes}
    wanted = (name for name in ("weight", "Weight", "value") if name in fields)
    weight = next((name for name in wanted if not reading.drops(name)), None)
    A = require("networkx", "io").to_scipy_sparse_array(graph, weight=weight, dtype=float)
    if weight is None:
        A.data[:] = 1
    return Matrix(as_csr(A), texts(names), texts(names), "graph file", SOURCES_AND_TARGETS)


def _content(reading: Reading) -> str:
    require_room_to_parse(reading.path)
    with open_text(reading, reading.path) as file:
        return file.read()


def read_gml(reading: Reading) -> Matrix:
    """Many files repeat an edge without saying that they are multigraphs."""
    content = _content(reading)
    if "multigraph" not in content:
        content = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1", content, count=1)
    escaped = content.encode("ascii", "xmlcharrefreplace").decode()
    graph = require("networkx", "io").parse_gml(escaped, label="id")
    return _as_matrix(reading, graph, [graph.nodes[node].get("label", node) for node in graph])


def read_graphml(reading: Reading) -> Matrix:
    require_room_to_parse(reading.path)
    with open_bytes(reading.path) as file:
        graph = require("networkx", "io").read_graphml(file)
    return _as_matrix(reading, graph, list(graph))


def read_pajek(reading: Reading) -> Matrix:
    """NetworkX needs a line for every vertex, and takes only the first section of edges as such."""
    networkx, content = require("networkx", "io"), _content(reading)
    lines = [line.strip() for line in content.splitlines() if line.strip() and line[0] != "%"]
    starts = [i for i, line in enumerate(lines) if line.startswith("*")]
    sections = [lines[low:high] for low, high in itertools.pairwise([*starts, len(lines)])]
    sections = [part for part in sections if not part[0].lower().startswith("*network")]
    if not sections or not (declared := re.match(r"(?i)\*vertices\s+(\d+)", sections[0][0])):
        raise ValueError("a Pajek file starts with '*Vertices' and their number.")
    require_shape([count := int(declared[1])] * 2, 32 * count)
    given = {line.split()[0]: line for line in sections[0][1:]}
    vertices = [given.get(str(i), f"{i} {i}") for i in range(1, count + 1)]
    names = [(shlex.split(line) * 2)[1] for line in vertices]
    numbered = [f"*vertices {count}", *(f"{i} {i}" for i in range(1, count + 1))]
    graph = networkx.MultiDiGraph(networkx.parse_pajek(numbered))
    for section in sections[1:]:
        if section[0].split()[0].lower() not in ("*arcs", "*edges", "*matrix"):
            raise ValueError(
                f"its section {section[0]!r} is not read. Save it with *Edges or *Arcs."
            )
        part = networkx.parse_pajek([*numbered, *section]).to_directed()
        graph.add_edges_from(part.edges(data=True))
    if len(graph) != count:
        raise ValueError(f"it declares {count} vertices, and its edges name {len(graph)}.")
    return _as_matrix(reading, graph, names)


def has_attributes(text: Text) -> bool:
    """Whether its lines end in dicts, as `networkx.write_edgelist` leaves them."""
    return re.search(r"[ \t,]\{.*\}\s*$", text.head[-1]) is not None


def read_attributed_edges(text: Text) -> Matrix:
    networkx = require("networkx", "io")
    delimiter = re.search(r"([ \t,])\{", text.head[-1])[1].strip(" ") or None  # type: ignore[index]
    try:
        graph = networkx.parse_edgelist(text.lines(), "#", delimiter, networkx.MultiDiGraph)
    except TypeError as error:
        raise ValueError(f"a line's attributes are not a dict ({error}). Correct it.") from None
    edges = list(graph.edges(data="weight"))
    if not edges:
        raise ValueError("it has no edges.")
    if odd := [weight for *_, weight in edges if not isinstance(weight, int | float | None)]:
        if not text.reading.drops("weight"):
            raise ValueError(
                f"it has the weight {odd[0]!r}. Correct it, or pass {hint('drop', 'weight')}."
            )
        edges = [(source, target, None) for source, target, _ in edges]
    weighted = any(weight is not None for *_, weight in edges) and not text.reading.drops("weight")
    weights = np.array([1 if weight is None else weight for *_, weight in edges], float)
    return graph_of(np.array([ends for *ends, _ in edges], object), weights if weighted else None)
