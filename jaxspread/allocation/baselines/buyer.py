"""Handing out money by scores, within the bounds of every rate."""

import numpy as np

from jaxspread.allocation.resources.space import DecisionSpace

# Less than this share of an amount, or of a rate's room, counts as none.
CRUMB = 1e-12


class Buyer:
    """Purchases ``x``, of shape ``(stages, sites)``, that only grow, at the `sites` of a mask.

    Each method tops a stage's spending up to `amount`, as far as the bounds allow.
    """

    def __init__(self, space: DecisionSpace, sites: np.ndarray | bool = True) -> None:
        self.space, self.x, self._sites = space, np.zeros(space.shape), sites
        assert space.incidence is not None
        self._moves = space.incidence

    def take_free(self, stage: int) -> None:
        """Buy all there is of the sites that cost nothing."""
        free = self.space.price[stage] == 0
        if free.any():
            self._add(stage, np.where(free, np.inf, 0.0))

    def share(self, stage: int, amount: float, scores: np.ndarray) -> None:
        """In proportion to `scores`. What a site cannot take goes to the others."""
        for _ in range(1000):
            left = self._left(stage, amount)
            weights = scores * (self._headroom(stage) > 0) * (self.space.price[stage] > 0)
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
        left = amount - self.space.spending(self.x)[stage].sum()
        return left if left > CRUMB * amount else 0.0

    def _marginal_price(self, stage: int) -> np.ndarray:
        return self.space.price[stage] * self.space.cost_model.marginal(self.x[stage])

    def _bought(self, stage: int, money: np.ndarray) -> np.ndarray:
        """How much more of each site this `money` buys."""
        model, held = self.space.cost_model, self.x[stage]
        units = np.divide(money, self.space.price[stage], 0 * money, where=money > 0)
        if model.linear:
            return units
        return np.maximum(model.bought(model.cost(held) + units) - held, 0.0) * (money > 0)

    def _spare(self, stage: int) -> np.ndarray:
        """How much more this stage can cut each rate, with no later stage passing a bound."""
        space, acts = self.space, self.space.kernel[:, stage]
        if not acts.any():
            return np.zeros(len(space.room))
        spare = space.room - space.in_force(self.x)[acts > 0]
        return (spare * (spare > CRUMB * space.room) / acts[acts > 0, None]).min(0)

    def _headroom(self, stage: int) -> np.ndarray:
        room = self._moves.least(self._spare(stage)[self._moves.row] / self._moves.strength)
        return np.where(self._sites, room, 0.0)

    def _add(self, stage: int, wanted: np.ndarray) -> None:
        """Buy `wanted`, less where a rate cannot take what its sites ask of it together."""
        wanted = np.minimum(wanted, self._headroom(stage))
        spare, load = self._spare(stage), self.space.moves @ wanted
        fits = np.divide(spare, load, np.ones(len(load)), where=load > spare)
        self.x[stage] += wanted * self._moves.least(fits[self._moves.row])
