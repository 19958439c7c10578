"""The options of each kind of fit, as frozen values. Each field says what it may be."""

import functools
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np

from gpunmf import _losses, solvers
from gpunmf._archive import PathLike
from gpunmf._backends.memory import to_host
from gpunmf._engine.fixed_H import converging
from gpunmf._engine.loop import DEFAULT_TOL, Controls
from gpunmf._fit.components import NORMS
from gpunmf._fit.rules import (
    ARRAY,
    BOOLEAN,
    CALLABLE,
    COUNT,
    FRACTION,
    NAN_OR_ZERO,
    NONE,
    NONNEGATIVE,
    NUMBER,
    PATH,
    SEED,
    TEXT,
    Rule,
    Seed,
    instance,
    integer,
    one_of,
)
from gpunmf._operands.base import digest_of
from gpunmf.solvers._base import Solver

SOLVERS: dict[str, type[Solver]] = {
    kind._name: kind for name in solvers.__all__ if (kind := getattr(solvers, name)) is not Solver
}
NMF_SOLVERS = {name: kind for name, kind in SOLVERS.items() if not kind()._traits.symmetric}
SYMMETRIC_SOLVERS = {name: kind for name, kind in SOLVERS.items() if name not in NMF_SOLVERS}

LOSS_NAME = Rule(
    one_of(*_losses.LOSSES).words, lambda value: isinstance(value, str) and value in _losses.LOSSES
)
INITS = one_of("random", "nndsvd", "nndsvda", "nndsvdar", "custom")
AFFINITIES = one_of("nearest_neighbors", "rbf", "linear", "adjacency", "precomputed")
USUAL_THRESHOLD = 12.0
"""Of `prune=True`."""


def _solver_among(choices: dict[str, type[Solver]]) -> Rule:
    return one_of("auto", *choices) | instance(tuple(choices.values()), "such a solver's object")


def option(rule: Rule, default: Any, local: bool = False) -> Any:
    """A `local` one does not change the result, so it may differ between ranks or on resuming."""
    return field(default=default, metadata={"rule": rule, "local": local})


@functools.cache
def _declared(kind: Any) -> list[tuple[str, Any, Rule]]:
    return [(f.name, f.default, f.metadata["rule"]) for f in fields(kind) if f.metadata]


def as_text(value: object) -> str:
    """The same on every rank, and in every later process."""
    if isinstance(value, np.random.RandomState):
        return "a RandomState"
    if isinstance(value, Solver):
        return value._identity()
    if isinstance(value, numbers.Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, list) or hasattr(value, "shape"):
        return "an array with hash " + digest_of([np.asarray(to_host(value), float)])[:12]
    return repr(value)


@dataclass(frozen=True, kw_only=True)
class Options:
    """What every fit takes. `caller` is the public class or function, for messages."""

    caller: str
    random_state: Seed = option(SEED, None)
    tol: float = option(NONNEGATIVE, DEFAULT_TOL)
    max_iter: int = option(COUNT, 200)
    n_init: int = option(COUNT, 1)
    checkpoint: PathLike | None = option(PATH | NONE, None)
    checkpoint_interval: float = option(NONNEGATIVE, 60.0, local=True)
    device: str | None = option(TEXT | NONE, None, local=True)
    verbose: int = option(integer(0) | BOOLEAN, 0, local=True)
    callback: Callable[[dict[str, Any]], Any] | None = option(CALLABLE | NONE, None, local=True)

    takes_shards: ClassVar[bool] = False

    def check(self) -> None:
        kind: type = type(self)
        for name, default, rule in _declared(kind):
            if (value := getattr(self, name)) is not default:
                rule.check(name, value, self.caller)

    def described(self) -> dict[str, str]:
        """Those that decide the result, as text."""
        deciding = [each for each in fields(self) if each.metadata and not each.metadata["local"]]
        texts = {each.name: as_text(getattr(self, each.name)) for each in deciding}
        return texts | {"the estimator": self.caller}


