"""Components that are given, and held as they are."""

import math
from dataclasses import replace

import numpy as np

from gpunmf._backends.types import HostArray
from gpunmf._estimators.factor_model import checked_factor
from gpunmf._estimators.job import Job
from gpunmf._estimators.session import Session
from gpunmf._operands.base import digest_of
from gpunmf._operands.containers import Data, Names


def checked_known(session: Session, known: Data) -> HostArray:
    k, m = session.parameters["n_components"], session.matrix.shape[1]
    with session.comm.agreeing():
        known = checked_factor(known, "known", (None, None), Names(columns=session.names.columns))
        if known.shape[1] != m:
            turn = " Pass its transpose." if len(known) == m else ""
            raise ValueError(
                f"known has {known.shape[1]} columns and X has {m}. It needs a row for each "
                f"component, and X's columns.{turn}"
            )
        if k != "auto" and len(known) > (k or m):
            raise ValueError(
                f"known has {len(known)} components, more than n_components={k}, which counts "
                "them too. Raise n_components."
            )
        if len(empty := np.flatnonzero(~known.any(axis=1))):
            raise ValueError(f"Row {empty[0]} of known is all zero. Drop it.")
    known = known.astype(float)
    session.comm.require_same({"The hash of known": digest_of([known])[:12]})
    return known


def working_scales(job: Job, known: HostArray | None, k: int) -> HostArray:
    """What the loop's components are, against the user's.

    Under the volume penalty each sums to 1. Otherwise known ones are brought to the size of a
    start's, by a power of 2, unless a penalty depends on their size.
    """
    scales = np.ones(k)
    if job.session.parameters["alpha_volume"]:
        if known is not None:
            scales[: len(known)] = 1 / known.sum(axis=1)
        return scales * job.unit_H
    if known is not None and not job.problem.penalised:
        usual = math.sqrt(job.problem.X.summary.magnitude or 1.0) * job.unit_H
        scales[: len(known)] = 2.0 ** np.round(np.log2(usual) - np.log2(known.max(axis=1)))
    return scales


def holding(job: Job, known: HostArray, k: int) -> Job:
    whole = np.vstack([known, np.zeros((k - len(known), known.shape[1]))])
    held = job.import_H(whole)[..., : len(known)]
    problem = replace(job.problem, known=job.session.ops.xp.asarray(held, copy=True))
    return replace(job, problem=problem, known=known)
