"""Parallel firebreaks across a map, which is how planners divide a large forest.

A cell of a long break is worth nothing until the rest is there, so no gradient leads to one. See
Finney (2001), "Design of regular landscape fuel treatment patterns for modifying fire growth and
behavior".
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra

from jaxspread.network.fire.cell_graph import CellGraph
from jaxspread.network.fire.layers import Floats

Indices = NDArray[np.intp]

# The shares of the budget for strips from north to south; the rest run from west to east.
_MIXES = (1.0, 0.0, 0.7, 0.3)
# Strips are spaced by the burn probability to these powers: evenly, and closer where it is high.
_POWERS = (0.0, 0.5)
# How far a strip may stray from its line to take in lakes and rock, as a share of the spacing.
_LEEWAY = 0.4
# The area between two strips grows with the square of their spacing. So straying by a share s of
# it does as much harm as raising the price by this times s squared.
_STRAYING = 1.5
# A cell that may not be treated leaves a gap, and is gone round if this many others will do.
_GAP = 20.0
_STEP = 1e-3  # of a typical price: what a cell costs at least, so that strips do not wander
_SMOOTHING = 9  # cells over which burn probability is averaged, so that a strip is cut at its ends


def strips(
    graph: CellGraph, site: Indices, price: Floats, budget: float, reached: Floats
) -> Iterator[Indices]:
    """Ways to lay strips. Each is a list of sites to buy in turn, while the budget lasts.

    Args:
        graph: the edges between the cells.
        site: the site that treats each cell, or -1.
        price: of each site.
        budget: the most to spend.
        reached: each cell's burn probability with no plan.
    """
    from scipy.ndimage import uniform_filter

    shape = graph.n // graph.columns, graph.columns
    burns = (np.bincount(graph.source, minlength=graph.n) > 0).reshape(shape)
    site = site.reshape(shape)
    if not (treatable := burns & (site >= 0)).any():
        return
    # A strip through a stand buys all of it, but takes only about its width.
    widths = np.sqrt(np.bincount(site[site >= 0], minlength=len(price)).clip(1))
    toll = (price / widths)[site]
    toll = np.where(treatable, toll / (np.median(toll[treatable]) or 1.0), _GAP * burns)
    heat = uniform_filter(reached.reshape(shape), _SMOOTHING).clip(0) * burns
    worth = np.bincount(site[treatable], heat[treatable], len(price)) / widths**2
    for power in _POWERS:
        mass = np.where(heat > 0, heat**power, 0.0)
        down = _Strips(toll, site, mass, price)
        across = _Strips(toll.T, site.T, mass.T, price)
        for mix in _MIXES:
            first = down.within(mix * budget)
            left = budget - price[first].sum()
            sites = np.union1d(first, across.within(left if mix < 1 else 0.0))
            # One strip more than the budget buys, and then the coolest parts are left out.
            more = down.beyond(budget) if mix == 1 else np.union1d(first, across.beyond(left))
            for chosen in (sites, more):
                if len(chosen):
                    yield chosen[np.argsort(-worth[chosen], kind="stable")]


class _Strips:
    """Strips from the first row of a grid to the last."""

    def __init__(self, toll: Floats, site: Indices, mass: Floats, price: Floats) -> None:
        self.toll, self.site, self.price = toll, site, price
        self.summed = np.r_[0, np.cumsum(mass.sum(0))]
        self.laid: dict[int, Indices] = {0: np.zeros(0, np.intp)}

    def within(self, budget: float) -> Indices:
        """The sites of as many strips as `budget` buys."""
        return self.sites(self._count(budget))

    def beyond(self, budget: float) -> Indices:
        """The sites of one strip more."""
        return self.sites(self._count(budget) + 1)

    def _count(self, budget: float) -> int:
        """By doubling and then bisection. Strips closer than three cells would be a clearing."""
        low, high, most = 0, 1, self.toll.shape[1] // 3

        def fits(count: int) -> bool:
            return count <= most and budget > 0 and self.price[self.sites(count)].sum() <= budget

        while fits(high):
            low, high = high, 2 * high
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if fits(middle) else (low, middle)
        return low

    def sites(self, count: int) -> Indices:
        """The sites of `count` strips, which part the mass equally."""
        if count not in self.laid:
            shares = np.linspace(0, self.summed[-1], count + 2)
            # The outer ends are where the mass begins and ends, which may be inside the map.
            places = np.searchsorted(self.summed, shares, "left") - 1
            places[0] = np.searchsorted(self.summed, 0, "right") - 1
            spacings = np.maximum((places[2:] - places[:-2]) / 2, 1)
            found = np.concatenate(list(map(self._route, places[1:-1].clip(0), spacings)))
            self.laid[count] = np.unique(found[found >= 0])
        return self.laid[count]

    def _route(self, column: int, spacing: float) -> Indices:
        """The cheapest path near a column, of cells that share sides, since fire passes corners."""
        leeway = int(_LEEWAY * spacing)
        band = np.arange(max(column - leeway, 0), min(column + leeway + 1, self.toll.shape[1]))
        toll = (self.toll[:, band] + _STEP + _STRAYING * ((band - column) / spacing) ** 2).ravel()
        cell = np.arange(toll.size).reshape(-1, len(band))
        one = np.r_[cell[:-1].ravel(), cell[:, :-1].ravel()]
        other = np.r_[cell[1:].ravel(), cell[:, 1:].ravel()]
        start = toll.size  # One more node leads to all of the first row.
        tails, heads = np.r_[one, other, np.full(len(band), start)], np.r_[other, one, cell[0]]
        steps = sp.csr_array((toll[heads], (tails, heads)), shape=(start + 1, start + 1))
        paid, before = dijkstra(steps, indices=start, return_predecessors=True)
        path = [cell[-1, paid[cell[-1]].argmin()]]
        while before[path[-1]] != start:
            path.append(before[path[-1]])
        return self.site[:, band].ravel()[path]
