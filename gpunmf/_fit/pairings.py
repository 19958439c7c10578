"""Which options go together, and the solver that runs them. The manual's tables come from here."""

import enum
from collections.abc import Set
from typing import NamedTuple

from gpunmf._engine.restarts import default_solver
from gpunmf._fit.options import NMF_SOLVERS, FactorOptions, NmfOptions
from gpunmf.solvers import CD, NeNMF
from gpunmf.solvers._base import Ability, Solver


class Feature(enum.Enum):
    """Something that a call asks for, by an option or by its data."""

    KULLBACK_LEIBLER = enum.auto()
    OTHER_LOSS = enum.auto()
    MISSING = enum.auto()
    WEIGHTS = enum.auto()
    """Any at all. The next three say how they vary."""
    ROW_WEIGHTS = enum.auto()
    COLUMN_WEIGHTS = enum.auto()
    ENTRY_WEIGHTS = enum.auto()
    KNOWN = enum.auto()
    NEGATIVE = enum.auto()
    PENALTY_ON_W = enum.auto()
    PENALTY_ON_H = enum.auto()
    VOLUME = enum.auto()
    GRAPH = enum.auto()
    SUM_TO_ONE = enum.auto()
    PRUNE = enum.auto()
    NORMALIZE = enum.auto()
    BATCHES = enum.auto()
    SHUFFLE = enum.auto()
    RESTARTS = enum.auto()
    ONE_START = enum.auto()
    """An `init` that does not depend on the seed."""
    SHARDED = enum.auto()
    FIXED_H = enum.auto()
    CROSS_VALIDATION = enum.auto()
    GPU = enum.auto()
    SERIAL_ORDER = enum.auto()
    POINTS = enum.auto()
    """An affinity that is made from points."""
    NEIGHBOUR_COUNT = enum.auto()
    NO_NEIGHBOURS = enum.auto()


class Conflict(NamedTuple):
    """Nothing in `one` goes with anything in `other`."""

    one: Set[Feature]
    other: Set[Feature]
    message: str


F = Feature
DIVERGENCES = {F.KULLBACK_LEIBLER, F.OTHER_LOSS}
CONFLICTS = (
    Conflict({F.WEIGHTS}, {F.OTHER_LOSS}, "Weights need the Frobenius or Kullback-Leibler loss."),
    Conflict(
        {F.MISSING}, {F.OTHER_LOSS}, "Missing values need the Frobenius or Kullback-Leibler loss."
    ),
    Conflict(
        {F.CROSS_VALIDATION},
        {F.OTHER_LOSS},
        "method='cv' needs the Frobenius or Kullback-Leibler loss. Use method='stability'.",
    ),
    Conflict(
        {F.GRAPH},
        {F.SHARDED},
        "alpha_graph needs X on one process. Pass X itself instead of Sharded.",
    ),
    Conflict(
        {F.RESTARTS},
        {F.ONE_START},
        "This init gives all restarts one start. Use init='random' or None with n_init.",
    ),
    Conflict(
        {F.NEGATIVE},
        DIVERGENCES,
        "allow_negative needs the Frobenius loss. Use beta_loss='frobenius'.",
    ),
    Conflict(
        {F.VOLUME}, DIVERGENCES, "alpha_volume needs the Frobenius loss. Use beta_loss='frobenius'."
    ),
    Conflict(
        {F.VOLUME},
        {F.MISSING, F.COLUMN_WEIGHTS, F.ENTRY_WEIGHTS},
        "alpha_volume takes weights of rows alone, of shape (n_samples, 1), and no missing "
        "values. Fill those in, or set alpha_volume=0.",
    ),
    Conflict(
        {F.VOLUME},
        {F.PENALTY_ON_W, F.PENALTY_ON_H},
        "alpha_volume takes no other penalty. Set alpha_W and alpha_H to 0.",
    ),
    Conflict(
        {F.SUM_TO_ONE},
        DIVERGENCES,
        "sum_to_one needs the Frobenius loss. Use beta_loss='frobenius'.",
    ),
    Conflict(
        {F.SUM_TO_ONE},
        {F.VOLUME, F.NORMALIZE},
        "sum_to_one sets the size of the components, and so do alpha_volume and normalize. Drop "
        "one of them.",
    ),
    Conflict(
        {F.SUM_TO_ONE, F.PRUNE},
        {F.GRAPH},
        "sum_to_one and prune fit each sample alone, and alpha_graph ties them together. Set "
        "alpha_graph=0.",
    ),
    Conflict(
        {F.PRUNE},
        {F.OTHER_LOSS},
        "prune needs the Frobenius or Kullback-Leibler loss. Use one of those.",
    ),
    Conflict(
        {F.BATCHES}, DIVERGENCES, "batch_key needs the Frobenius loss. Use beta_loss='frobenius'."
    ),
    Conflict(
        {F.SERIAL_ORDER},
        {F.SHARDED, F.GPU},
        "The cyclic and permuted orders run only on the CPU of one process. Use order='colour'.",
    ),
    Conflict({F.SHARDED}, {F.POINTS}, "Sharded data needs affinity='precomputed' or 'adjacency'."),
    Conflict(
        {F.NEIGHBOUR_COUNT},
        {F.NO_NEIGHBOURS},
        "n_neighbors applies only to affinity='nearest_neighbors'. Leave it unset.",
    ),
)
ABILITY_FOR = {
    F.GRAPH: Ability.GRAPH,
    F.SHUFFLE: Ability.SHUFFLE,
    F.NEGATIVE: Ability.NEGATIVE,
    F.VOLUME: Ability.VOLUME,
    F.SUM_TO_ONE: Ability.FRACTIONS,
    F.BATCHES: Ability.OFFSETS,
    F.KNOWN: Ability.KNOWN,
    F.FIXED_H: Ability.FIXED_H,
}
"""What a solver must declare to run each feature."""


