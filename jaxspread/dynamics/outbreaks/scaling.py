"""The gradient in recovery rates under a deadline, with no subtree timed again.

Multiplying a node's `delta` and the rates of all its edges by one factor only runs its infectious
period faster: it makes the same contacts, sooner. The derivative of that follows the tree of
infections. Less the derivatives in those edges' rates, it is the derivative in `delta`.
"""

import math

import numpy as np

from jaxspread.dynamics.outbreaks.cases import discount, pick_draw, priced, slowed, spared
from jaxspread.dynamics.outbreaks.compiled import add, inline, unsigned
from jaxspread.dynamics.outbreaks.records import Batch, Setting
from jaxspread.dynamics.outbreaks.tracks import rate_of


@inline
def by_scaling(batch: Batch) -> bool:
    """Whether this serves. A worst share would need the runs that lie just below it, too."""
    return batch.above == -math.inf


@inline
def credit_haste(
    setting: Setting,
    seed: np.uint64,
    marks: np.ndarray,
    cases: np.ndarray,
    count: int,
    links: np.ndarray,
    batch: Batch,
    lane: int,
    index: int,
) -> None:
    """Add the derivative of running each case's infectious period faster to that in its `delta`.

    `again` gathers what a case and its subtree add to the cost by coming earlier, per unit time.
    """
    price, (first, target) = setting.price, setting.edges
    draw, weight = pick_draw(setting.start, seed), batch.weight[index]
    for number in range(count + 1):
        cases[number]["again"] = 0.0
    for number in range(count, 0, -1):
        case = cases[unsigned(number)]
        node, onset = case["node"], case["time"] + case["latent"]
        recovery, haste = onset + case["lasts"], 0.0
        if not price.per_time:
            case["again"] += price.discount_rate * case["value"]
        elif onset < price.until:
            ending = discount(price, recovery) if recovery < price.until else 0.0
            case["again"] += priced(price, node, discount(price, onset) - ending)
            haste -= priced(price, node, ending * case["lasts"]) if ending else 0.0
        if not price.per_time and onset <= price.until < recovery:
            flux = 0.0  # the rate at which it would add to the cost, just past the deadline
            for edge in range(first[node], first[node + 1]):
                other = target[unsigned(edge)]
                if marks[other]["link"] or spared(setting.start, setting.closed, seed, other):
                    continue
                rate = rate_of(setting.beta, draw, 0, edge) * slowed(setting.cuts, seed, edge)
                flux += rate * price.cost[other]
            flux *= discount(price, price.until)
            case["again"] += flux
            haste += flux * (price.until - onset)
        if case["lasts"] < math.inf:
            add(batch.sums.delta, lane, 0, node, weight * haste)
        link = links[case["link"]]
        tail = cases[link["tail"]]
        tail["again"] += case["again"]
        if link["tail"] and tail["lasts"] < math.inf:
            age = case["time"] - tail["time"] - tail["latent"]
            add(batch.sums.delta, lane, 0, tail["node"], weight * age * case["again"])
