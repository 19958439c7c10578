"""The tables of docs/options.md, from the library's own. ``python -m tests.pairing_tables`` writes
them, and `tests/fit/test_pairings.py` tries every cell."""

import inspect
import itertools
import re
from dataclasses import dataclass, field

import gpunmf
from benchmarks.launch import ROOT
from gpunmf._fit.options import NMF_SOLVERS, ConsensusOptions, NmfOptions
from gpunmf._fit.pairings import Feature, choose_solver

PAGE = ROOT / "docs" / "options.md"
YES, NO, ABSENT = "✓", "✗", "–"


@dataclass(frozen=True)
class Option:
    """`argument` is its name in a signature. `features` are those that its data brings."""

    label: str
    argument: str
    parameters: dict = field(default_factory=dict)
    features: frozenset = frozenset()


def _parameter(label, **value):
    return Option(label, next(iter(value)), value)


def _weights(label, kind):
    return Option(label, "weights", features=frozenset({Feature.WEIGHTS, kind}))


OPTIONS = {
    "kl": _parameter("the Kullback-Leibler loss", beta_loss=1),
    "beta": _parameter("another β, such as Itakura-Saito", beta_loss=0.5),
    "missing": Option("missing values", "missing_values", features=frozenset({Feature.MISSING})),
    "rows": _weights("`weights` of rows", Feature.ROW_WEIGHTS),
    "columns": _weights("`weights` of columns", Feature.COLUMN_WEIGHTS),
    "entries": _weights("`weights` of entries", Feature.ENTRY_WEIGHTS),
    "known": Option("`known`", "known", features=frozenset({Feature.KNOWN})),
    "negative": _parameter("`allow_negative`", allow_negative=True),
    "penalty": _parameter("`alpha_W`, `alpha_H`", alpha_W=1e-3),
    "volume": _parameter("`alpha_volume`", alpha_volume=0.1),
    "graph": _parameter("`alpha_graph`", alpha_graph=0.01),
    "shuffle": _parameter("`shuffle` of components", shuffle=True),
    "restarts": _parameter("`n_init`", n_init=2),
    "svd": _parameter('`init="nndsvda"`', init="nndsvda"),
    "normalize": _parameter("`normalize`", normalize="sum"),
    "fractions": _parameter("`sum_to_one`", sum_to_one=True),
    "prune": _parameter("`prune`", prune=2),
    "checkpoint": Option("`checkpoint`", "checkpoint"),
    "sharded": Option("`Sharded` data", "Sharded", features=frozenset({Feature.SHARDED})),
}
TOOLS = {
    "`MiniBatchNMF`": (gpunmf.MiniBatchNMF, gpunmf.MiniBatchNMF.fit),
    "`ConsensusNMF`": (gpunmf.ConsensusNMF, gpunmf.ConsensusNMF.fit),
    '`select_rank`, `"cv"`': (gpunmf.select_rank,),
    '`select_rank`, `"stability"`': (gpunmf.select_rank,),
    "`gene_programs`": (gpunmf.gene_programs,),
}
PAIRS = [pair for pair in itertools.combinations(OPTIONS, 2) if pair != ("kl", "beta")]


def _verdict(options, features):
    try:
        choose_solver(options, features)
    except ValueError:
        return NO
    return YES


def with_nmf(*names, solver="auto"):
    parameters = {key: value for name in names for key, value in OPTIONS[name].parameters.items()}
    features = frozenset().union(*(OPTIONS[name].features for name in names))
    return _verdict(NmfOptions(caller="NMF", solver=solver, **parameters), features)


def with_tool(name, tool):
    option = OPTIONS[name]
    offered = {each for callee in TOOLS[tool] for each in inspect.signature(callee).parameters}
    if option.argument not in offered or name == "shuffle":  # MiniBatchNMF's is of batches
        return ABSENT
    if tool == "`MiniBatchNMF`":
        return with_nmf(name)
    features = option.features | ({Feature.CROSS_VALIDATION} if "cv" in tool else set())
    return _verdict(ConsensusOptions(caller=tool, **option.parameters), features)


def _table(header, rows):
    lines = [header, ["---", *[":-:"] * (len(header) - 1)], *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def tables():
    names = list(OPTIONS)
    pairs = [
        [f"{place}. {OPTIONS[name].label}"]
        + [with_nmf(other, name) if (other, name) in PAIRS else "" for other in names[:-1]]
        for place, name in enumerate(names, 1)
    ]
    by_solver = [
        [option.label, *(with_nmf(name, solver=solver) for solver in sorted(NMF_SOLVERS))]
        for name, option in OPTIONS.items()
    ]
    by_tool = [
        [option.label, *(with_tool(name, tool) for tool in TOOLS)]
        for name, option in OPTIONS.items()
    ]
    return [
        _table(["Option", *TOOLS], by_tool),
        _table(["Option", *map(str, range(1, len(names)))], pairs),
        _table(["Option", *(f"`{solver}`" for solver in sorted(NMF_SOLVERS))], by_solver),
    ]


def current_page():
    """The page, with each table replaced by the code's."""
    made = iter(tables())
    return re.sub(r"^\| Option .*\n(\|.*\n)*", lambda _: next(made), PAGE.read_text(), flags=re.M)


if __name__ == "__main__":
    PAGE.write_text(current_page())
