"""The rates that a decision leaves, and the way back from derivatives in them to its gains."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.problem import AllocationProblem
from jaxspread.allocation.report import (
    background_rows,
    planned_background,
    planned_network,
    snapshots,
)
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.allocation.search.oracle import LEAK


class PlannedRates:
    """The rates of the planned network, under any decision in `space`.

    Args:
        draws: `beta` and perhaps `delta`, with a leading axis of draws, in place of the network's.

    Attributes:
        base: the planned network of the decision that buys nothing.
    """

    def __init__(
        self,
        problem: AllocationProblem,
        space: DecisionSpace,
        draws: Mapping[str, np.ndarray | None],
    ) -> None:
        self.problem, self.space = problem, space
        self.rows = snapshots(problem.net, problem.clock, space.settled)[0]
        self.base = planned_network(problem.net, problem.clock, space, np.zeros(space.shape))[0]
        self._rates = [self._laid_out(name, draws.get(name)) for name in ("beta", "delta")]
        self.size = sum(rate.size for rate in self._rates)

    def _laid_out(self, name: str, draws: np.ndarray | None) -> np.ndarray:
        """Rates as ``(draws, rows, items)``, with a row for each of the planned snapshots."""
        if draws is None:
            return np.atleast_2d(getattr(self.base, name))[None]
        draws = draws.reshape(len(draws), -1, draws.shape[-1])
        return draws[:, np.minimum(self.rows.snapshot, draws.shape[1] - 1)]

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """`beta` and `delta`, each with a leading axis of draws, and the background."""
        space, base, cut = self.space, self.base, self.space.in_force(x)
        beta, delta = space.apply(self._rates, cut[self.rows.stage if self.problem.clock else 0])
        outside = base.background
        if outside is not None and space.home is not None:
            outside = planned_background(self.problem.net, self.problem.clock, space, x)[0]
        beta = beta.reshape(len(beta), *base.beta.shape)
        return beta, delta.reshape(len(delta), *base.delta.shape), outside

    def gains(
        self, x: np.ndarray, beta: np.ndarray, delta: np.ndarray, background: np.ndarray | None
    ) -> np.ndarray:
        """From the value's derivatives in the logarithms of the rates that `x` leaves."""
        space, clock, stages = self.space, self.problem.clock, len(self.space.kernel)
        beta, delta, by_shelter = np.atleast_2d(beta), np.atleast_2d(delta), None
        if space.heals:  # The log of recovery moves by its distance to the ceiling, over itself.
            now = self(x)[1].mean(0)
            delta = -delta * np.maximum(space.ceiling - now, 0) / np.where(now > 0, now, np.inf)
        if background is not None and space.home is not None:
            background = np.atleast_2d(background)
            stage = np.zeros(len(background), int)
            if clock is not None and clock.until not in (None, np.inf):
                stage = background_rows(self.problem.net, clock)[1]
            by_shelter = _by_stage(background, stage, stages)
        stage = np.broadcast_to(self.rows.stage, len(beta))
        by_rate = _by_stage(np.hstack([beta, delta]), stage, stages)
        return gains_by_site(space, x, by_rate, by_shelter)


def gains_by_site(
    space: DecisionSpace, x: np.ndarray, by_rate: np.ndarray, by_shelter: np.ndarray | None = None
) -> np.ndarray:
    """The chain rule through `Sites.in_force` and `Sites.shelter`, from gains in what they give."""
    if space.cost_model.shares:
        by_rate = by_rate * (space.in_force(x) < space.room)
    by_site = by_rate @ space.moves
    if by_shelter is not None and space.home is not None:
        by_site += by_shelter @ space.home.matrix
    return space.kernel.T @ (by_site * space.cost_model.cut_slope(space.kernel @ x))


def leaking(space: DecisionSpace, x: np.ndarray) -> np.ndarray:
    """`x`, short of closing any site, since a closed rate has no derivative to tell its worth."""
    if not space.cost_model.shares:
        return x
    return x / np.maximum((space.kernel @ x).max(0) / (1 - LEAK), 1)


def _by_stage(rows: np.ndarray, stage: np.ndarray, stages: int) -> np.ndarray:
    where = stage, np.arange(len(stage))
    return sp.csr_array((np.ones(len(stage)), where), (stages, len(stage))) @ rows