def present(candidates: dict[Feature, object]) -> frozenset[Feature]:
    """Those whose value is true."""
    return frozenset(feature for feature, holds in candidates.items() if holds)


def row_features(options: FactorOptions) -> frozenset[Feature]:
    """Those of the options that also hold for new rows."""
    divergence = F.KULLBACK_LEIBLER if options.loss.takes_masks else F.OTHER_LOSS
    asked: dict[Feature, object] = {
        divergence: not options.loss.is_least_squares,
        F.SUM_TO_ONE: options.sum_to_one,
        F.PRUNE: options.prune,
        F.NORMALIZE: options.normalize,
    }
    return present(asked)


def features_of(options: FactorOptions) -> frozenset[Feature]:
    """Those that the options alone show."""
    asked: dict[Feature, object] = {
        F.NEGATIVE: options.allow_negative,
        F.PENALTY_ON_W: options.alpha_W,
        F.PENALTY_ON_H: options.strength_on_H,
        F.VOLUME: options.alpha_volume,
        F.GRAPH: options.alpha_graph,
        F.SHUFFLE: isinstance(options, NmfOptions) and options.shuffle,
        F.RESTARTS: options.n_init > 1,
        F.ONE_START: options.init in ("nndsvd", "nndsvda", "custom"),
    }
    return present(asked) | row_features(options)


def weighs_each_entry(features: Set[Feature]) -> bool:
    """Otherwise a rescaling of X can stand for any weights. That would rescale a penalty too,
    or a row's sum."""
    return bool(
        features & {F.MISSING, F.ENTRY_WEIGHTS, F.CROSS_VALIDATION}
        or (F.ROW_WEIGHTS in features and features & {F.PENALTY_ON_W, F.GRAPH, F.SUM_TO_ONE})
        or (F.COLUMN_WEIGHTS in features and features & {F.PENALTY_ON_H, F.VOLUME})
    )


def refuse_conflicts(features: Set[Feature]) -> None:
    for one, other, message in CONFLICTS:
        if not features.isdisjoint(one) and not features.isdisjoint(other):
            raise ValueError(message)


def _abilities_for(features: Set[Feature]) -> list[Ability]:
    divergence = not features.isdisjoint(DIVERGENCES)
    needed = [Ability.DIVERGENCE] if divergence else []
    if weighs_each_entry(features):
        needed.append(Ability.DIVERGENCE_MASK if divergence else Ability.MASK)
    return needed + [ability for feature, ability in ABILITY_FOR.items() if feature in features]


def _first_able(needed: list[Ability]) -> str | None:
    """The default solver's name comes first."""
    names = ["hals", *NMF_SOLVERS]
    able = (name for name in names if NMF_SOLVERS[name]()._traits.abilities.issuperset(needed))
    return next(able, None)


def _asked_solver(options: FactorOptions, features: Set[Feature]) -> Solver:
    if isinstance(options.solver, Solver):
        return options.solver
    if options.solver != "auto":
        return NMF_SOLVERS[options.solver]()
    if F.GRAPH in features:
        return NeNMF()
    return CD() if F.SHUFFLE in features else default_solver(options.loss)


def choose_solver(options: FactorOptions, of_call: Set[Feature]) -> Solver:
    """Or an error that names what would work. `of_call` are the features beyond the options'."""
    features = features_of(options) | of_call
    refuse_conflicts(features)
    solver = _asked_solver(options, features)
    needed = _abilities_for(features)
    if not (lacking := [need.value for need in needed if need not in solver._traits.abilities]):
        return solver
    if able := _first_able(needed):
        raise ValueError(
            f"solver={solver._name!r} does not support {' or '.join(lacking)}. Use solver={able!r}."
        )
    cures = [f"solver={_first_able([need])!r} takes {need.value}" for need in needed]
    raise ValueError(f"No solver supports these together: {'; '.join(cures)}. Drop one of them.")
