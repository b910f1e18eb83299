"""The decisions that rules of thumb make, within all the limits of a market."""

import numpy as np

from jaxspread.allocation.baselines.buyer import Buyer
from jaxspread.allocation.baselines.centrality import by_betweenness, by_degree, by_netshield
from jaxspread.allocation.search.market import Market
from jaxspread.network import Network

# A site that a rule does not rank comes after all that it does.
_LAST = 1e-300


def central_plans(net: Network, market: Market, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The decisions by degree, betweenness and NetShield on the static network `net`."""
    if not market.top.any():
        return dict.fromkeys(("degree", "betweenness", "NetShield"), market.nothing)
    scores = {
        "degree": by_degree(net, market),
        "betweenness": by_betweenness(net, market, rng),
        "NetShield": by_netshield(net, market),
    }
    return {name: by_scores(market, score) for name, score in scores.items()}


def by_scores(market: Market, scores: np.ndarray) -> np.ndarray:
    """Whole sites and doses go in order of `scores`; other money in proportion to them."""
    if market.space.cost_model.shares:
        return market.buy(scores + _LAST)
    return in_proportion(market, scores)


def in_proportion(market: Market, scores: np.ndarray) -> np.ndarray:
    """Money in proportion to `scores`, on the best of them if sites are limited."""
    scores = scores * market.top.any(0)
    if market.most_sites is not None:
        scores[np.argsort(-scores, kind="stable")[market.most_sites :]] = 0
    buyer = Buyer(market.space)
    for stage, amount in enumerate(market.amounts):
        if market.most_sites is None:
            buyer.take_free(stage)
        buyer.share(stage, amount, scores)
    return market.space.repair(buyer.x.ravel()).reshape(buyer.x.shape)


def at_random(market: Market, rng: np.random.Generator) -> np.ndarray:
    """Sites in a random order; doses for people drawn at random, so in proportion to them."""
    if market.grain is not None and not market.whole and market.most_sites is None:
        return market.settle(market.evenly(), rng.random(market.top.shape))
    return market.buy(1 - rng.random(market.top.shape[1:]))
