"""What a user should know of a plan: how far it looks, and where it buys less than it seems."""

import warnings
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from jaxspread.allocation.plan import Plan
from jaxspread.allocation.problem import AllocationProblem
from jaxspread.allocation.resources.sites import Sites
from jaxspread.allocation.solution import Solution
from jaxspread.network import Network
from jaxspread.risk.recurrence import Recurrence

# Outbreaks are followed from this many starting places, and for this many generations.
_STARTS, _GENERATIONS = 3, 20
# An outbreak whose next generation is still this share of the last does not die out by itself.
_SUSTAINED = 0.98
# A site is capped by a weak edge if its strongest edge is left this many times above its bound.
_FAR_ABOVE = 100.0
_AT_LIMIT = 1 - 1e-4
_NAMED = 3


def advised(problem: AllocationProblem, solution: Solution, plan: Plan) -> Plan:
    """`plan` with its horizon, after a warning of any purchases that a weak edge has capped."""
    space, groups, recurrence = solution.space, problem.resources.groups, problem.recurrence
    x = np.reshape(solution.x, space.shape)
    if groups is not None and (note := capped_sites(problem.net, space, x, groups.labels)):
        warnings.warn(note, stacklevel=4)
    if recurrence is None or recurrence.growth:
        return plan
    sight = np.float64(horizon(recurrence)), np.float64(foresight(problem.net, recurrence))
    return replace(plan, horizon=sight[0], foresight=sight[1])


def horizon(recurrence: Recurrence) -> float:
    """The time after which a cost counts for less than ``1 / e``, or for nothing."""
    clock, discount = recurrence.clock, float(recurrence.discount)
    if clock is None:
        return 1 / discount if discount else np.inf
    end = np.inf if clock.tail else clock.step * clock.stages * clock.steps_per_stage
    return min(-clock.step / np.log(discount) if discount < 1 else np.inf, end)


def foresight(net: Network, recurrence: Recurrence) -> float:
    """Roughly the share of the cost of an unchecked outbreak that the discount leaves.

    The chance that an outbreak which takes off reaches a node is that of bond percolation in the
    mean field (Newman 2002). Each node is taken to pass it on at its very first event, which is
    sooner than it does. So this errs on the high side, and a low share is a real warning.
    """
    if (time := horizon(recurrence)) == np.inf or not len(net.source):
        return 1.0
    (cost, outbreak), (beta, delta) = recurrence.node_values(net), (r.mean(0) for r in net.rates())
    if not outbreak.any():
        return 1.0
    people = np.ones(net.n) if net.population is None else net.population
    lasts = 1 / np.maximum(delta[net.source], np.finfo(float).tiny ** 0.5)
    force = beta * lasts if net.population is not None else np.log1p(beta * lasts)
    force = force * ((net.source != net.target) | (net.population is not None))
    spread = sp.csr_array((force, (net.target, net.source)), (net.n, net.n))
    reached = np.ones(net.n)
    for _ in range(_GENERATIONS):
        before, reached = reached, -np.expm1(-(spread @ reached))
    if reached.sum() <= _SUSTAINED * before.sum():
        return 1.0

    contacts = beta * people[net.target] / people[net.source]
    wait = 1 / np.maximum(np.bincount(net.source, contacts, net.n) + delta, np.finfo(float).tiny)
    delays = sp.csr_array(spread.T, copy=True)
    delays.eliminate_zeros()
    delays.data = np.repeat(wait, np.diff(delays.indptr))
    quantiles = (np.arange(_STARTS) + 0.5) / _STARTS * outbreak.sum()
    starts = np.searchsorted(np.cumsum(outbreak), quantiles)
    # Within a population, it takes as many doublings as there are people to reach most of them.
    times = dijkstra(delays, indices=starts) + wait * np.log(np.maximum(people * reached, 1))
    stakes = cost * reached * np.isfinite(times)
    return float((stakes * np.exp(-times / time)).sum() / stakes.sum()) if stakes.any() else 1.0


def capped_sites(net: Network, sites: Sites, x: np.ndarray, labels: tuple | None) -> str:
    """A note on the groups of `x` that one weak edge has stopped, or "" if there are none."""
    if sites.incidence is None or not sites.tied or sites.cost_model.shares or not sites.cuts:
        return ""
    links, held = sites.incidence, (sites.kernel @ x).max(0)
    live = (links.row < sites.edges) & (links.strength > 0) & (held > 0)[links.column]
    edge, site, strength = links.row[live], links.column[live], links.strength[live]
    room = sites.room[edge]
    stops = room <= strength * held[site] / _AT_LIMIT
    left = np.zeros(len(held))
    np.maximum.at(left, site, room - strength * held[site])
    # A cut that is deep already loses little by stopping.
    shallow = held < np.log(_FAR_ABOVE) / 2
    capped, first = np.unique(site[stops], return_index=True)
    kept = (left[capped] > np.log(_FAR_ABOVE)) & shallow[capped]
    if not kept.any():
        return ""
    capped, weakest = capped[kept], edge[stops][first[kept]]
    origin = capped if sites.origin is None else sites.origin[capped]
    parts = [
        f"{index if labels is None else labels[index]} (at {-np.expm1(-held[own]):.0%}, by "
        f"{net.graph.name(net.source[e])} → {net.graph.name(net.target[e])})"
        for index, own, e in zip(origin[:_NAMED], capped, weakest, strict=False)
    ]
    more = f" and {len(capped) - _NAMED:,} more" if len(capped) > _NAMED else ""
    return (
        f"A purchase stops when its weakest edge reaches beta_min, which caps {', '.join(parts)}"
        f"{more}. Lower beta_min; or say what a purchase does by its efficacy, with the cost model "
        "'doses' or 'whole'."
    )
