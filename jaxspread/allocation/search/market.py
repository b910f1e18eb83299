"""The decisions that a search may make: within budgets and bounds, in whole sites or doses."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from jaxspread._checks import whole
from jaxspread.allocation.problem import AllocationProblem
from jaxspread.allocation.resources.cost_models import WholeCost
from jaxspread.allocation.resources.space import DecisionSpace

# Prices that add up to a budget, such as 0.1 three times to 0.3, may pass it by this share.
ROUNDING = 1e-12
# An amount within this of a whole number of doses is that number.
_GRAIN_ROUNDING = 1e-7
# The smallest purchases, which together hold this share of the money, are noise of the descent.
_DUST = 0.005
_CHUNK = 256


@dataclass(frozen=True, eq=False)
class Market:
    """A compact `DecisionSpace`, with what is discrete in it. Decisions are ``(stages, sites)``.

    Attributes:
        grain: ``(sites,)`` the number of equal parts in which each is sold, or None for any amount.
        most_sites: how many sites may get money, or None for all.
    """

    space: DecisionSpace
    grain: np.ndarray | None
    most_sites: int | None = None

    @classmethod
    def of(cls, problem: AllocationProblem, immune: np.ndarray | float = 0.0) -> Self:
        """What `problem` allows, where the share `immune` of each node needs no dose."""
        space, people, grain = problem.space, problem.net.population, None
        if space.cost_model.whole:
            grain = np.ones(space.count)
        elif space.cost_model.shares and space.at_node and people is not None:
            # A decision is a share of those who can take a dose; each pays a person's share.
            grain = np.floor(people * (1 - immune) + _GRAIN_ROUNDING)
            space = _offering(replace(space, price=space.price * grain / people), grain > 0)
        space = space.compact()
        most = None if problem.max_sites is None else whole("max_sites", problem.max_sites)
        return cls(space, None if grain is None else grain[space.origin], most)

    @property
    def whole(self) -> bool:
        return self.space.cost_model.whole

    @property
    def nothing(self) -> np.ndarray:
        return np.zeros(self.space.shape)

    @cached_property
    def top(self) -> np.ndarray:
        """The most of each decision, were it the only one."""
        return self.in_parts(self.space.most.reshape(self.space.shape)) * (self.most_sites != 0)

    @cached_property
    def price(self) -> np.ndarray:
        """Prices to divide by: a free site has one that is tiny beside the others."""
        price = self.space.price
        return np.maximum(price, ROUNDING * (price[price > 0].min() if price.any() else 1.0))

    @cached_property
    def amounts(self) -> np.ndarray:
        """The money that each stage would spend if all were spent as early as it can be."""
        space = self.space
        useful = space.spending(self.top).sum(1)
        most = useful if space.budget is None else np.minimum(space.budget, useful)
        if space.total is None:
            return most
        return np.diff(np.minimum(np.cumsum(most), space.total), prepend=0.0)

    @cached_property
    def size(self) -> float:
        """About how many purchases a plan makes."""
        each = self.space.spending(self.top)
        if not each.any():
            return 1.0
        count = self.amounts.sum() / np.median(each[each > 0])
        return float(np.clip(count, 1, min(np.count_nonzero(each), self.most_sites or np.inf)))

    def spent(self, x: np.ndarray) -> float:
        return float(self.space.spending(x).sum())

    def within(self, total: float) -> Self:
        """The same with no more than `total` to spend."""
        if self.space.total is not None:
            total = min(total, float(self.space.total))
        return replace(self, space=replace(self.space, total=np.float64(total)))

    def on(self, sites: np.ndarray) -> Self:
        """The same with only the `sites` of a mask for sale."""
        only = np.broadcast_to(sites, self.space.shape).ravel()
        return replace(self, space=replace(self.space, only=only))

    def as_whole(self) -> Self:
        """Doses, sold only as whole sites."""
        model = WholeCost(self.space.cost_model.efficacy)  # type: ignore[attr-defined]
        space = replace(self.space, cost_model=model)
        return replace(self, space=space, grain=np.ones(space.shape[1]))

    def allows(self, x: np.ndarray) -> bool:
        """Whether `x` is within every limit."""
        money, flat = self.space.spending(x).ravel(), x.ravel()
        return bool(
            all(money[paid].sum() <= most * (1 + ROUNDING) for paid, most in self.space.budgets)
            and (x <= self.top * (1 + ROUNDING)).all()
            and (self.space.joint @ flat <= 1 + ROUNDING).all()
            and (self.most_sites is None or np.count_nonzero(x.any(0)) <= self.most_sites)
        )

    def has_room(self, x: np.ndarray) -> bool:
        """Whether the budgets and the limit on sites let anything be added to `x`."""
        space, paid = self.space, self.space.spending(x).sum(1)
        left = (
            np.full(len(x), np.inf)
            if space.budget is None
            else space.budget * (1 + ROUNDING) - paid
        )
        if space.total is not None:
            left = np.minimum(left, space.total * (1 + ROUNDING) - paid.sum())
        least = space.price / self.grain if self.grain is not None else _DUST * paid.sum()
        possible = (x < self.top) & (least <= left[:, None])
        if self.whole and (joint := space.joint).shape[0]:
            load = np.repeat(joint @ x.ravel(), np.diff(joint.indptr))
            possible.flat[joint.indices[load + joint.data > 1 + ROUNDING]] = False
        if np.count_nonzero(used := x.any(0)) == self.most_sites:
            possible &= used
        return bool(possible.any())

    def evenly(self, overspend: float = 1.0) -> np.ndarray:
        """The same share of every site, at `overspend` times the budgets, allowed or not."""
        amounts = self.amounts
        if self.space.budget is None and self.space.kernel[-1, 0] < self.space.kernel.max():
            amounts = np.full(len(amounts), amounts.mean())  # What fades is bought again.
        most = self.space.limit * (self.top > 0)
        everything = self.space.spending(most).sum(1)
        share = overspend * amounts / np.where(everything > 0, everything, np.inf)
        model = self.space.cost_model
        return np.minimum(model.bought(model.cost(most) * share[:, None]), self.top)

    def buy(
        self,
        scores: np.ndarray,
        x: np.ndarray | None = None,
        most: np.ndarray | None = None,
        money: float = np.inf,
    ) -> np.ndarray:
        """Add to `x` in order of `scores`, earliest stage first, leaving out scores of 0.

        Each decision takes all that the limits allow, up to `most` more, and all up to `money`.
        """
        space, model = self.space, self.space.cost_model
        x = self.nothing if x is None else x.copy()
        wanted = (self.top - x if most is None else np.minimum(most, self.top - x)).ravel()
        scores = np.broadcast_to(scores, x.shape).ravel()
        order = np.flatnonzero((scores > 0) & (wanted > 0))
        order = order[np.argsort(-scores[order], kind="stable")]
        paid = space.spending(x).sum(1)
        left = (
            np.full(len(x), np.inf)
            if space.budget is None
            else space.budget * (1 + ROUNDING) - paid
        )
        total = np.inf if space.total is None else space.total * (1 + ROUNDING) - paid.sum()
        used, joint = np.asarray(x.any(0)), space.joint.tocsc()
        free, load = (self.most_sites or np.inf) - used.sum(), joint @ x.ravel()
        smallest = np.zeros(x.size) if self.grain is None else (space.price / self.grain).ravel()
        crumb = 10 * ROUNDING * self.amounts.sum()
        while len(order) and money > 0:
            for index in order[:_CHUNK].tolist():
                stage, site = divmod(index, x.shape[1])
                price, held, purse = (
                    space.price[stage, site],
                    x[stage, site],
                    min(left[stage], total),
                )
                if (free <= 0 and not used[site]) or money <= 0:
                    continue
                amount = wanted[index]
                if price > 0:
                    purse = purse if self.grain is not None else min(purse - crumb, money)
                    amount = min(
                        amount, model.bought(model.cost(held) + max(purse, 0) / price) - held
                    )
                rows = joint.indices[joint.indptr[index] : joint.indptr[index + 1]]
                weights = joint.data[joint.indptr[index] : joint.indptr[index + 1]]
                if len(rows):
                    amount = min(amount, ((1 - load[rows]) / weights).min())
                if self.grain is not None:
                    amount = np.floor(amount * self.grain[site] + ROUNDING) / self.grain[site]
                if amount > ROUNDING * wanted[index]:
                    bill = price * (model.cost(held + amount) - model.cost(held))
                    x[stage, site], load[rows] = held + amount, load[rows] + weights * amount
                    left[stage], total, money = left[stage] - bill, total - bill, money - bill
                    free, used[site] = free - (not used[site]), True
            order = order[_CHUNK:]
            purses = np.minimum(left, total)[order // x.shape[1]]
            fits = (purses >= np.maximum(smallest[order], 2 * crumb)) | (space.prices[order] == 0)
            order = order[fits & ((free > 0) | used[order % x.shape[1]])]
        return self.in_parts(x)

    def settle(self, x: np.ndarray, worth: np.ndarray | None = None) -> np.ndarray:
        """An allowed decision near `x`. What money is left goes by `worth`, if that is given."""
        worth = self.nothing if worth is None else np.maximum(worth, 0)
        nudge = 1e-6 * worth / (worth.max(initial=0) or 1.0)
        if self.whole:
            return self.buy(x + nudge)
        money = self.space.spending(x)
        if self.most_sites is not None:
            dropped = np.argsort(-money.sum(0), kind="stable")[self.most_sites :]
            money[:, dropped] = 0
        sizes = np.sort(money[money > 0])
        dust = sizes[np.cumsum(sizes) <= _DUST * sizes.sum()]
        kept = (money > dust.max(initial=0)) | (money >= self.space.spending(self.top) / 2)
        kept &= (money > 0) | ((self.space.price == 0) & (self.most_sites is None))
        near = self.space.repair((x * kept).ravel()).reshape(x.shape)
        x = self.in_parts(near)
        if self.grain is not None:  # The largest remainders get one more dose.
            x = self.buy((near - x) * self.grain, x, np.broadcast_to(1 / self.grain, x.shape))
        # Spreading what is left over the sites in use keeps the plan's shape.
        for _ in range(3):
            left = self.amounts.sum() - self.spent(x)
            if left > _DUST * ROUNDING**0.5 * self.spent(x) > 0:
                x = self.buy(x, x, x * left / self.spent(x))
        return self.buy((x > 0) + nudge, x)

    def doses(self, x: np.ndarray, staged: bool) -> np.ndarray | None:
        """The number of doses for each node, by stage if `staged`, where they are counted."""
        if self.whole or self.grain is None:
            return None
        doses = self.space.listed(np.rint(x * self.grain)).astype(np.int64)
        return doses if staged else doses[0]

    def in_parts(self, x: np.ndarray) -> np.ndarray:
        """`x` rounded down to whole sites or doses."""
        if self.grain is None:
            return x
        slack = ROUNDING if self.whole else _GRAIN_ROUNDING
        return np.floor(x * self.grain + slack) / self.grain


def _offering(space: DecisionSpace, sites: np.ndarray) -> DecisionSpace:
    """`space` with only the `sites` of a mask, before it is compact."""
    assert space.incidence is not None
    links = replace(
        space.incidence, strength=space.incidence.strength * sites[space.incidence.column]
    )
    return replace(space, incidence=links, limit=space.limit * sites)
