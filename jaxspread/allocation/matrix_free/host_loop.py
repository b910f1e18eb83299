"""The compiled first-order search, run from the host in short stretches that can be timed."""

import time
from dataclasses import replace

import jax
import numpy as np

from jaxspread._checks import Floats
from jaxspread._precision import fresh
from jaxspread.allocation.convex.terms import growth_shift
from jaxspread.allocation.convex.watch import OUT_OF_TIME, Watch
from jaxspread.allocation.matrix_free.arrays import as_arrays
from jaxspread.allocation.matrix_free.compiled import OracleKind, blank_state, goal, stretch
from jaxspread.allocation.matrix_free.draws import MeanDraw, WorstDraw
from jaxspread.allocation.matrix_free.growth import Eigenproblems, MeanGrowth, WorstGrowth
from jaxspread.allocation.matrix_free.oracle import RiskOracle
from jaxspread.allocation.plan import FAILED, HEURISTIC, OPTIMAL
from jaxspread.allocation.problem import AllocationProblem
from jaxspread.allocation.solution import Solution
from jaxspread.network import Network
from jaxspread.risk.timeline import step_rates

# The seconds that a stretch aims to last, and the steps of the first.
_STRETCH, _FIRST_STEPS = 0.25, 4
# Each stretch costs about two steps more, so with no deadline the later ones have at least these.
_UNHURRIED = 32
# Once time is up, any allowed plan with a precise value will do, if one comes within these steps.
_ANY_GAP, _LAST_STEPS = 2.0, 60


class HostLoop:
    """The searches of one concrete `problem`.

    Attributes:
        shift: what makes a growth rate positive. Caps and values here include it.
    """

    def __init__(self, problem: AllocationProblem) -> None:
        self.problem, members, recurrence = problem, problem.members, problem.linear
        self.structure, numbers = as_arrays(members[0], recurrence, problem.space, None)
        averaged = problem.uncertainty is not None and problem.uncertainty.averaged
        self.kind: OracleKind = RiskOracle
        self.shift = 0.0
        if recurrence.growth:
            self.kind, space = MeanGrowth if averaged else WorstGrowth, problem.space.compact()
            self.shift = growth_shift(members, space)
            self._eigenproblems = Eigenproblems(members, recurrence, space, self.shift)
            numbers = numbers._replace(ticket=self._eigenproblems.ticket)
        elif len(members) > 1:
            self.kind = MeanDraw if averaged else WorstDraw
            timeline = recurrence.timeline(members[0], problem.space.settled)
            beta, delta = zip(*(step_rates(net, timeline) for net in members), strict=True)
            numbers = numbers._replace(beta=np.stack(beta), delta=np.stack(delta))
        shares = problem.shares if averaged else np.ones(len(members))
        self.numbers = numbers._replace(log_shares=np.log(shares))

    def solve(
        self, cap: Floats | None, tol: float, steps: int, watch: Watch, sites: Floats = True
    ) -> tuple[Solution, np.ndarray]:
        """The best solution on a mask of `sites`, and each decision's gain there."""
        space = self.problem.space
        only = replace(space, only=np.broadcast_to(sites, space.shape).ravel())
        with jax.enable_x64(True):
            numbers = fresh(self.numbers._replace(space=only, cap=cap))
            state = blank_state(self.kind, self.structure, numbers)
            done, stride, enough, rushed = 0, _FIRST_STEPS, tol, False
            while True:
                began, until = time.monotonic(), min(done + stride, steps)
                aim = goal(tol, until, enough)
                end, state = stretch(self.kind, self.structure, numbers, aim, state)
                done = int(state.steps)
                watch.closing(float(end.gap), tol)
                if end.code != FAILED or done < until or done >= steps or rushed:
                    break
                stride *= 1 + (time.monotonic() - began < _STRETCH / 2)
                stride = max(stride, _UNHURRIED) if watch.deadline is None else stride
                if rushed := watch.expired:
                    stride, enough = _LAST_STEPS, _ANY_GAP
            end, found = jax.device_get((end, state.point.found))
        code = int(end.code)
        if code == OPTIMAL and end.gap > tol:
            code = HEURISTIC
        solution = Solution(
            space=space,
            x=end.x,
            value=float(end.risk),
            shift=self.shift,
            gap=float(end.gap),
            code=code,
            surplus=bool(end.surplus) and not watch.expired,
            finite_discount=float(end.discount) if np.isinf(end.risk) else None,
            message=OUT_OF_TIME if rushed and code == FAILED else "",
            worst=self._worst(found.values),
        )
        return solution, found.gain

    def _worst(self, values: np.ndarray) -> Network | None:
        members = self.problem.members
        if self.problem.uncertainty is None:
            return None
        return members[(values.reshape(len(members), -1).max(1) - self.numbers.log_shares).argmax()]
