"""The decisions that budgets and bounds allow."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxspread._checks import checked, per_item, scalar
from jaxspread.allocation.levers import Levers


def _usable(money: Any) -> Any:
    """An amount so small that dividing by it would overflow buys nothing."""
    return None if money is None else money * (money > 1e-100)


@dataclass(frozen=True, eq=False)
class Allowed:
    """A convex set of flat decisions ``x >= 0``, stage after stage.

    Attributes:
        budget: ``(stages,)`` the most that each stage may spend, or None.
        total: the most that all stages together may spend, or None.
        only: a mask of the decisions that may be above 0, or None for all.
        tally: weights for one more bound, ``tally @ x <= 1``, or None.
    """

    levers: Levers
    budget: np.ndarray | None = None
    total: float | None = None
    only: np.ndarray | None = None
    tally: np.ndarray | None = None

    @classmethod
    def of(cls, levers: Levers, budget: Any, total_budget: Any) -> "Allowed":
        """From the arguments of `allocate`, which are checked."""
        if budget is not None:
            budget = per_item("budget", checked("budget", budget), levers.shape[0], "stage")
        total = None if total_budget is None else float(scalar("total_budget", total_budget))
        return cls(levers, _usable(budget), _usable(total))

    @cached_property
    def price(self) -> np.ndarray:
        return self.levers.price.ravel()

    @cached_property
    def purses(self) -> list[tuple[slice, float]]:
        """Each budget, with the decisions that it pays for: the stages', then the total."""
        stages, sites = self.levers.shape
        purses = []
        if self.budget is not None:
            purses = [(slice(k * sites, (k + 1) * sites), self.budget[k]) for k in range(stages)]
        return purses + [(slice(None), self.total)] * (self.total is not None)  # type: ignore[list-item]

    def spending(self, x: np.ndarray) -> np.ndarray:
        return self.levers.spending(x.reshape(self.levers.shape)).ravel()

    def bought(self, money: np.ndarray) -> np.ndarray:
        """The inverse of `spending`; infinite where the price is 0."""
        units = np.divide(money, self.price, np.full(len(money), np.inf), where=self.price > 0)
        return np.log1p(units) if self.levers.reciprocal else units

    @cached_property
    def limit(self) -> np.ndarray:
        """The most of each decision that the bounds allow, were it the only one."""
        peak = self.levers.kernel.max(0)[:, None]
        limit = np.divide(self.levers.limit, peak, np.zeros(self.levers.shape), where=peak > 0)
        return limit.ravel() if self.only is None else limit.ravel() * self.only

    @cached_property
    def most(self) -> np.ndarray:
        """The same, within the budgets too."""
        money = np.full(len(self.price), np.inf)
        for paid, amount in self.purses:
            money[paid] = np.minimum(money[paid], amount)
        return np.minimum(self.limit, self.bought(money))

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
        levers = self.levers
        if levers.shape[0] == 1 and not levers.shared.size and self.tally is None:
            return sp.csr_array((0, len(self.price))), np.zeros(0, int)
        shared = sp.diags_array(1 / levers.room[levers.shared]) @ levers.moves[levers.shared]
        loads = sp.vstack([sp.diags_array(1 / levers.limit), shared])
        rows = sp.csr_array(sp.kron(sp.csr_array(levers.tightest), loads, format="csr"))
        if self.tally is not None:
            rows = sp.vstack([rows, sp.csr_array(self.tally[None])], format="csr")
        kept = np.flatnonzero(rows @ self.most > 1 + 1e-15)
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
        for paid, amount in self.purses:
            money = self.spending(x)
            # The margin keeps the sum within the budget in whatever order it is added up.
            if money[paid].sum() > amount * (1 - 1e-14):
                money[paid] *= amount * (1 - 2e-14) / money[paid].sum()
                x[paid] = np.minimum(x, self.bought(money))[paid]
        return x

    def fill(self, x: np.ndarray) -> np.ndarray:
        """Scale `x` up to each budget that it all but uses. Follow this with `repair`."""
        money, free = self.spending(x), x < self.limit
        for paid, amount in self.purses:
            left, movable = amount - money[paid].sum(), money[paid] @ free[paid]
            if 0 < left < 1e-3 * movable:
                money[paid] *= 1 + free[paid] * left / movable
        return np.where(free & (self.price > 0), self.bought(money), x)

    def everything(self, useful: np.ndarray) -> np.ndarray | None:
        """The decision that cuts every `useful` rate as far as any can, if the set has one."""
        stages, sites = self.levers.shape
        if (self.levers.kernel[:, 0] != self.levers.kernel.max()).any():
            return None
        x = np.zeros(stages * sites)
        x[:sites] = self.limit[:sites] * useful.reshape(stages, sites).any(0)
        return x if np.allclose(self.repair(x), x, rtol=1e-12, atol=0) else None
