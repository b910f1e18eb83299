"""An allocation problem, its answer, and the check that turns a guess into an answer."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxspread.allocation.allowed import Allowed
from jaxspread.allocation.certificate import Bound, Prices, lower_bound
from jaxspread.allocation.plan import FAILED, INFEASIBLE
from jaxspread.allocation.system import System


@dataclass(frozen=True, eq=False)
class Problem:
    """Least value of `system` over `allowed` or, with `cap`, least spending with no more value.

    Attributes:
        weights: prices to put in place of the real ones in that least spending, if any.
    """

    system: System
    allowed: Allowed
    cap: float | None = None
    weights: np.ndarray | None = None

    @property
    def charge(self) -> np.ndarray:
        return self.allowed.price if self.weights is None else self.weights

    def bill(self, x: np.ndarray) -> float:
        """What is minimised under a cap."""
        return float(self.charge @ (np.expm1(x) if self.allowed.levers.reciprocal else x))

    @cached_property
    def useful(self) -> np.ndarray:
        """Which decisions can be bought and bear on the value."""
        used = np.bincount(self.system.effect.indices, minlength=len(self.allowed.price)) > 0
        return used & (self.allowed.most > 0)


@dataclass(frozen=True, eq=False)
class Solution:
    """An allowed decision with its true value, and what is proven of it.

    Attributes:
        x: the flat decision.
        value, y: as `System.value` gives them.
        gap: the proven relative distance from the optimum.
        bound: the proof, if one was needed.
        flow: the balanced term multipliers behind `bound`. They are also the derivatives of the
            least log value with respect to the terms' log weights.
        code: an index into `STATUSES`. If it says that there is no plan, `x` is the nearest miss:
            of least value, or of least growth where every value is infinite.
        steps: solver iterations, over all the programmes that were solved.
        message: why there is no plan, where that does not follow from the rest.
        last: the last `Formulation` with its last `Iterate`, where a solver was needed.
    """

    x: np.ndarray
    value: float
    y: np.ndarray
    gap: float = np.inf
    bound: Bound | None = None
    flow: np.ndarray | None = None
    code: int = FAILED
    steps: int = 0
    message: str = ""
    last: Any = field(default=None, repr=False)

    @property
    def ok(self) -> bool:
        return self.code < INFEASIBLE

    def with_(self, **changes: Any) -> "Solution":
        return replace(self, **changes)


def assess(problem: Problem, x: np.ndarray) -> Solution:
    """Bring `x` within the budgets and bounds, and find its value."""
    x = problem.allowed.repair(x)
    return Solution(x, *problem.system.value(x))


def certify(
    problem: Problem,
    solution: Solution,
    flow: np.ndarray | None = None,
    prices: Prices | None = None,
) -> Solution:
    """Prove a gap for `solution`, from a solver's multipliers or else from its own tangent.

    The better of the new bound and any that it already has is kept.
    """
    system, bound = problem.system, solution.bound
    if flow is None and np.isfinite(solution.value):
        flow = system.tangent(solution.x, solution.y)
    if flow is not None:
        a, g, flow = system.minorant(flow)
        if np.isfinite(a) and np.isfinite(g).all():
            found = lower_bound(problem.allowed, a, g, problem.cap, prices, problem.charge)
            if bound is None or found.lower > bound.lower:
                solution = solution.with_(bound=found, flow=flow)
    return solution.with_(gap=proven_gap(problem, solution))


# A cap that is met to within the rounding of a risk counts as met.
ROUNDING = 1e-12


def proven_gap(problem: Problem, solution: Solution) -> float:
    """How far below the objective at `solution` the optimum may lie, as a share of it."""
    if solution.bound is None or not np.isfinite(solution.value):
        return np.inf
    if problem.cap is None:
        return max(float(-np.expm1(solution.bound.lower - np.log(solution.value))), 0.0)
    if solution.value > problem.cap * (1 + ROUNDING):
        return np.inf
    spent = problem.bill(solution.x)
    return float(np.clip(1 - solution.bound.lower / spent, 0.0, 1.0)) if spent else 0.0
