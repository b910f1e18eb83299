"""First-passage times: a fire's front, or a disease without reinfection against a deadline.

Each edge has a delay, and a node is reached by its shortest path (Dijkstra). For a disease the
delay is the latent period and the wait for the first contact, if that comes before recovery.
"""

import math

import numpy as np

from jaxspread.dynamics.outbreaks.cases import (
    charge,
    count_case,
    guarded,
    next_source,
    pick_draw,
    priced,
    slowed,
    spared,
    wanted,
    write_case,
)
from jaxspread.dynamics.outbreaks.compiled import inline, kernel, signed, unsigned
from jaxspread.dynamics.outbreaks.heap import ENTRY, pop, push
from jaxspread.dynamics.outbreaks.paths import CASE, DRAWN, KNOWN, LATEST, LINK, SPOT
from jaxspread.dynamics.outbreaks.records import Batch, Setting, Share, Size, Work, record
from jaxspread.dynamics.outbreaks.retiming import credit
from jaxspread.dynamics.outbreaks.scaling import by_scaling, credit_haste
from jaxspread.dynamics.outbreaks.tracks import advance, rate_of
from jaxspread.dynamics.outbreaks.variates import (
    EDGE,
    EXPOSED,
    LATENT,
    OUTSIDE,
    PERIOD,
    bits,
    exponential,
    happens,
    normal,
    period,
)

# A node that has been offered an infection: the earliest `time`, its `link`, and its number as a
# `case` once it is one. `link` counts from 1, so that a mark of zeros is a node left alone.
_MARK = record(time="f8", link="u4", case="u4")


def scratch(size: Size) -> list[tuple[np.dtype, int]]:
    """The type and the length of each part of one worker's `Work`."""
    n, links = size.nodes, size.edges + 2 * size.nodes + 2
    return [(_MARK, n), (CASE, n + 2), (LINK, links), (ENTRY, links + size.cuts)]


@kernel
def run(setting: Setting, work: Work, batch: Batch, share: Share, worker: int) -> None:
    """Do one worker's share of a batch."""
    marks, cases, sums = work.marks[worker], work.cases[worker], batch.sums
    links, heap = work.links[worker], work.heap[worker]
    retimed = wanted(sums.nodes) or wanted(sums.edges) or wanted(sums.sites)
    retimed = retimed or (wanted(sums.beta) and not setting.course.front)
    for own in range(worker, share.lanes, share.workers):
        for index in range(share.first + own, share.stop, share.lanes):
            if batch.weight[index] == 0:
                continue
            seed, lane = bits(setting.key, batch.number + index), own % len(sums.cost)
            count = _spread(setting, seed, marks, cases, links, heap, retimed, batch, lane, index)
            if wanted(sums.beta) and not setting.course.front and by_scaling(batch):
                credit_haste(setting, seed, marks, cases, count, links, batch, lane, index)
            for k in range(1, cases[count + 1]["out"]):
                mark = marks[links[k]["node"]]
                links[k]["head"] = mark["case"]
            for k in range(1, cases[count + 1]["out"]):
                mark = marks[links[k]["node"]]
                mark["link"], mark["case"] = 0, 0
            if retimed or wanted(sums.beta):
                credit(setting, seed, cases, count, links, heap, retimed, batch, lane, index)


@inline
def _offer(
    marks: np.ndarray,
    links: np.ndarray,
    heap: np.ndarray,
    sizes: tuple[int, int],
    ends: tuple[int, int, int],
    arrival: float,
    need: float,
    keep: bool,
) -> tuple[int, int]:
    """Offer a node an infection. `ends` is the sending case, the edge and the node.

    `sizes` is the next free link and the size of the heap, which are returned as they become. A
    link is kept if it is the earliest so far, or if `keep` asks for all.
    """
    (free, size), (tail, edge, node) = sizes, ends
    mark = marks[node]
    earliest = mark["link"] == 0 or arrival < mark["time"]
    if not (earliest or keep):
        return sizes
    link = links[unsigned(free)]
    link["tail"], link["edge"], link["node"] = tail, edge, node
    link["arrival"], link["need"] = arrival, need
    if earliest:
        mark["time"], mark["link"] = arrival, free
        size = push(heap, size, arrival, free)
    return free + 1, size


