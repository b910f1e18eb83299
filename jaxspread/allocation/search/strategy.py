"""The order in which a search tries things, and the share of its work that each gets.

No one method wins everywhere, so several make plans, and fresh runs choose among them.
"""

from collections.abc import Sequence

import numpy as np

from jaxspread.allocation.search.descent import Continuation, descend
from jaxspread.allocation.search.market import Market
from jaxspread.allocation.search.oracle import PlanOracle
from jaxspread.allocation.search.race import Ranked, race
from jaxspread.allocation.search.swaps import SWAP_RUNS, every_plan, greedy, swap

# Shares of the work.
_GREEDY, _RACE, _BLENDS, _SWAPS = 0.05, 0.04, 0.25, 0.25
# The factors on the budget with which descents from no plan begin, the most useful first.
_OVERSPENDS, _DIVISIBLE_DESCENTS = (3.0, 1.5, 2.0, 1.0, 5.0, 2.5), 3
# For a blend: the weights of the best plans, the factor on the budget, and that on the steps. If
# the first loses, its steps were mostly noise, and the second stays close to the best plan.
_BLEND: tuple[tuple[int, ...], float, float] = (3, 2, 1), 1.3, 0.5
_AFTER_A_WIN, _AFTER_A_LOSS = ((3, 1), 1.1, 0.3), ((6, 1), 1.0, 0.2)
# A descent from no plan should have this many runs, or else there are fewer descents.
_DESCENT_RUNS = 15_000
# A descent takes this many steps for each doubling of the number of purchases.
_STEPS_A_DOUBLING, _MOST_STEPS = 45, 300
# Among more divisible purchases than this, moving one changes too little to be seen.
_FEW = 5
# All plans are raced if each can have this many runs, and there are no more than this.
_LISTED_RUNS, _MOST_LISTED = 500, 400


def search(
    oracle: PlanOracle,
    market: Market,
    starts: Sequence[np.ndarray],
    work: float,
    rng: np.random.Generator,
) -> Ranked:
    """The best decision that `work` finds. It is no worse than the `starts`, but for noise."""
    effort = oracle.effort
    end = effort.spent + work
    listed = int(min(work / 4 / oracle.work_of(_LISTED_RUNS), _MOST_LISTED))
    if (plans := every_plan(market, listed)) is not None:
        return race(oracle, plans, 2 * work)[0]

    found = [*starts, greedy(oracle, market, _GREEDY * work)]
    # Swaps need many runs each. Where they cannot have them, the descents get their share.
    swaps = _SWAPS * work
    dear = swaps < oracle.work_of(SWAP_RUNS, True) * market.size / 2
    if dear or (market.grain is None and market.size > _FEW):
        swaps = 0.0
    steps = int(min(_STEPS_A_DOUBLING * np.log2(1 + market.size), _MOST_STEPS))
    fresh = work * (1 - _GREEDY - 3 * _RACE - _BLENDS) - swaps
    count = int(np.clip(fresh / oracle.work_of(_DESCENT_RUNS, True, steps), 1, len(_OVERSPENDS)))
    overspends = _OVERSPENDS[: count if market.whole else min(count, _DIVISIBLE_DESCENTS)]
    for overspend in overspends:
        if not effort.late:
            course = Continuation(fresh / len(overspends), steps, overspend)
            found.append(descend(oracle, market, market.evenly(overspend), course))
    ranked = race(oracle, found, _RACE * work)

    # A blend of good plans, descended again, keeps the better part of each.
    weights, overspend, rate = _BLEND
    for left in (2, 1):
        if not effort.late:
            share = max(end - effort.spent - swaps - left * _RACE * work, _RACE * work) / left
            course = Continuation(share, steps, overspend if market.whole else 1.0, rate)
            best = [each.x for each in ranked[: len(weights)]]
            blend = np.average(best, 0, weights[: len(best)]) * course.overspend
            x = descend(oracle, market, blend, course)
            ranked = race(oracle, [*best, x], _RACE * work)
            weights, overspend, rate = _AFTER_A_WIN if ranked[0].x is x else _AFTER_A_LOSS
    polished = swap(oracle, market, ranked[0].x, swaps, rng)
    if np.array_equal(polished, ranked[0].x):
        return ranked[0]
    return race(oracle, [ranked[0].x, polished], _RACE * work)[0]
