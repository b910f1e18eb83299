"""Downstream protection value, the usual rule for placing firebreaks (Pais et al. 2021)."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import depth_first_order

from jaxspread.allocation.resources.groups import Groups
from jaxspread.dynamics import simulate
from jaxspread.network import Network
from jaxspread.network.fire.layers import Floats
from jaxspread.risk.objectives.expected_cost import ExpectedCost

Indices = NDArray[np.intp]

_FIRES, _BATCH = 1000, 100
_MOST_CELLS = 2_000_000  # burned in all the fires, which then take about 400 MB
_ROUNDING = 1e-9  # relative: a price may pass the budget by this, and a value be this far from 0


class _Forest(NamedTuple):
    """The cells of many fires in depth-first order, so that each subtree is a run of places.

    Attributes:
        node: the cell at each place.
        parent: the place that set it alight; -1 for an ignition.
        size: how many places its subtree takes, itself included.
    """

    node: Indices
    parent: Indices
    size: Indices


def downstream_protection(
    net: Network,
    goal: ExpectedCost,
    groups: Groups,
    budget: float,
    *,
    price: Floats | None = None,
    draws: NDArray[np.floating] | None = None,
    weights: Floats | None = None,
    key: int = 0,
) -> Indices:
    """Pick sites by the cost that burned behind them in simulated fires, for their price.

    The values are worked out again after each pick, without what that pick saves. The rule takes
    no account of fire that would go round a break.

    Args:
        net: the network.
        goal: the fires and their cost.
        groups: the sites.
        budget: the most to spend.
        price: of each site, in place of the groups' own; infinite where it may not be bought.
        draws: the rates of each weather scenario, in place of the network's.
        weights: how likely each scenario is.
        key: a seed.

    Returns:
        The sites, in the order in which they were picked.

    >>> line = Network([0, 1, 2], [1, 2, 3], beta=1.0, delta=0.0)
    >>> goal = ExpectedCost([1, 1, 1, 1], [1, 0, 0, 0], "front", until=9)
    >>> downstream_protection(line, goal, Groups.cells(line), 1).tolist()
    [1]
    """
    price = np.atleast_2d(groups.price)[0] if price is None else price
    forest = _fires(net, goal, draws, weights, key)
    cost, outbreak = (np.asarray(part, float) for part in goal.node_values(net))
    stops = _stops(net, groups, forest, known=np.count_nonzero(outbreak) == 1)
    by_site = stops.tocsc()
    summed = np.r_[0, np.cumsum(cost[forest.node])]
    behind = summed[np.arange(len(forest.node)) + forest.size] - summed[:-1]
    value = stops.T @ behind
    nothing, left = _ROUNDING * value.max(initial=0), budget * (1 + _ROUNDING)
    picks: list[int] = []
    while (open_ := np.flatnonzero((price <= left) & (value > nothing))).size:
        with np.errstate(divide="ignore"):
            picks.append(site := int(open_[np.argmax(value[open_] / price[open_])]))
        places = by_site.indices[by_site.indptr[site] : by_site.indptr[site + 1]]
        changed, saved = _cut(forest, behind, places)
        value -= stops[changed].T @ saved
        value[site], left = 0, left - price[site]
    return np.array(picks, np.intp)


def _fires(
    net: Network,
    goal: ExpectedCost,
    draws: NDArray[np.floating] | None,
    weights: Floats | None,
    key: int,
) -> _Forest:
    """Simulate fires in batches until there are enough, or memory would run short."""
    random = np.random.default_rng(key)
    outbreak = np.asarray(goal.node_values(net)[1], float)
    chances = np.ones(1 if draws is None else len(draws)) if weights is None else weights
    nodes, parents, total = list[Indices](), list[Indices](), 0
    for _ in range(_FIRES // _BATCH):
        counts = random.multinomial(_BATCH, chances / np.sum(chances))
        for draw in np.flatnonzero(counts):
            runs = simulate(
                net if draws is None else net.replace(beta=draws[draw]),
                outbreak / outbreak.max(),
                times=[goal.until],
                model=goal.model,
                sources=goal.sources,
                key=int(random.integers(2**31)),
                runs=int(counts[draw]),
                record=True,
                progress=False,
            )
            run, source, target = runs.events[["run", "source", "target"]].to_numpy(np.intp).T
            order = np.argsort(reached := run * net.n + target)
            found = order[
                np.searchsorted(reached, run * net.n + source.clip(0), sorter=order) % len(run)
            ]
            nodes.append(target)
            parents.append(np.where(source < 0, -1, total + found))
            total += len(run)
        if total > _MOST_CELLS:
            break
    return _depth_first(np.concatenate(nodes), np.concatenate(parents))


def _depth_first(node: Indices, parent: Indices) -> _Forest:
    count = len(node)
    ends = np.where(parent < 0, count, parent), np.arange(count)  # One more node roots them all.
    tree = sp.csr_array((np.ones(count), ends), shape=(count + 1, count + 1))
    order = depth_first_order(tree, count, return_predecessors=False)[1:]
    place = np.append(np.argsort(order), -1)
    parent = place[parent[order]]
    # A subtree ends at its last child's last child, and so on, which doubling the steps finds.
    last = np.arange(count)
    np.maximum.at(last, parent[parent >= 0], np.flatnonzero(parent >= 0))
    while not np.array_equal(further := last[last], last):
        last = further
    return _Forest(node[order], parent, last + 1 - np.arange(count))


def _stops(net: Network, groups: Groups, forest: _Forest, known: bool) -> sp.csr_array:
    """``(places, sites)``: 1 where the site would have stopped the fire on its way to the place."""
    ends = net.source.astype(np.intp) * net.n + net.target
    order, lit = np.argsort(ends), forest.parent < 0
    source = forest.node[forest.parent]
    if not len(ends):
        return sp.csr_array((len(lit), len(groups)))
    edge = order[np.searchsorted(ends, source * net.n + forest.node, sorter=order) % len(ends)]
    crossed = sp.diags_array(1.0 * ~lit) @ groups.edges.sign()[edge]
    homes = sp.eye_array(net.n, format="csr") if groups.at_node else groups.closes
    if homes is None:
        return sp.csr_array(crossed)
    # What leaves a site was counted as it came in. A known ignition is not treated away.
    inside = crossed.multiply(homes[source])
    return sp.csr_array(
        crossed - inside + sp.diags_array(1.0 * (lit & (not known))) @ homes[forest.node]
    )


def _cut(forest: _Forest, behind: Floats, places: Indices) -> tuple[Indices, Floats]:
    """Take the subtrees at `places` out of `behind`. Returns where it fell, and by how much."""
    places = np.sort(places[behind[places] > 0])
    ends = places + forest.size[places]
    top = places[places >= np.r_[0, np.maximum.accumulate(ends)[:-1]]]
    sizes = forest.size[top]
    below = np.arange(sizes.sum()) + np.repeat(top - (np.cumsum(sizes) - sizes), sizes)
    changed, saved = [below], [behind[below]]
    above, amount = forest.parent[top], behind[top]
    while (going := above >= 0).any():
        above, amount = above[going], amount[going]
        changed.append(above)
        saved.append(amount)
        above = forest.parent[above]
    where, amounts = np.concatenate(changed), np.concatenate(saved)
    np.subtract.at(behind, where, amounts)
    return where, amounts
