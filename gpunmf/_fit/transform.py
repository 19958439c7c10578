"""New rows on components that are fixed: `transform`, `score` and `update_H=False`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gpunmf._backends.memory import to_host
from gpunmf._backends.types import HostArray, Matrix
from gpunmf._engine import diagnosis
from gpunmf._engine.finishing import tidied
from gpunmf._engine.fixed_H import solve_W
from gpunmf._engine.loop import Controls
from gpunmf._engine.pruning import pruned
from gpunmf._engine.restarts import default_solver
from gpunmf._fit.context import Context
from gpunmf._fit.fitted import Doubt, exhaustion, inexactness
from gpunmf._fit.given_factors import checked_H
from gpunmf._fit.options import FactorOptions, NmfOptions
from gpunmf._fit.pairings import Feature, choose_solver, refuse_conflicts, row_features
from gpunmf._fit.preparation import Step, prepared
from gpunmf._fit.scaling import Scaled, scale
from gpunmf._fit.weights import KeptWeights, observe
from gpunmf._losses.reporting import reported_loss
from gpunmf._operands.containers import Data
from gpunmf.solvers._base import Solver
from gpunmf.solvers._state import Pair

UNSEEN = 1e-8
"""Of a factor's largest entry: what its zeros count as, where they would make a score infinite."""
LOST_WEIGHTS = (
    "The model was fitted with weights that belong to the fit's own rows, and none were given "
    "here, so W may differ from the fit's. Pass weights=, with ones if all entries count alike."
)


@dataclass(frozen=True)
class Learnt:
    """What a fitted model brings to new rows."""

    components: Matrix
    sizes: HostArray | None
    """What `normalize` divided the components by."""
    weights: KeptWeights
    preparation: Sequence[Step]
    known_names: Sequence[str]

    @property
    def as_penalised(self) -> Matrix:
        """The components at the scale at which the penalties applied to them."""
        if self.sizes is None:
            return self.components
        return to_host(self.components) * self.sizes[:, None]


@dataclass(frozen=True)
class Solved:
    scaled: Scaled
    factors: Pair
    iterations: int
    doubts: list[Doubt]

    def export_W(self) -> Matrix:
        return self.scaled.export_W(self.factors.W)

    def score(self) -> float:
        """Minus the weighted mean loss of an entry."""
        mean = self._finite_loss() / max(1, self.scaled.problem.X.observed)
        return -(mean and mean * self.scaled.objective_unit / self.scaled.unit_of_weights)

    def _finite_loss(self) -> float:
        """A feature that the fit never saw is predicted as 0, which some losses make infinite."""
        p = self.scaled.problem
        loss = reported_loss(p.loss, p.X, self.factors.W, self.factors.H)
        if not math.isinf(loss):
            return loss
        raised = []
        for F in (self.factors.W, self.factors.H):
            largest = max(p.comm.gather(float(p.ops.to_host(F).max(initial=0))))
            floor = UNSEEN * (largest or 1.0)
            raised.append(p.ops.combine(F, 1.0, least=floor, fill=floor))
        W, H = raised
        return reported_loss(p.loss, p.X, W, H)


def _solved(scaled: Scaled, components: Matrix, solver: Solver, controls: Controls) -> Solved:
    problem = scaled.problem
    run = solve_W(problem, scaled.exact_H(components), controls, solver=solver)
    found = tidied(problem, solver, run.result)
    if scaled.pruning is not None:
        found = Pair(pruned(problem, found.W, found.H, scaled.pruning), found.H)
    doubts = [
        Doubt(diagnosis.undetermined(problem, found.W, found.H, scaled.unit)),
        exhaustion([run.outcome == "exhausted"], controls.max_iter, scaled.context.options.tol),
        inexactness(run),
    ]
    return Solved(scaled, found, run.iterations[-1], doubts)


def transform(
    context: Context[FactorOptions], model: Learnt, mask: Data | None, weights: Data | None
) -> Solved:
    options = context.options
    with context.comm.agreeing():
        context = replace(context, matrix=prepared(context.matrix, model.preparation))
    observations = observe(context, mask, weights, model.weights.columns)
    with context.comm.agreeing():
        refuse_conflicts(row_features(options) | observations.features)
    components = model.as_penalised
    scaled = scale(context, observations, fixed_H=components)
    solved = _solved(scaled, components, default_solver(options.loss), options.transform_controls)
    if weights is None and model.weights.others:
        solved.doubts.append(Doubt(LOST_WEIGHTS))
    if model.sizes is None:
        return solved
    return replace(solved, scaled=scaled.dividing_components(model.sizes))


def fit_to_given_H(context: Context[NmfOptions], H: Data | None) -> Solved:
    """What `transform` does, except that `tol=0` asks for the chosen solver's own iterates."""
    options = context.options
    with context.comm.agreeing():
        solver = choose_solver(options, {Feature.FIXED_H})
        H = checked_H(context, H)
    scaled = scale(context, observe(context), fixed_H=H)
    if options.tol:
        solver = default_solver(options.loss)
        limits = options.transform_controls
    else:
        problem = replace(scaled.problem, seed=context.draw_seed(), shuffle=bool(options.shuffle))
        scaled = replace(scaled, problem=problem)
        limits = Controls(options.max_iter, 0.0)
    with context.controls(1, scaled.objective_unit, limits=limits) as controls:
        return _solved(scaled, H, solver, controls)
