"""The decisions that budgets and bounds allow."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import jax
import numpy as np
import scipy.sparse as sp

from jaxspread._checks import Floats
from jaxspread.allocation.resources.rows import Rows
from jaxspread.allocation.resources.sites import Sites

# An amount below this buys nothing, and dividing by it could overflow.
_LEAST_MONEY = 1e-100
# The share of a budget that is held back, so that the sum is within it in any order of addition.
BUDGET_MARGIN = 2e-14
# A row that every decision at its most passes by less than this can never bind.
SLACK_ROW = 1 + 1e-15
# A budget of which less than this share is left was meant to be spent in full.
_NEARLY_SPENT = 1e-3
# A linear programme leaves a ten-billionth of the excess that it mends, so few are needed.
_MENDS = 4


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
        own: the rows of the user's own limits, or None.
    """

    budget: Floats | None = None
    total: Floats | None = None
    only: np.ndarray | None = None
    tally: np.ndarray | None = None
    own: Rows | None = None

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
        if self.own is not None:
            upper[self.own.take(self.own.packing & (self.own.sides == 0)).matrix.indices] = 0.0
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
        if self.shape[0] == 1 and not self.shared.size and self.tally is None and self.own is None:
            return sp.csr_array((0, self.price.size)), np.zeros(0, int)
        shared = sp.diags_array(1 / self.room[self.shared]) @ self.moves[self.shared]
        loads = sp.vstack([sp.diags_array(1 / self.limit), shared])
        rows = sp.csr_array(sp.kron(sp.csr_array(self.tightest), loads, format="csr"))
        if self.tally is not None:
            rows = sp.vstack([rows, sp.csr_array(self.tally[None])], format="csr")
        if self.own is not None:
            matrix, sides = self.own.take(self.own.packing & (self.own.sides > 0))
            rows = sp.vstack([rows, sp.diags_array(1 / sides) @ matrix], format="csr")
        kept = np.flatnonzero(rows @ self.most > SLACK_ROW)
        return rows[kept], kept % max(loads.shape[0], 1)

    @cached_property
    def demands(self) -> Rows | None:
        """The rows of `own` that can call for more spending, if there are any."""
        return (
            None if self.own is None or self.own.packing.all() else self.own.take(~self.own.packing)
        )

    @cached_property
    def rows(self) -> Rows:
        """All rows but the budgets': `joint`, and then the `demands`."""
        joint = Rows(self.joint, np.ones(self.joint.shape[0]))
        return joint if self.demands is None else Rows.joined([joint, self.demands])

    @cached_property
    def _with_budgets(self) -> Rows:
        money = np.zeros((len(self.budgets), self.price.size))
        for row, (paid, _) in zip(money, self.budgets, strict=True):
            row[paid] = self.prices[paid]
        return Rows.joined([self.rows, Rows(sp.csr_array(money), self.amounts)])

    @cached_property
    def least(self) -> np.ndarray | None:
        """The allowed decision of least spending; None if the limits allow no decision."""
        if self.demands is None:
            return np.zeros(self.price.size)
        x = self._with_budgets.cheapest(self.prices, self.most)
        return None if x is None else self._mended(x)

    def repair(self, x: np.ndarray) -> np.ndarray:
        """Bring `x` into the set, which must not be empty. Zeros stay, if `demands` allow."""
        mended = self._mended(x)
        mended = self.least if mended is None else mended
        assert mended is not None
        return mended

    def _mended(self, x: np.ndarray) -> np.ndarray | None:
        x = self._scaled_down(x)
        for _ in range(_MENDS):
            if self.demands is None or self.demands.holds(x):
                return x
            if (near := self._with_budgets.nearest(x, self.most)) is None:
                break
            x = self._scaled_down(near)
        return None

    def _scaled_down(self, x: np.ndarray) -> np.ndarray:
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
        if (self.kernel[:, 0] != self.kernel.max()).any() or self.own is not None:
            return None
        x = np.zeros(stages * sites)
        x[:sites] = self.upper[:sites] * useful.reshape(stages, sites).any(0)
        return x if np.allclose(self.repair(x), x, rtol=100 * BUDGET_MARGIN, atol=0) else None
