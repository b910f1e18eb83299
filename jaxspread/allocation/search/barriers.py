"""Long firebreaks for a search to start from, which descents miss on a large map."""

import numpy as np

from jaxspread.allocation.baselines.strips import strips
from jaxspread.allocation.search.market import Market
from jaxspread.allocation.search.race import race
from jaxspread.allocation.search.trials import Trials
from jaxspread.network.fire.cell_graph import CellGraph

# The shares of the work for the burn probability that places the strips, and for spending what
# whole strips leave of the budget. The rest races them.
_MAPPING, _FILLING = 0.15, 0.15


def best_strips(trials: Trials, market: Market, work: float) -> np.ndarray | None:
    """The best way to lay parallel strips; None unless whole cells or stands of a map are sold."""
    graph, space = trials.problem.net.graph, market.space
    if not (isinstance(graph, CellGraph) and market.whole and space.home is not None):
        return None
    site = np.full(graph.n, -1)
    site[space.home.row] = np.where(market.top[:, space.home.column].any(0), space.home.column, -1)
    runs = trials.fresh(trials.affordable(_MAPPING * work))
    reached = trials.charged(market.nothing, runs, ["reached"]).reached
    assert reached is not None
    decisions = []
    for order in strips(graph, site, space.price[0], float(market.amounts.sum()), reached):
        scores = np.zeros(space.shape[1])
        scores[order] = np.arange(len(order), 0, -1)
        decisions.append(market.buy(scores))
    if not decisions:
        return None
    x = race(trials, decisions, (1 - _MAPPING - _FILLING) * work)[0].x
    gain = trials.gains(x, trials.affordable(_FILLING * work, True)).gain
    return market.buy(gain / market.price, x)
