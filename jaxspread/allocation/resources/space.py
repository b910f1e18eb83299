"""The decisions that budgets and bounds allow."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import jax
import numpy as np
import scipy.sparse as sp

from jaxspread._checks import Floats
from jaxspread.allocation.resources.sites import Sites

# An amount below this buys nothing, and dividing by it could overflow.
_LEAST_MONEY = 1e-100
# The share of a budget that is held back, so that the sum is within it in any order of addition.
BUDGET_MARGIN = 2e-14
# A row that every decision at its most passes by less than this can never bind.
SLACK_ROW = 1 + 1e-15
# A budget of which less than this share is left was meant to be spent in full.
_NEARLY_SPENT = 1e-3


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DecisionSpace(Sites):
    """`Sites` with budgets: a convex set of decisions ``x >= 0``.

    What is added here works on the host, after `compact`, on flat decisions: stage after stage.

    Attributes:
        budget: ``(stages,)`` the most that each stage may spend, or None.
        total: the most that all stages together may spend, or None.
        only: a mask of the decisions that may be above 0, or None for all.
        tally: weights for one more bound, ``tally @ x <= 1``, or None.
    """

    budget: Floats | None = None
    total: Floats | None = None
    only: np.ndarray | None = None
    tally: np.ndarray | None = None

    def compact(self) -> Self:
        budget, total = (
            None if money is None else money * (money > _LEAST_MONEY)
            for money in (self.budget, self.total)
        )
        return replace(Sites.compact(self), budget=budget, total=total)

    @cached_property
    def prices(self) -> np.ndarray:
        """`price`, flat."""
        return self.price.ravel()

    @cached_property
    def budgets(self) -> list[tuple[slice, float]]:
        """Each budget, after the decisions that it pays for: the stages', then the total."""
        sites = self.shape[1]
        by_stage = () if self.budget is None else enumerate(self.budget)
        rows = [(slice(k * sites, (k + 1) * sites), amount) for k, amount in by_stage]
        return rows if self.total is None else [*rows, (slice(None), float(self.total))]

    @property
    def amounts(self) -> np.ndarray:
        """The size of each of `budgets`."""
        return np.array([amount for _, amount in self.budgets])

    def by_decision(self, by_budget: np.ndarray) -> np.ndarray:
        """For each decision, the sum of `by_budget` over the budgets that pay for it."""
        total = np.zeros(self.price.size, by_budget.dtype)
        for (paid, _), value in zip(self.budgets, by_budget, strict=True):
            total[paid] += value
        return total

    def bought(self, money: np.ndarray) -> np.ndarray:
        """The inverse of `spending`; infinite where the price is 0."""
        endless = np.full(len(money), np.inf)
        return self.cost_model.bought(np.divide(money, self.prices, endless, where=self.prices > 0))

    @cached_property
    def upper(self) -> np.ndarray:
        """The most of each decision that the bounds allow, were it the only one."""
        peak = self.kernel.max(0)[:, None]
        upper = np.divide(self.limit, peak, np.zeros(self.shape), where=peak > 0).ravel()
        return upper if self.only is None else upper * self.only

    @cached_property
    def most(self) -> np.ndarray:
        """The same, within the budgets too."""
        money = np.full(self.price.size, np.inf)
        for paid, amount in self.budgets:
            money[paid] = np.minimum(money[paid], amount)
        return np.minimum(self.upper, self.bought(money))

    @property
    def joint(self) -> sp.csr_array:
        """The bounds that several decisions share, as rows ``joint @ x <= 1``."""
        return self._joint[0]

    @property
    def joint_origin(self) -> np.ndarray:
        """What each row of `joint` bounds, among the sites and then the shared rates."""
        return self._joint[1]

    @cached_property
    def _joint(self) -> tuple[sp.csr_array, np.ndarray]:
        if self.shape[0] == 1 and not self.shared.size and self.tally is None:
            return sp.csr_array((0, self.price.size)), np.zeros(0, int)
        shared = sp.diags_array(1 / self.room[self.shared]) @ self.moves[self.shared]
        loads = sp.vstack([sp.diags_array(1 / self.limit), shared])
        rows = sp.csr_array(sp.kron(sp.csr_array(self.tightest), loads, format="csr"))
        if self.tally is not None:
            rows = sp.vstack([rows, sp.csr_array(self.tally[None])], format="csr")
        kept = np.flatnonzero(rows @ self.most > SLACK_ROW)
        return rows[kept], kept % max(loads.shape[0], 1)

    def repair(self, x: np.ndarray) -> np.ndarray:
        """Scale `x` down, where it must be, into the set. Zeros stay zeros."""
        x = np.clip(x, 0, self.most)
        load = self.joint @ x
        if (load > 1).any():
            over = self.joint[np.flatnonzero(load > 1)]
            excess = np.ones(len(x))
            np.maximum.at(excess, over.indices, np.repeat(load[load > 1], np.diff(over.indptr)))
            x /= excess
        for paid, amount in self.budgets:
            money = self.spending(x)
            if money[paid].sum() > amount * (1 - BUDGET_MARGIN / 2):
                money[paid] *= amount * (1 - BUDGET_MARGIN) / money[paid].sum()
                x[paid] = np.minimum(x, self.bought(money))[paid]
        return x

    def fill(self, x: np.ndarray) -> np.ndarray:
        """Scale `x` up to each budget that it all but uses. Follow this with `repair`."""
        money, free = self.spending(x), x < self.upper
        for paid, amount in self.budgets:
            left, movable = amount - money[paid].sum(), money[paid] @ free[paid]
            if 0 < left < _NEARLY_SPENT * movable:
                money[paid] *= 1 + free[paid] * left / movable
        return np.where(free & (self.prices > 0), self.bought(money), x)

    def everything(self, useful: np.ndarray) -> np.ndarray | None:
        """The decision that cuts every `useful` rate as far as any can, if the set has one."""
        stages, sites = self.shape
        if (self.kernel[:, 0] != self.kernel.max()).any():
            return None
        x = np.zeros(stages * sites)
        x[:sites] = self.upper[:sites] * useful.reshape(stages, sites).any(0)
        return x if np.allclose(self.repair(x), x, rtol=100 * BUDGET_MARGIN, atol=0) else None
