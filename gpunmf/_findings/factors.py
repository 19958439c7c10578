"""The findings of a model of X ≈ W H."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpunmf import _losses
from gpunmf._backends.memory import to_host
from gpunmf._backends.types import HostArray
from gpunmf._findings.axes import Kind, feature_axis
from gpunmf._findings.misfit import Misfit, misfit_of
from gpunmf._findings.records import (
    LISTED,
    Bars,
    Component,
    Factors,
    Match,
    Quality,
    Samples,
    named,
)
from gpunmf._fit import components as measures
from gpunmf._operands.comm import Comm

FAINT = 1e-3
FAINT_IN_ONE = 0.05
"""A component is all but zero if it has under the first share of the fit, and under the second of
any one sample or species."""


class Fit(NamedTuple):
    """A model's account of some samples. They are `new` if it was fitted to others."""

    W: HostArray
    misfit: Misfit
    sample_names: Sequence[Any] | None = None
    feature_names: Sequence[Any] | None = None
    image: tuple[int, int] | None = None
    has_uncertainties: bool = False
    is_sparse: bool = False
    new: bool = False


def component_names(k: int, known: Sequence[str] = ()) -> list[str]:
    return [*known, *(f"component_{j}" for j in range(len(known), k))]


def largest(values: HostArray, count: int = LISTED) -> HostArray:
    """The places of the largest positive values, in order."""
    places = np.flatnonzero(values > 0)
    if len(places) > count:
        places = places[values[places] >= np.partition(values[places], -count)[-count]]
    return places[np.argsort(-values[places], kind="stable")[:count]]


def faint(shares: HostArray, samples: Samples | None) -> HostArray:
    if samples is None:
        return shares < FAINT
    usual = samples.amounts.sum(axis=1).mean()
    return np.asarray((shares < FAINT) & (samples.amounts.max(axis=0) < FAINT_IN_ONE * usual))


def is_least_squares(model: Any) -> bool:
    return _losses.named(model.beta_loss).is_least_squares


def misfit_under(model: Any, X: Any, W: HostArray, weights: Any, mask: Any, comm: Comm) -> Misfit:
    """X is prepared. The model's weights of columns count as they do in `transform`."""
    factors = [each for each in (weights, mask) if each is not None]
    columns = model._learnt.weights.columns
    if columns is not None and (weights is None or weights.shape[1] < len(columns)):
        factors.append(columns[None, :])
    H = np.asarray(to_host(model.components_))
    return misfit_of(X, W, H, factors, getattr(model, "missing_values", None), comm)


def _quality(model: Any, fit: Fit | None, known: int) -> Quality:
    if fit is None:
        return Quality.of(model)
    misfit = fit.misfit
    if fit.new:
        quality = Quality(misfit.error if is_least_squares(model) else None)
    else:
        quality = Quality.of(model)
    quality = quality._replace(relative_error=misfit.relative_error)
    if not fit.has_uncertainties:
        return quality
    k, m = model.components_.shape
    in_W = np.count_nonzero(fit.W) if getattr(model, "prune", False) else fit.W.size
    in_H = 0 if fit.new else (k - known) * m
    return quality._replace(Q=misfit.error**2, expected_Q=max(0, misfit.entries - int(in_W) - in_H))


def _shares(model: Any, masses: HostArray, fit: Fit | None) -> HostArray:
    if fit is None:
        return np.asarray(to_host(model.component_share_), float)
    return measures.shares(fit.W.sum(axis=0, dtype=float), masses)


def factors_of(
    model: Any, fit: Fit | None, known: int = 0, matches: Sequence[Match | None] = ()
) -> Factors:
    """`known` components were held, and `matches` has one entry for each of H's rows."""
    H = np.asarray(to_host(model.components_), float)
    masses = H.sum(axis=1)
    shares = _shares(model, masses, fit)
    order = largest(shares * (masses > 0), len(H))
    learnt = model._learnt
    names = component_names(len(H), learnt.known_names)
    features = list(getattr(model, "feature_names_in_", ())) or (fit and fit.feature_names) or None

    profiles = H / np.where(masses > 0, masses, 1)[:, None]
    fitted = shares[:, None] * profiles
    steps = [step.name for step in learnt.preparation]
    axis = feature_axis(
        features,
        fitted,
        is_image=bool(fit and fit.image),
        is_scaled="unit-variance" in steps or bool(fit and fit.has_uncertainties),
        is_counts="tfidf" in steps or not is_least_squares(model) or bool(fit and fit.is_sparse),
    )
    samples = Samples(fit.W * masses, fit.sample_names, fit.image) if fit else None
    is_faint = faint(shares, samples)
    specificity = np.zeros_like(H)
    if axis.kind is Kind.SPECIES:
        totals = fitted.sum(axis=0)
        specificity = profiles = fitted / np.where(totals > 0, totals, 1)
        is_faint &= profiles.max(axis=1) < FAINT_IN_ONE
    elif len(order):
        specificity[order] = measures.specificity(H[order]) if len(order) > 1 else H[order]
    if axis.kind is Kind.SPECTRUM:
        profiles = H

    def component(row: int) -> Component:
        top = largest(profiles[row])
        return Component(
            name=names[row],
            row=row,
            share=float(shares[row]),
            is_faint=bool(is_faint[row]),
            top=Bars([named(features, j) for j in top], profiles[row, top]),
            specific=[named(features, j) for j in largest(specificity[row])],
            stability=float(model.stability_[row]) if hasattr(model, "stability_") else None,
            match=matches[row] if matches else None,
        )

    return Factors(
        components=list(map(component, order.tolist())),
        absent=[names[row] for row in np.setdiff1d(range(len(H)), order)],
        profiles=profiles,
        axis=axis,
        quality=_quality(model, fit, max(known, len(learnt.known_names))),
        samples=samples,
        misfit=fit.misfit if fit else None,
        model=None if fit and fit.new else model,
    )
