"""Factors that the user gives: a start, or known components, which are held as they are."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpunmf._backends.memory import is_sparse, to_host
from gpunmf._backends.types import HostArray, Matrix
from gpunmf._fit.context import Context
from gpunmf._fit.options import FactorOptions
from gpunmf._fit.scaling import Scaled
from gpunmf._operands.base import digest_of
from gpunmf._operands.comm import everywhere
from gpunmf._operands.containers import Data, Labels, Names, names_of
from gpunmf._operands.inputs import aligned, check_entries, clean, tidy
from gpunmf._operands.labels import are_names, are_places, places_of
from gpunmf._warnings import warn
from gpunmf.solvers._state import Pair


class CustomStart(NamedTuple):
    """In the user's units."""

    W: Matrix
    H: Matrix

    def imported(self, scaled: Scaled) -> Pair:
        return Pair(scaled.import_W(self.W), scaled.problem.holding(scaled.import_H(self.H)))


def checked_factor(
    F: Data | None, name: str, shape: tuple[int | None, int | None], like: Names
) -> Matrix:
    """A user's factor as a dense array; None in `shape` allows any length.

    `like` has the names that its rows or its columns are to follow.
    """
    if F is None:
        raise ValueError(f"{name} is needed with init='custom' or update_H=False. Pass {name}.")
    F = to_host(aligned(F, name, like))
    F = F.toarray() if is_sparse(F) else F
    if any(wanted not in (None, length) for wanted, length in zip(shape, F.shape, strict=True)):
        raise ValueError(
            f"{name} has shape {F.shape}, and must have shape {shape} to match X and n_components."
        )
    if F.size and not (float(F.min()) >= 0 and math.isfinite(float(F.max()))):
        check_entries(F, None, name)
    return F


def checked_H(context: Context[FactorOptions], H: Data | None) -> Matrix:
    m = context.matrix.shape[1]
    k = context.options.n_components or m
    shape = (None if k == "auto" else int(k), m)
    return checked_factor(H, "H", shape, Names(columns=context.names.columns))


def _custom_start(scaled: Scaled, W: Data | None, H: Data | None, known: int) -> CustomStart:
    context = scaled.context
    comm = context.comm
    with comm.agreeing():
        H = checked_H(context, H)
        shape = (scaled.problem.X.local_rows, H.shape[0])
        W = checked_factor(W, "W", shape, Names(rows=context.names.rows))
    if comm.size > 1:
        comm.require_same({"The hash of H": digest_of([to_host(H)])[:12]})
    for name, F in (("H", H), ("W", W)):
        if not any(comm.gather(bool(F.any()))):
            message = f"The start {name} is full of zeros. Give it positive entries."
            raise everywhere(ValueError(message))
    if known > H.shape[0]:
        raise everywhere(ValueError(f"H has {H.shape[0]} rows, fewer than known's {known}."))
    return CustomStart(W, H)


def rank_and_start(
    scaled: Scaled, W: Data | None, H: Data | None, known: int = 0
) -> tuple[int, CustomStart | None]:
    """The number of components, and the user's own W and H if they are the start."""
    options = scaled.context.options
    if options.init == "custom":
        start = _custom_start(scaled, W, H, known)
        return start.H.shape[0], start
    shape = scaled.problem.X.shape
    asked = known if options.n_components == "auto" else options.n_components
    k = int(asked or shape[1])
    with scaled.context.comm.agreeing():
        if W is not None or H is not None:
            message = "W and H are ignored unless init='custom'. Set it to start from them."
            warn(message, RuntimeWarning)
        if options.init not in (None, "random") and k - known > min(shape):
            raise ValueError(
                f"init={options.init!r} can only be used when "
                f"n_components <= min(n_samples, n_features), which is {min(shape)}: "
                "X has no more singular vectors. Use init='random'."
            )
    return k, None


def known_names(known: Data | None) -> list[str]:
    rows = names_of(known).rows
    return list(map(str, rows)) if rows and are_names(rows) else []


def _on_features(known: Data, features: Labels) -> Data:
    """A catalogue may have features that X lacks."""
    own = names_of(known).columns
    if not own or not features or len(own) <= len(features):
        return known
    if are_places(own) or are_places(features):
        return known
    places = places_of(features, own, "X's features", "known")
    first = own[min(set(range(len(own))) - set(places))]
    warn(
        f"X lacks {len(own) - len(places)} of the {len(own)} features of the known components, "
        f"such as {first!r}. Those are left out."
    )
    return tidy(to_host(clean(known, "known", least_rows=0))[:, places])


def checked_known(
    context: Context[FactorOptions], known: Data | None, least_rank: int | None = None
) -> HostArray | None:
    """In float64, with its columns in X's order; None if there are no known components.

    `least_rank` stands for `n_components` where several are tried.
    """
    comm = context.comm
    if comm.size > 1:
        comm.require_same({"known": "None" if known is None else "given"})
    if known is None:
        return None
    k = least_rank or context.options.n_components
    m = context.matrix.shape[1]
    with comm.agreeing():
        features = context.names.columns
        known = checked_factor(
            _on_features(known, features), "known", (None, None), Names(columns=features)
        )
        if known.shape[1] != m:
            turn = " Pass its transpose." if len(known) == m else ""
            raise ValueError(
                f"known has {known.shape[1]} columns and X has {m}. It needs a row for each "
                f"component, and X's columns.{turn}"
            )
        if k != "auto" and len(known) > int(k or m):
            raise ValueError(
                f"known has {len(known)} components, more than n_components={k}, which counts "
                f"them too. Ask for at least {len(known)}."
            )
        if len(empty := np.flatnonzero(~known.any(axis=1))):
            raise ValueError(f"Row {empty[0]} of known is all zero. Drop it.")
    known = known.astype(float)
    comm.require_same({"The hash of known": digest_of([known])[:12]})
    return known if len(known) else None


def _working_sizes(scaled: Scaled, known: HostArray | None, k: int) -> HostArray:
    """What the loop's components are, against the user's.

    Under the volume penalty each sums to 1. Otherwise known ones are brought to the size of a
    start's, by a power of 2, unless a penalty or `sum_to_one` depends on their size.
    """
    sizes = np.ones(k)
    if scaled.context.options.alpha_volume:
        if known is not None:
            sizes[: len(known)] = 1 / known.sum(axis=1)
        return sizes * scaled.unit_H
    if known is not None and not (scaled.problem.penalised or scaled.problem.total):
        usual = math.sqrt(scaled.problem.X.summary.magnitude or 1.0) * scaled.unit_H
        sizes[: len(known)] = 2.0 ** np.round(np.log2(usual) - np.log2(known.max(axis=1)))
    return sizes


def with_components(scaled: Scaled, known: HostArray | None, k: int) -> Scaled:
    """With k components in working units, of which the first are the known ones."""
    if known is not None or scaled.context.options.alpha_volume:
        scaled = scaled.dividing_components(_working_sizes(scaled, known, k))
    if known is None:
        return scaled
    whole = np.vstack([known, np.zeros((k - len(known), known.shape[1]))])
    held = scaled.context.ops.xp.asarray(scaled.import_H(whole)[..., : len(known)], copy=True)
    return replace(scaled, problem=replace(scaled.problem, known=held), known=known)
