"""Handing out money by scores, within the bounds of every rate."""

import numpy as np

from jaxspread.allocation.levers import Levers

# Less than this share of an amount, or of a rate's room, counts as none.
CRUMB = 1e-12


class Buyer:
    """Purchases ``x``, of shape ``(stages, sites)``, that only grow.

    Each method tops a stage's spending up to `amount`, as far as the bounds allow.
    """

    def __init__(self, levers: Levers) -> None:
        self.levers, self.x = levers, np.zeros(levers.shape)
        self._moves = levers.moves.tocoo()

    def take_free(self, stage: int) -> None:
        """Buy all there is of the sites that cost nothing."""
        free = self.levers.price[stage] == 0
        if free.any():
            self._add(stage, np.where(free, np.inf, 0.0))

    def share(self, stage: int, amount: float, scores: np.ndarray) -> None:
        """In proportion to `scores`. What a site cannot take goes to the others."""
        for _ in range(1000):
            left = self._left(stage, amount)
            weights = scores * (self._headroom(stage) > 0) * (self.levers.price[stage] > 0)
            if not left or not weights.any():
                return
            self._add(stage, self._bought(stage, left * (weights / weights.sum())))

    def best_first(self, stage: int, amount: float, gains: np.ndarray) -> None:
        """To the site that gains most for its money, and when that is full to the next."""
        price = self._marginal_price(stage)
        worth = np.divide(gains, price, np.zeros(len(price)), where=price > 0)
        while (left := self._left(stage, amount)) > 0:
            worth *= self._headroom(stage) > 0
            site = worth.argmax()
            if not worth[site] > 0:
                return
            self._add(stage, self._bought(stage, left * (np.arange(len(worth)) == site)))
            worth[site] = 0.0

    def _left(self, stage: int, amount: float) -> float:
        left = amount - self.levers.spending(self.x)[stage].sum()
        return left if left > CRUMB * amount else 0.0

    def _marginal_price(self, stage: int) -> np.ndarray:
        price = self.levers.price[stage]
        return price * np.exp(self.x[stage]) if self.levers.reciprocal else price

    def _bought(self, stage: int, money: np.ndarray) -> np.ndarray:
        units = np.divide(money, self._marginal_price(stage), 0 * money, where=money > 0)
        return np.log1p(units) if self.levers.reciprocal else units

    def _spare(self, stage: int) -> np.ndarray:
        """How much more this stage can cut each rate, with no later stage passing a bound."""
        levers, acts = self.levers, self.levers.kernel[:, stage]
        if not acts.any():
            return np.zeros(len(levers.room))
        spare = levers.room - levers.reductions(self.x)[acts > 0]
        return (spare * (spare > CRUMB * levers.room) / acts[acts > 0, None]).min(0)

    def _least(self, by_entry: np.ndarray) -> np.ndarray:
        """For each site, the least over the rates that it moves."""
        least = np.full(self.x.shape[1], np.inf)
        np.minimum.at(least, self._moves.col, by_entry)
        return least

    def _headroom(self, stage: int) -> np.ndarray:
        return self._least(self._spare(stage)[self._moves.row] / self._moves.data)

    def _add(self, stage: int, wanted: np.ndarray) -> None:
        """Buy `wanted`, less where a rate cannot take what its sites ask of it together."""
        wanted = np.minimum(wanted, self._headroom(stage))
        spare, load = self._spare(stage), self.levers.moves @ wanted
        fits = np.divide(spare, load, np.ones(len(load)), where=load > spare)
        self.x[stage] += wanted * self._least(fits[self._moves.row])
