"""A convex problem on the host, its candidate answers, and their certificate."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxspread.allocation.convex.certificate import Bound, ShadowPrices, lower_bound
from jaxspread.allocation.convex.posynomials import PosynomialSystem
from jaxspread.allocation.convex.watch import Watch
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.allocation.solution import Solution, relative_gap
from jaxspread.solvers.geometric_program import Iterate

# A cap that is met to within the rounding of a risk counts as met.
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Program:
    """Least value of `system` over `space` or, with `cap`, least spending with no more value.

    Attributes:
        space: a compact one.
        shift: by how much the system's value exceeds the objective.
        weights: prices to put in place of the real ones in that least spending, if any.
        watch: when to stop with the best so far, and whom to tell of progress.
    """

    system: PosynomialSystem
    space: DecisionSpace
    cap: float | None = None
    shift: float = 0.0
    weights: np.ndarray | None = None
    watch: Watch = field(default_factory=Watch)

    @property
    def charge(self) -> np.ndarray:
        return self.space.prices if self.weights is None else self.weights

    def bill(self, x: np.ndarray) -> float:
        """The spending on `x`, at the prices that are minimised under a cap."""
        return float(self.charge @ self.space.cost_model.cost(x))

    def size(self, found: Solution) -> float:
        """What is minimised: the value or, under a cap, the bill."""
        return found.value if self.cap is None else self.bill(found.x)

    def meets_cap(self, value: float) -> bool:
        return self.cap is None or value <= self.cap * (1 + ROUNDING)

    @cached_property
    def useful(self) -> np.ndarray:
        """Which decisions can be bought and bear on the value, or help to meet a demand."""
        used = np.bincount(self.system.effect.indices, minlength=self.space.price.size) > 0
        if self.space.demands is not None:
            used |= self.space.demands.matrix.minimum(0).sum(0) < 0
        return used & (self.space.most > 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate(Solution):
    """A solution of a `Program`, with a flat decision and what has been proven of it.

    Attributes:
        y: the log states, as `PosynomialSystem.value` gives them.
        bound: the lower bound behind the gap, if one was needed.
        multipliers: the balanced term multipliers behind `bound`. They are also the derivatives of
            the least log value with respect to the terms' log weights.
        steps: solver iterations, over all the programmes that were solved.
        last: the last `LogForm` with its last `Iterate`, where a solver was needed.
        halfway: an earlier iterate in that form, from which a like problem can go on.
    """

    y: np.ndarray
    bound: Bound | None = None
    multipliers: np.ndarray | None = None
    steps: int = 0
    last: tuple | None = field(default=None, repr=False)
    halfway: Iterate | None = field(default=None, repr=False)


def assess(program: Program, x: np.ndarray) -> Candidate:
    """Bring `x` within the budgets and bounds, and find its value."""
    x = program.space.repair(x)
    value, y = program.system.value(x)
    return Candidate(space=program.space, x=x, value=value, shift=program.shift, y=y)


def certify(
    program: Program,
    found: Candidate,
    multipliers: np.ndarray | None = None,
    prices: ShadowPrices | None = None,
) -> Candidate:
    """Prove a gap for `found`, from a solver's multipliers or else from its own tangent.

    The better of the new bound and any that it already has is kept.
    """
    if multipliers is None and np.isfinite(found.value):
        multipliers = program.system.tangent(found.x, found.y)
    if multipliers is not None:
        a, g, multipliers = program.system.minorant(multipliers)
        if np.isfinite(a) and np.isfinite(g).all():
            bound = lower_bound(program.space, a, g, program.cap, prices, program.charge)
            if found.bound is None or bound.lower > found.bound.lower:
                found = found.with_(bound=bound, multipliers=multipliers)
    return found.with_(gap=proven_gap(program, found))


def proven_gap(program: Program, found: Candidate) -> float:
    """How far below the objective at `found` the optimum may lie, as a share of it."""
    if found.bound is None or not np.isfinite(found.value) or not program.meets_cap(found.value):
        return np.inf
    if program.cap is None:
        return max(float(-np.expm1(found.bound.lower - np.log(found.value))), 0.0)
    return relative_gap(found.bound.lower, program.bill(found.x))
