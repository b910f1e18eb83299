"""Spending less: giving back what buys nothing, and the least money that meets a cap."""

from collections.abc import Callable

import numpy as np

from jaxspread._checks import scalar
from jaxspread.allocation.problem import AllocationProblem
from jaxspread.allocation.search.market import Market
from jaxspread.allocation.search.oracle import LEAK, PlanOracle, standard_error

# A cap must be met by this many standard errors, so that fresh runs nearly always meet it too.
_SURE = 3.5
# With fewer runs than this, a purchase that changes none of them may still be worth its price.
_CONVINCING = 2000
_ROUNDING = 1e-9
# The searches at trial budgets under a cap, and the share of the work for the last and longest.
_TRIES, _LAST = 6, 0.35
_HALVINGS = 10
# One check against a cap may take this share of the work, or this much; and this many runs.
_A_CHECK, _LEAST_CHECK, _MOST_RUNS = 0.025, 0.05, 100_000
# What `sparsify=True` may add to the value.
_SPARSE_SLACK = 0.01

# Given a market, decisions to start from and an amount of work: a good decision.
Searcher = Callable[[Market, list[np.ndarray], float], np.ndarray]


def slack_of(problem: AllocationProblem) -> float:
    """The share of the value that `sparsify` gives up for fewer sites."""
    if problem.sparsify is True:
        return _SPARSE_SLACK
    if problem.sparsify and problem.cap is not None:
        raise ValueError("A risk_cap leaves no risk to give up: pass sparsify=True.")
    return float(scalar("sparsify", problem.sparsify or 0.0))


def without_surplus(
    oracle: PlanOracle, market: Market, x: np.ndarray, work: float, slack: float = 0.0
) -> np.ndarray:
    """`x` less its weakest purchases, for as long as the value rises by no more than `slack`."""
    runs = oracle.fresh(
        oracle.affordable(max(work / 4, min(oracle.work_of(2 * _CONVINCING), work)))
    )
    if not x.any() or not (slack or oracle.exact or len(runs) >= _CONVINCING):
        return x
    caps = oracle.costs(x, runs) * (1 + slack + _ROUNDING)

    def enough(y: np.ndarray) -> bool:
        # With no slack every run must hold, since a mean could by chance.
        excess = oracle.costs(y, runs) - caps
        return bool(excess.mean() + standard_error(excess) <= 0 if slack else excess.max() <= 0)

    return _pared(oracle, market, x, work / 4, enough)


def _pared(
    oracle: PlanOracle,
    market: Market,
    x: np.ndarray,
    work: float,
    enough: Callable[[np.ndarray], bool],
) -> np.ndarray:
    """Drop ever longer runs of the weakest purchases, while what is left is `enough`."""
    soft = (1 - LEAK) * x if market.space.cost_model.shares else x
    gain = oracle.gains(soft, oracle.affordable(work, True)).gain
    order = np.flatnonzero(x * market.space.price)
    order = order[np.argsort((gain / market.price).ravel()[order], kind="stable")]
    length, refusals = 1, 0
    # Of two purchases that do one job both look weak, so a refusal does not end the list at once.
    while len(order) and refusals < 3 and not oracle.effort.overdue:
        y = x.copy()
        y.flat[order[:length]] = 0
        if enough(y):
            x, order, length, refusals = y, order[length:], 2 * length, 0
        elif length > 1:
            length = max(length // 4, 1)
        else:
            order, refusals = order[1:], refusals + 1
    return x


def least_spending(
    oracle: PlanOracle, market: Market, cap: float, work: float, searcher: Searcher
) -> tuple[np.ndarray, bool]:
    """The cheapest decision found whose value is within `cap`; or else the best, and False."""
    runs = oracle.fresh(min(oracle.affordable(max(_A_CHECK * work, _LEAST_CHECK)), _MOST_RUNS))

    def value(x: np.ndarray) -> float:
        """An upper bound on the value. The first of the runs settle all but the close cases."""
        for count in (max(len(runs) // 8, min(len(runs), _CONVINCING)), len(runs)):
            costs = oracle.costs(x, runs[:count])
            margin = _SURE * standard_error(costs)
            if count == len(runs) or abs(costs.mean() - cap) > 2 * margin:
                break
        return costs.mean() + margin

    def enough(x: np.ndarray) -> bool:
        return value(x) <= cap

    if (untouched := value(market.nothing)) <= cap:
        return market.nothing, True
    share = (1 - _LAST) * work / (_TRIES + 1)
    best = market.buy(np.ones(1))
    if market.space.budgets or market.most_sites is not None or len(best) > 1:
        best = searcher(market, [best], share)
    if not enough(best):
        best = searcher(market, [best], _LAST * work) if market.space.budgets else best
        if not enough(best):
            return best, False
    best = _trimmed(oracle, market, best, share / 4, enough)

    low, above = 0.0, untouched  # A budget that was too small, and the value that it reached.
    for turn in range(_TRIES + 1):
        if oracle.effort.late or not best.any():
            break
        high, below = market.spent(best), value(best)
        if turn == _TRIES:
            budget, share = high * (1 - _ROUNDING if market.whole else 1), _LAST * work
        elif low:  # The log of the value is about linear in the budget.
            part = np.log(above / cap) / np.log(above / below) if below > 0 and cap > 0 else 0.5
            budget = low + (high - low) * float(np.clip(part, 0.25, 0.9))
        else:
            budget = high / (2 if turn == 0 else 3)
        smaller = market.within(budget)
        x = searcher(smaller, [smaller.settle(best)], share)
        if (reached := value(x)) <= cap:
            x = _trimmed(oracle, market, x, share / 4, enough)
            best = x if market.spent(x) < high else best
            low = low if low < market.spent(best) else 0.0
        else:
            low, above = budget, reached
    return best, True


def _trimmed(
    oracle: PlanOracle,
    market: Market,
    x: np.ndarray,
    work: float,
    enough: Callable[[np.ndarray], bool],
) -> np.ndarray:
    """`_pared`, and then scaled down if it is divisible."""
    x = _pared(oracle, market, x, work, enough)
    low, high = 0.0, 1.0
    for _ in range(0 if market.whole or oracle.effort.overdue else _HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if enough(market.in_parts(middle * x)) else (middle, high)
    return market.in_parts(high * x)