@dataclass(frozen=True, kw_only=True)
class FactorOptions(Options):
    """Of any fit of X ≈ W H. What a tool does not offer keeps its default."""

    n_components: int | str | None = option(COUNT | one_of("auto") | NONE, "auto")
    init: str | None = option(INITS | NONE, None)
    solver: str | Solver = option(_solver_among(NMF_SOLVERS), "auto")
    beta_loss: str | float = option(LOSS_NAME | NUMBER, "frobenius")
    missing_values: float | None = option(NAN_OR_ZERO | NONE, None)
    allow_negative: bool = option(BOOLEAN, False)
    alpha_W: float = option(NONNEGATIVE, 0.0)
    alpha_H: float | str = option(NONNEGATIVE | one_of("same"), "same")
    l1_ratio: float = option(FRACTION, 0.0)
    alpha_graph: float = option(NONNEGATIVE, 0.0)
    alpha_volume: float | str = option(NONNEGATIVE | one_of("auto"), 0.0)
    normalize: str | None = option(one_of(*NORMS) | NONE, None)
    sum_to_one: bool = option(BOOLEAN, False)
    prune: bool | float = option(BOOLEAN | NONNEGATIVE, False)

    @functools.cached_property
    def loss(self) -> _losses.Loss:
        return _losses.named(self.beta_loss)

    @property
    def strength_on_H(self) -> float:
        """`alpha_H` as a number."""
        return float(self.alpha_W if self.alpha_H == "same" else self.alpha_H)

    @property
    def prune_threshold(self) -> float:
        return USUAL_THRESHOLD * self.prune if BOOLEAN.accepts(self.prune) else float(self.prune)

    @property
    def transform_controls(self) -> Controls:
        return converging(self.max_iter, self.tol)


@dataclass(frozen=True, kw_only=True)
class NmfOptions(FactorOptions):
    shuffle: bool = option(BOOLEAN, False)

    takes_shards = True


@dataclass(frozen=True, kw_only=True)
class ConsensusOptions(FactorOptions):
    """Also of `select_rank` and `gene_programs`, which have several ranks for `n_components`."""

    n_components: int = option(COUNT, 2)
    n_init: int = option(integer(2), 50)
    density_threshold: float = option(NONNEGATIVE, 0.5)
    compress: bool = option(BOOLEAN, True)


@dataclass(frozen=True, kw_only=True)
class MiniBatchOptions(FactorOptions):
    batch_size: int = option(COUNT, 1024)
    max_no_improvement: int | None = option(COUNT | NONE, 10)
    forget_factor: float = option(FRACTION, 0.7)
    fresh_restarts: bool = option(BOOLEAN, False)
    fresh_restarts_max_iter: int = option(COUNT, 30)
    transform_max_iter: int | None = option(COUNT | NONE, None)
    shuffle: bool = option(BOOLEAN, True)

    @property
    def transform_controls(self) -> Controls:
        return Controls(self.transform_max_iter or self.max_iter, self.tol or DEFAULT_TOL)


@dataclass(frozen=True, kw_only=True)
class EmbeddingOptions(Options):
    """Of any fit of M ≈ E Eᵀ."""

    n_components: int = option(COUNT, 2)
    init: Any = option(one_of("revd", "random") | ARRAY | NONE, None)
    alpha: float = option(NONNEGATIVE, 0.0)


@dataclass(frozen=True, kw_only=True)
class SymmetricOptions(EmbeddingOptions):
    affinity: str = option(AFFINITIES, "nearest_neighbors")
    n_neighbors: int | None = option(COUNT | NONE, None)
    solver: str | Solver = option(_solver_among(SYMMETRIC_SOLVERS), "auto")

    takes_shards = True


@dataclass(frozen=True, kw_only=True)
class OnlineOptions(EmbeddingOptions):
    aggregate: str = option(one_of("weighted", "mean", "minibatch"), "weighted")
    batch_size: int | None = option(COUNT | NONE, None)
    solver: solvers.Splitting | None = option(
        instance(solvers.Splitting, "a Splitting object") | NONE, None
    )
