"""The final size of a disease that nobody catches twice, and its gradient from dominators.

A node stays infectious for a time ``D``, and each edge out of it is open with probability
``1 - exp(-beta D)``. An outbreak reaches what the open edges reach, whatever the latent periods
(Kenah and Robins 2007). Closing a node or an edge saves exactly what it dominates in that graph
(Xie et al. 2023), so one dominator tree for each run prices all of them at once.
"""

import math

import numpy as np

from jaxspread.dynamics.outbreaks.cases import (
    count_case,
    next_source,
    pick_draw,
    priced,
    slowed,
    spared,
    wanted,
)
from jaxspread.dynamics.outbreaks.compiled import add, inline, kernel, signed, small, unsigned
from jaxspread.dynamics.outbreaks.records import Batch, Setting, Share, Size, Work, record
from jaxspread.dynamics.outbreaks.tracks import rate_of
from jaxspread.dynamics.outbreaks.variates import (
    EDGE,
    PERIOD,
    bits,
    exponential,
    period,
)

# Cases are numbered in depth-first order from 1; case 0 is the root, which infects the sources.
# `edge` infected the case and `ways` heads the list of the other open edges into it.
_CASE = record(
    node="u4",
    parent="u4",
    ancestor="u4",
    least="u4",
    semi="u4",
    ways="u4",
    edge="i4",
    alone="u4",
    lasts="f8",
    value="f8",
)
_PENDING, _WAY = record(tail="u4", edge="i4"), record(tail="u4", next="u4")
_SPARED = 2**32 - 1  # the mark of a node that no edge can infect: closed, immune or a source
_DRAWN, _KNOWN = -1, -2  # in place of the edge into a source


def scratch(size: Size) -> list[tuple[np.dtype, int]]:
    """The type and the length of each part of one worker's `Work`."""
    n, edges = size.nodes, size.edges
    return [(np.dtype("u4"), n), (_CASE, n + 2), (_WAY, edges + 2), (_PENDING, edges + n + 2)]


@kernel
def run(setting: Setting, work: Work, batch: Batch, share: Share, worker: int) -> None:
    """Do one worker's share of a batch."""
    marks, cases, sums = work.marks[worker], work.cases[worker], batch.sums
    ways, pending = work.links[worker], work.heap[worker]
    for own in range(worker, share.lanes, share.workers):
        for index in range(share.first + own, share.stop, share.lanes):
            if batch.weight[index] == 0:
                continue
            seed, lane = bits(setting.key, batch.number + index), own % len(sums.cost)
            if wanted(sums.beta) or wanted(sums.nodes) or wanted(sums.edges):
                count = _search(setting, seed, marks, cases, ways, pending, batch, lane, index)
                _dominators(cases, count, ways, pending)
                _credit(setting, seed, cases, count, batch, lane, index)
            else:
                _reach(setting, seed, marks, pending, batch, lane, index)


@inline
def _lasts(setting: Setting, seed: np.uint64, draw: int, node: int) -> float:
    length = period(bits(seed, PERIOD), node, setting.course.infectious_shape)
    return length / rate_of(setting.delta, draw, 0, node)


@inline
def _is_open(setting: Setting, seed: np.uint64, beta: np.ndarray, edge: int, lasts: float) -> bool:
    rate = beta[unsigned(edge)] * slowed(setting.cuts, seed, edge)
    return exponential(bits(seed, EDGE), edge) < rate * lasts


@inline
def _reach(
    setting: Setting,
    seed: np.uint64,
    marks: np.ndarray,
    queue: np.ndarray,
    batch: Batch,
    lane: int,
    index: int,
) -> None:
    """Find a run's cost, breadth first."""
    start, (first, target) = setting.start, setting.edges
    draw = pick_draw(start, seed)
    beta = setting.beta.rate[min(draw, len(setting.beta.rate) - 1), 0]
    size, point, person = 0, 0.0, -1
    while True:
        node, person, _, point = next_source(setting, seed, point, person)
        if node < 0:
            break
        marks[node], queue[size]["tail"] = 1, node
        size += 1
    sources, done, count, total = size, 0, 0, 0.0
    while done < size:
        node = queue[done]["tail"]
        done += 1
        if done > sources and spared(start, setting.closed, seed, node):
            continue
        lasts = _lasts(setting, seed, draw, node)
        units = lasts if setting.price.per_time else 1.0
        count, total = count + 1, total + priced(setting.price, node, units)
        count_case(batch.sums, lane, node, units * batch.weight[index], True)
        for edge in range(first[node], first[node + 1]):
            # Written whether or not the edge is open, since a CPU cannot guess which.
            other = target[unsigned(edge)]
            new = small(_is_open(setting, seed, beta, edge, lasts)) & (marks[other] ^ 1)
            queue[unsigned(size)]["tail"] = other
            marks[other] |= new
            size += signed(new)
    for k in range(size):
        marks[queue[k]["tail"]] = 0
    batch.cost[index], batch.cases[index] = total, count


