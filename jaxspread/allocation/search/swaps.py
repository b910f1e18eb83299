"""Local search: building a plan greedily, swapping its purchases, and listing all small plans."""

from collections.abc import Iterator

import numpy as np

from jaxspread.allocation.search.market import Market
from jaxspread.allocation.search.oracle import LEAK, PlanOracle
from jaxspread.allocation.search.race import challenge

# With fewer runs than this, the noise in a swap's effect is larger than the effect.
SWAP_RUNS = 1500
# How many times each purchase should come up for a swap.
_SWEEPS = 3
_MOST_BATCHES = 100
# How many replacements are tried where gains only rank the sites.
_RIVALS = 3
# Portions are this much short, so that rounding does not add a site to each.
_SHORT = 1e-9


def greedy(
    oracle: PlanOracle, market: Market, work: float, x: np.ndarray | None = None
) -> np.ndarray:
    """Spend in portions, each where it gains most for its money (Xie et al. 2023)."""
    x = market.nothing if x is None else x
    left = market.amounts.sum() - market.spent(x)
    count = np.ceil(market.size * left / (market.amounts.sum() or 1.0) - _SHORT)
    most = min(count if market.whole else 10 * count, _MOST_BATCHES)
    batches = int(np.clip(work / oracle.least_work(True), 1, max(most, 1)))
    for batch in range(2 * batches):  # Uneven prices may leave money after the last portion.
        worth = _worth(market, oracle.gains(x, oracle.affordable(work / batches, True)).gain, x)
        last = oracle.effort.late or batch == 2 * batches - 1
        portion = np.inf if last else left / batches * (1 - _SHORT)
        before, x = x, market.buy(worth, x, money=portion)
        if last or np.array_equal(x, before) or not market.has_room(x):
            break
    return x


def swap(
    oracle: PlanOracle, market: Market, x: np.ndarray, work: float, rng: np.random.Generator
) -> np.ndarray:
    """Take back a purchase or a few, spend the money afresh, and keep the change if it is better.

    The weakest purchases come first. Gains miss what a swap sees: that a site beside one that is
    bought would do its job better.
    """
    effort, tries = oracle.effort, 0
    end, held = effort.spent + work, int(np.count_nonzero(x))
    each = max(work / max(_SWEEPS * held, 20), oracle.work_of(SWAP_RUNS, True) * 2)
    while held and effort.spent + each <= end and not effort.late:
        soft = (1 - LEAK) * x if market.whole else x
        worth = _worth(market, oracle.gains(soft, oracle.affordable(each, True)).gain, x)
        weakest = np.flatnonzero(x)
        weakest = weakest[np.argsort(worth.ravel()[weakest], kind="stable")]
        for index in weakest.tolist():
            if effort.spent + each > end or effort.late:
                break
            if x.flat[index]:
                rivals = _rivals(oracle, market, x, index, each / 2, rng, wide=tries >= held)
                x = challenge(oracle, x, rivals, each / 2)
            tries += 1
        held = int(np.count_nonzero(x))
    return x


def _rivals(
    oracle: PlanOracle,
    market: Market,
    x: np.ndarray,
    index: int,
    work: float,
    rng: np.random.Generator,
    wide: bool,
) -> list[np.ndarray]:
    """Plans that spend elsewhere what `x` spends at `index`; if `wide`, perhaps some more too."""
    y = x.copy()
    y.flat[index] *= 0.0 if market.whole else rng.choice([0.0, 0.5, 0.8])
    others = np.flatnonzero(y)
    several = wide and len(others) > 0 and rng.random() < 0.5
    if several:
        y.flat[rng.choice(others, min(len(others), int(rng.integers(1, 3))), replace=False)] = 0
    y = market.in_parts(y)
    gain = oracle.gains(y, oracle.affordable(work / (1 + several), True)).gain * (y < market.top)
    worth = _worth(market, gain, y)
    elsewhere = worth * (np.arange(x.size) != index).reshape(x.shape)
    if several:  # The first pick is another site, and the rest follow from it.
        y = market.buy(elsewhere, y, money=_SHORT * market.spent(x)) if market.whole else y
        return [greedy(oracle, market, work / 2, y)]
    rivals = [market.buy(worth, y)]
    for _ in range(0 if oracle.unbiased and market.whole else _RIVALS):
        rivals.append(market.buy(elsewhere, y))
        elsewhere.flat[np.argmax(elsewhere * (rivals[-1] > y))] = 0
    if market.whole and np.ptp(market.price) > 0:
        # The site that gains most may be a dear one, for which others must make way.
        dear = rng.choice(np.argsort(-gain.ravel(), kind="stable")[:_RIVALS])
        order = y * (1 + rng.random(x.shape)) + worth / (2 * worth.max() or 1.0)
        order.flat[dear] = 3.0 * (gain.flat[dear] > 0)
        rivals += [market.buy(gain, y), market.buy(order)]
    return rivals


def _worth(market: Market, gain: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The gain for a unit of money; or for a site, where sites run out before the money."""
    price = market.price * market.space.cost_model.marginal(x)
    if market.most_sites:
        share = market.amounts.sum() / market.most_sites
        price = np.maximum(price, share / np.where(market.top > 0, market.top, np.inf))
    return gain / price * (market.top > 0)


def every_plan(market: Market, most: int) -> list[np.ndarray] | None:
    """All the sets of whole sites to which none can be added, or None if there are over `most`."""
    choices = np.flatnonzero(market.top)
    if not market.whole or len(choices) > most:
        return None
    x, visits = market.nothing, iter(range(8 * most))

    def extend(first: int) -> Iterator[np.ndarray | None]:
        if next(visits, None) is None:
            yield None
        if not market.has_room(x):
            yield x.copy()
            return
        for place in range(first, len(choices)):
            x.flat[choices[place]] = 1
            if market.allows(x):
                yield from extend(place + 1)
            x.flat[choices[place]] = 0

    if market.allows(market.top):
        return [market.top]
    plans: list[np.ndarray] = []
    for plan in extend(0):
        if plan is None or len(plans) == most:
            return None
        plans.append(plan)
    return plans