@inline
def _spread(
    setting: Setting,
    seed: np.uint64,
    marks: np.ndarray,
    cases: np.ndarray,
    links: np.ndarray,
    heap: np.ndarray,
    keep: bool,
    batch: Batch,
    lane: int,
    index: int,
) -> int:
    """Find a run's cases, in order of time, and return their number."""
    start, course, price = setting.start, setting.course, setting.price
    draw, (first, target) = pick_draw(start, seed), setting.edges
    sizes, point, person = (1, 0), 0.0, -1
    while True:
        node, person, known, point = next_source(setting, seed, point, person)
        if node < 0:
            break
        ends = 0, KNOWN if known else DRAWN, node
        sizes = _offer(marks, links, heap, sizes, ends, 0.0, 0.0, keep)
    for node in range(setting.background.rate.shape[2]):
        need = exponential(bits(seed, OUTSIDE), node)
        need /= setting.cuts.kept_outside[node] if len(setting.cuts.kept_outside) else 1.0
        arrival = advance(setting.background, draw, node, 0.0, need, price.until)[0]
        if arrival <= min(price.until, LATEST) and not guarded(setting.cuts, seed, node):
            sizes = _offer(marks, links, heap, sizes, (0, SPOT, node), arrival, need, keep)

    count, total = 0, 0.0
    while sizes[1]:
        time, number = heap[0]["time"], heap[0]["item"]
        sizes = sizes[0], pop(heap, sizes[1])
        link = links[unsigned(number)]
        node, source = link["node"], link["edge"] == DRAWN or link["edge"] == KNOWN
        if marks[node]["link"] != number:
            continue
        immune = spared(start, setting.closed, seed, node)
        if immune and not source:
            continue
        latent, lag, lasts, luck, noise = 0.0, 0.0, math.inf, 0.0, 1.0
        if not course.front:
            if course.latent > 0:
                latent = course.latent * period(bits(seed, LATENT), node, course.latent_shape)
                if source and not happens(seed, EXPOSED, start.exposed, node, node):
                    latent, lag = 0.0, latent
            luck = period(bits(seed, PERIOD), node, course.infectious_shape)
            lasts = luck / rate_of(setting.delta, draw, 0, node)
        elif course.noise > 0:
            luck = normal(bits(seed, PERIOD), node)
            noise = math.exp(course.noise * luck)
        onset = time + latent
        units = charge(price, time, onset, onset + lasts)
        count += 1
        marks[node]["case"], case = count, cases[unsigned(count)]
        case["node"], case["link"], case["out"], case["time"] = node, number, sizes[0], time
        case["latent"], case["lasts"], case["luck"] = latent, lasts, luck
        case["value"], case["lag"] = priced(price, node, units), math.inf if immune else lag
        total += case["value"]
        count_case(batch.sums, lane, node, units * batch.weight[index], True)
        if len(batch.history.times):
            sender = signed(cases[link["tail"]]["node"]) if link["tail"] else -1
            dates = time, onset, onset + lasts, math.inf
            write_case(batch.history, lane, index, count - 1, sender, node, dates, True)

        limit = min(price.until, onset + lasts, LATEST)
        for edge in range(first[node], first[node + 1]):
            other = target[unsigned(edge)]
            if not keep and marks[other]["case"]:
                continue
            need = noise if course.front else exponential(bits(seed, EDGE), edge)
            arrival = advance(setting.beta, draw, unsigned(edge), onset, need, limit)[0]
            if arrival > limit or (
                not keep and marks[other]["link"] and marks[other]["time"] <= arrival
            ):
                continue
            factor = slowed(setting.cuts, seed, edge)
            if factor < 1:
                need /= factor
                arrival = advance(setting.beta, draw, edge, onset, need, limit)[0]
            if arrival <= limit:
                ends = count, signed(edge), signed(other)
                sizes = _offer(marks, links, heap, sizes, ends, arrival, need, keep)
    cases[0]["out"], cases[count + 1]["out"] = 1, sizes[0]
    batch.cost[index], batch.cases[index] = total, count
    return count