@inline
def _search(
    setting: Setting,
    seed: np.uint64,
    marks: np.ndarray,
    cases: np.ndarray,
    ways: np.ndarray,
    pending: np.ndarray,
    batch: Batch,
    lane: int,
    index: int,
) -> int:
    """The same run depth first, keeping every open edge. Returns the number of cases."""
    start, (first, target) = setting.start, setting.edges
    draw = pick_draw(start, seed)
    beta = setting.beta.rate[min(draw, len(setting.beta.rate) - 1), 0]
    count, links, total, point, person = 0, 0, 0.0, 0.0, -1
    last = len(cases)  # Spared nodes are listed from the far end, to be unmarked.
    # A source is infected whatever else reaches it, so its mark makes the edges into it idle.
    depth = 0
    while True:
        node, person, known, point = next_source(setting, seed, point, person)
        if node < 0:
            break
        pending[depth]["tail"], pending[depth]["edge"] = node, _KNOWN if known else _DRAWN
        marks[node] = _SPARED
        depth += 1
    while depth:
        depth -= 1
        tail, edge = pending[unsigned(depth)]["tail"], pending[unsigned(depth)]["edge"]
        if edge < 0:
            node, tail = tail, small(0)
        else:
            node = target[unsigned(edge)]
            mark = marks[node]
            if mark:
                if mark != _SPARED:
                    links += 1
                    way = ways[unsigned(links)]
                    way["tail"], way["next"] = tail, cases[mark]["ways"]
                    cases[mark]["ways"] = links
                continue
            if spared(start, setting.closed, seed, node):
                last -= 1
                marks[node], cases[last]["node"] = _SPARED, node
                continue
            marks[node] = count + 1
        count += 1
        lasts = _lasts(setting, seed, draw, node)
        units = lasts if setting.price.per_time else 1.0
        case = cases[unsigned(count)]
        case["node"], case["parent"], case["ancestor"], case["edge"] = node, tail, tail, edge
        case["ways"], case["least"], case["lasts"] = 0, count, lasts
        case["value"] = priced(setting.price, node, units)
        total += case["value"]
        count_case(batch.sums, lane, node, units * batch.weight[index], True)
        for out in range(first[node], first[node + 1]):
            entry = pending[unsigned(depth)]
            entry["tail"], entry["edge"] = count, out
            depth += _is_open(setting, seed, beta, out, lasts)
    for k in range(1, count + 1):
        marks[cases[k]["node"]] = 0
    for k in range(last, len(cases)):
        marks[cases[k]["node"]] = 0
    batch.cost[index], batch.cases[index] = total, count
    return count


@inline
def _dominators(cases: np.ndarray, count: int, ways: np.ndarray, stack: np.ndarray) -> None:
    """Leave each case's immediate dominator in `ancestor`, by Georgiadis's Semi-NCA (2005).

    `alone` says whether the edge that infected a case is the only way to it.
    """
    for number in range(count, 0, -1):
        case = cases[unsigned(number)]
        semi, link = small(number), case["ways"]
        while link:
            tail, link = ways[link]["tail"], ways[link]["next"]
            if tail > number:
                tail = _least_semi(cases, tail, number, stack)
            semi = min(semi, tail)
        case["alone"] = semi == number
        case["semi"] = case["least"] = min(semi, case["parent"])
    for number in range(1, count + 1):
        case = cases[unsigned(number)]
        above = case["parent"]
        while above > case["semi"]:
            above = cases[above]["ancestor"]
        case["ancestor"] = above


@inline
def _least_semi(cases: np.ndarray, below: int, number: int, stack: np.ndarray) -> int:
    """The least semidominator of `below` and its ancestors after `number`, compressing the path."""
    depth = 0
    while cases[below]["ancestor"] > number:
        stack[unsigned(depth)]["tail"] = below
        below = cases[below]["ancestor"]
        depth += 1
    least, top = cases[below]["least"], cases[below]["ancestor"]
    while depth:
        depth -= 1
        case = cases[stack[unsigned(depth)]["tail"]]
        least = min(least, case["least"])
        case["least"], case["ancestor"] = least, top
    return least


@inline
def _credit(
    setting: Setting,
    seed: np.uint64,
    cases: np.ndarray,
    count: int,
    batch: Batch,
    lane: int,
    index: int,
) -> None:
    """Add up what each case dominates, and credit that to its node, edge and rates."""
    sums, weight, draw = batch.sums, batch.weight[index], pick_draw(setting.start, seed)
    most = max(batch.cost[index] - batch.above, 0.0)
    for number in range(count, 0, -1):
        case = cases[unsigned(number)]
        node, edge, saving = case["node"], case["edge"], weight * min(case["value"], most)
        if case["ancestor"]:
            cases[case["ancestor"]]["value"] += case["value"]
        if wanted(sums.nodes) and edge != _KNOWN:
            add(sums.nodes, lane, 0, node, saving)
        if wanted(sums.beta) and setting.price.per_time:
            add(sums.delta, lane, 0, node, -weight * priced(setting.price, node, case["lasts"]))
        if not case["alone"] or edge < 0:
            continue
        if wanted(sums.edges):
            add(sums.edges, lane, 0, edge, saving)
        sender = cases[case["parent"]]
        if wanted(sums.beta) and sender["lasts"] < math.inf:
            # The derivative of the log of the chance that the edge is open. That chance depends
            # on beta / delta alone.
            exposure = rate_of(setting.beta, draw, 0, edge) * sender["lasts"]
            exposure *= slowed(setting.cuts, seed, edge)
            saving *= exposure / math.expm1(exposure)
            add(sums.beta, lane, 0, edge, saving)
            add(sums.delta, lane, 0, sender["node"], -saving)
