"""What passes between a solver and a backend that runs whole iterations itself."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

from gpunmf._backends.records import Guard, StepRule
from gpunmf._backends.types import Factor, HostArray


class SideRule(NamedTuple):
    """For W or for H. The first `fixed` components keep their values."""

    l1: float
    l2: float
    most_sweeps: int
    fixed: int = 0


class HalsRule(NamedTuple):
    """The balance is checked every `drift_period` iterations, or never if that is 0."""

    W: SideRule
    H: SideRule
    baseline: float
    sweep_tol: float
    extrapolate: bool
    drift_period: int = 0
    last_iteration: int = 0


class SideIterates(NamedTuple):
    updated: Factor
    extrapolated: Factor
    sweeps: HostArray


class HalsIterates(NamedTuple):
    """All that the next iteration depends on. `weight` and `ceiling` are the momentum's."""

    W: SideIterates
    H: SideIterates
    objective: HostArray
    weight: HostArray
    ceiling: HostArray
    balance: HostArray


class HalsBatch(Protocol):
    """Restarts in the backend's own layout. A place counts those that are still running."""

    def step(self, iteration: int) -> list[float]:
        """Returns their objectives."""

    def first_changes(self) -> HostArray:
        """Of H, by the first sweep of the last step."""

    def W_of(self, place: int, earlier: bool) -> Factor:
        """A copy of the one that was measured by the last step, or by the step before."""

    def H_of(self, place: int, earlier: bool) -> Factor: ...

    def keep(self, places: list[int]) -> None: ...

    def iterates(self) -> HalsIterates: ...

    def close(self) -> None: ...


class MuRule(NamedTuple):
    """`constant` completes the loss. Momentum, if any, leaves no entry below `floor`."""

    guard: Guard
    step: StepRule
    constant: float
    extrapolate: bool
    floor: float


class MuIterates(NamedTuple):
    """As in `solvers.MU`'s state: the plain step, and that step with its momentum."""

    updated_W: Factor
    updated_H: Factor
    following_W: Factor
    following_H: Factor
    objective: HostArray
    streak: HostArray


MuStep: TypeAlias = Callable[[MuIterates], MuIterates]
