"""Gradients of first-passage runs.

Taking a node or a contact away can delay only what lies below it in the tree of shortest paths.
So that subtree alone is timed again, and the saving is exact.
"""

import math
import sys

import numpy as np

from jaxspread.dynamics.outbreaks.cases import charge, discount, pick_draw, priced, slowed, wanted
from jaxspread.dynamics.outbreaks.compiled import add, inline, signed, unsigned
from jaxspread.dynamics.outbreaks.heap import pop, push
from jaxspread.dynamics.outbreaks.records import Batch, Setting, record
from jaxspread.dynamics.outbreaks.tracks import advance, integrate, locate, rate_of
from jaxspread.dynamics.outbreaks.variates import (
    SITE,
    SPARE,
    THIN,
    THIN_SITE,
    bits,
    exponential,
    happens,
    uniform,
)

# Cases are numbered from 1 in order of time; case 0 is the root, which infects the sources.
# `link` infected the case, its own links begin at `out`, and `into` heads the list of all into it.
# In a depth-first order its subtree takes `size` places from `place`; `placed` is the inverse map.
# `listed` is a list of cases, and `luck` the draw behind a case's period or its noise.
CASE = record(
    node="u4",
    link="u4",
    out="u4",
    into="u4",
    place="u4",
    size="u4",
    placed="u4",
    listed="u4",
    time="f8",
    again="f8",
    latent="f8",
    lasts="f8",
    luck="f8",
    value="f8",
)
# A link from case `tail` to `node`, which is case `head`, or 0 if it was spared. It arrives when
# the integral of its edge's rate reaches `need`.
LINK = record(tail="u4", head="u4", node="u4", edge="i4", next="u4", arrival="f8", need="f8")
DRAWN, KNOWN, SPOT = -1, -2, -3  # in place of an edge: two kinds of source, and the background
LATEST = sys.float_info.max  # An edge that never fires must miss even an endless deadline.
_NODE, _EDGE, _BETA, _DELTA = range(4)

# Where a front's gradient has no exact form, arrivals in this last share of the time give it.
_WINDOW = 0.15
_FAR = 7.0  # standard deviations beyond which a normal density adds nothing in float32


@inline
def credit(
    setting: Setting,
    seed: np.uint64,
    cases: np.ndarray,
    count: int,
    links: np.ndarray,
    heap: np.ndarray,
    retimed: bool,
    batch: Batch,
    lane: int,
    index: int,
) -> None:
    """Add one run's savings and derivatives to the sums."""
    sums, weight, draw = batch.sums, batch.weight[index], pick_draw(setting.start, seed)
    most, front = max(batch.cost[index] - batch.above, 0.0), setting.course.front
    if front and wanted(sums.beta):
        _time_values(setting, cases, count, batch.above)
        _pull_back(setting, draw, cases, count, links, batch, lane, weight)
    if not retimed:
        return
    _arrange(cases, count, links)
    if wanted(sums.sites):
        _credit_sites(setting, seed, cases, count, links, heap, batch, lane, weight, most)
    rates, spare = wanted(sums.beta) and not front, bits(seed, SPARE)
    if not (rates or wanted(sums.nodes) or wanted(sums.edges)):
        return
    shape = setting.course.infectious_shape
    for number in range(1, count + 1):
        case = cases[number]
        link = links[case["link"]]
        node, edge = case["node"], link["edge"]
        low, high = signed(case["place"]), signed(case["place"] + case["size"])
        for change in range(4):
            first, sender, stop, moved, later, saving = low, 0, 0.0, 0, math.inf, 0.0
            if change == _NODE and wanted(sums.nodes) and edge != KNOWN:
                first, sender, stop, saving = low + 1, number, -1.0, case["value"]
            elif change == _EDGE and wanted(sums.edges) and edge >= 0:
                moved = signed(case["link"])
            elif change == _BETA and rates and edge >= 0:
                # Russo's formula: take the first contact away, and the second takes its place.
                moved, tail = signed(case["link"]), cases[link["tail"]]
                rate = rate_of(setting.beta, draw, 0, edge) * slowed(setting.cuts, seed, edge)
                second = case["time"] + exponential(spare, 2 * node) / rate
                if second <= tail["time"] + tail["latent"] + tail["lasts"]:
                    later = second
            elif change == _DELTA and rates and case["lasts"] < math.inf:
                # For G of gamma shape k and U uniform, the derivative of E f(G / delta) in
                # log delta is E G (f(U**(1/k) G / delta) - f(G / delta)).
                part, onset = uniform(spare, 2 * node + 1), case["time"] + case["latent"]
                stop = onset + case["lasts"] * (part if shape == 1 else part ** (1 / shape))
                units = charge(setting.price, case["time"], onset, stop)
                sender, saving = number, case["value"] - priced(setting.price, node, units)
                first = low + 1  # Children are placed in order of time.
                while first < high and cases[cases[first]["placed"]]["time"] <= stop:
                    first += cases[cases[first]["placed"]]["size"]
            else:
                continue
            chance = min(batch.thin / max(high - first, 1), 1.0)
            if chance < 1 and uniform(bits(seed, THIN), 4 * node + change) > chance:
                continue
            if first < high:
                listed = _list(cases, 0, first, high)
                changes = sender, stop, moved, later, -1
                saving += _retime(setting, draw, cases, links, heap, listed, changes)
            saving = weight * min(saving, most) / chance
            if change == _NODE:
                add(sums.nodes, lane, 0, node, saving)
            elif change == _EDGE:
                add(sums.edges, lane, 0, edge, saving)
            elif change == _BETA:
                add(sums.beta, lane, 0, edge, saving)
            else:
                add(sums.delta, lane, 0, node, -saving * case["luck"] * shape)


@inline
def _credit_sites(
    setting: Setting,
    seed: np.uint64,
    cases: np.ndarray,
    count: int,
    links: np.ndarray,
    heap: np.ndarray,
    batch: Batch,
    lane: int,
    weight: float,
    most: float,
) -> None:
    """For each site that slows a link of the tree, time all the subtrees below those again."""
    cuts, draw = setting.cuts, pick_draw(setting.start, seed)
    # A second heap sorts the pairs of a site and a place, by site and then by place.
    pairs, size = heap[len(links) :], 0
    for number in range(1, count + 1):
        case = cases[number]
        edge, key = links[case["link"]]["edge"], case["place"] / (count + 1)
        if edge >= 0:
            for k in range(cuts.first[edge], cuts.first[edge + 1]):
                if not happens(seed, SITE, cuts.bought, cuts.site[k], cuts.site[k]):
                    size = push(pairs, size, cuts.site[k] + key, number)
        elif edge != KNOWN and len(cuts.home) and cuts.home[case["node"]] >= 0:
            size = push(pairs, size, cuts.home[case["node"]] + key, number)
    while size:
        site, listed, high, below = int(pairs[0]["time"]), 0, 0, 0
        longest = batch.thin / uniform(bits(seed, THIN_SITE), site)
        while size and pairs[0]["time"] < site + 1:
            case, size = cases[pairs[0]["item"]], pop(pairs, size)
            if case["place"] >= high:
                high, below = signed(case["place"] + case["size"]), below + case["size"]
                if below <= longest:
                    listed = _list(cases, listed, signed(case["place"]), high)
        if below > longest:
            _unlist(cases, listed)
            continue
        saving = _retime(setting, draw, cases, links, heap, listed, (0, 0.0, 0, math.inf, site))
        saving = weight * min(saving, most) * max(below / batch.thin, 1.0)
        add(batch.sums.sites, lane, 0, site, saving)


@inline
def _arrange(cases: np.ndarray, count: int, links: np.ndarray) -> None:
    """Give each subtree a range of places, and list the links into each case."""
    for number in range(count + 1):
        cases[number]["size"], cases[number]["into"] = 1, 0
    for number in range(count, 0, -1):
        parent = cases[links[cases[number]["link"]]["tail"]]
        # For now, how many places its later siblings take.
        cases[number]["place"] = parent["size"] - 1
        parent["size"] += cases[number]["size"]
    cases[0]["place"] = 0
    for number in range(1, count + 1):
        case = cases[number]
        parent = cases[links[case["link"]]["tail"]]
        case["place"] = parent["place"] + parent["size"] - case["place"] - case["size"]
        cases[case["place"]]["placed"], case["again"] = number, -1.0
    cases[0]["again"] = -1.0
    for k in range(1, cases[count + 1]["out"]):
        link = links[k]
        head = cases[link["head"]]
        link["next"], head["into"] = head["into"], k


@inline
def _list(cases: np.ndarray, listed: int, low: int, high: int) -> int:
    """Add the cases in a range of places to those to be timed again; return how many there are."""
    for place in range(low, high):
        number = cases[unsigned(place)]["placed"]
        cases[unsigned(listed)]["listed"], cases[number]["again"] = number, math.inf
        listed += 1
    return listed


@inline
def _unlist(cases: np.ndarray, listed: int) -> None:
    for entry in range(listed):
        cases[cases[unsigned(entry)]["listed"]]["again"] = -1.0


@inline
def _with_site(
    setting: Setting,
    draw: int,
    cases: np.ndarray,
    links: np.ndarray,
    k: int,
    time: float,
    arrival: float,
    site: int,
) -> float:
    """The `arrival` of link `k`, from a case at `time`, if `site` is bought too."""
    cuts, link, factor = setting.cuts, links[k], 1.0
    edge = link["edge"]
    if edge < 0:
        stopped = edge != KNOWN and len(cuts.home) and cuts.home[link["node"]] == site
        return math.inf if stopped else arrival
    for cut in range(cuts.first[edge], cuts.first[edge + 1]):
        factor *= cuts.factor[unsigned(cut)] if cuts.site[unsigned(cut)] == site else 1.0
    if factor == 1 or factor == 0:
        return arrival if factor else math.inf
    tail = cases[link["tail"]]
    onset, until = time + tail["latent"], setting.price.until
    arrival = advance(setting.beta, draw, edge, onset, link["need"] / factor, until)[0]
    return arrival if arrival <= onset + tail["lasts"] else math.inf


@inline
def _retime(
    setting: Setting,
    draw: int,
    cases: np.ndarray,
    links: np.ndarray,
    heap: np.ndarray,
    listed: int,
    changes: tuple[int, float, int, float, int],
) -> float:
    """What the listed cases save by a change.

    `changes` holds a case and the time after which it sends nothing; a link and its later arrival;
    and a site that is bought, or -1. A case's `again` is its new time, or -1 if its time is final.
    """
    sender, stop, moved, later, site = changes
    price, steady = setting.price, setting.beta.rate.shape[1] == 1
    saving, size, until = 0.0, 0, min(price.until, LATEST)
    for entry in range(listed):
        number = cases[unsigned(entry)]["listed"]
        case = cases[number]
        soonest, k = math.inf, case["into"]
        while k:
            link = links[k]
            arrival, tail = later if k == moved else link["arrival"], cases[link["tail"]]
            silent = (sender > 0) & (link["tail"] == sender) & (arrival > stop)
            arrival = math.inf if silent | (tail["again"] >= 0) else arrival
            if site >= 0 and arrival < soonest:
                arrival = _with_site(setting, draw, cases, links, k, tail["time"], arrival, site)
            soonest, k = min(soonest, arrival), link["next"]
        saving += case["value"]
        case["again"] = soonest
        if soonest <= until:
            size = push(heap, size, soonest, number)
    while size:
        time, number = heap[0]["time"], heap[0]["item"]
        size = pop(heap, size)
        case = cases[unsigned(number)]
        if case["again"] != time:
            continue
        case["again"], onset = -1.0, time + case["latent"]
        saving -= priced(price, case["node"], charge(price, time, onset, onset + case["lasts"]))
        for out in range(case["out"], cases[unsigned(number + 1)]["out"]):
            link = links[unsigned(out)]
            head = cases[link["head"]]
            if steady:
                arrival = link["arrival"] + (time - case["time"])
            else:  # A later start never arrives sooner, which rules out most links cheaply.
                arrival = max(link["arrival"], time)
            if (arrival >= head["again"]) | (arrival > until):
                continue
            if not steady:
                arrival = advance(setting.beta, draw, link["edge"], time, link["need"], until)[0]
            if site >= 0:
                arrival = _with_site(setting, draw, cases, links, out, time, arrival, site)
            if arrival < head["again"] and arrival <= until:
                head["again"] = arrival
                size = push(heap, size, arrival, link["head"])
    _unlist(cases, listed)
    return saving


@inline
def _time_values(setting: Setting, cases: np.ndarray, count: int, above: float) -> None:
    """Leave in `again` what each case of a front adds to the cost by coming earlier, per unit time.

    A case charged once adds by crossing the deadline, so the density of its time there is needed.
    Scaling the noise of all k earlier cases alike scales that time and keeps every path. The mean
    of their k normal draws is independent of the rest, which gives the density in closed form.
    """
    price, noise = setting.price, setting.course.noise
    exact = noise > 0 and setting.beta.rate.shape[1] == 1 and setting.background.rate.shape[2] == 0
    luck, total = 0.0, 0.0
    for number in range(1, count + 1):
        case = cases[number]
        time, cost = case["time"], price.cost[case["node"]]
        total += case["value"]
        pull = cost * discount(price, time) * (1.0 if price.per_time else price.discount_rate)
        if not price.per_time and price.until < math.inf and time > 0:
            density = 0.0
            if exact:
                root = math.sqrt(number - 1)
                a = luck / root + root * math.log(price.until / time) / noise
                if a < _FAR:  # Only cases that were reached are seen, hence the ratio of Mills.
                    mills = math.exp(-a * a / 2) / math.erfc(-a / math.sqrt(2.0))
                    density = math.sqrt(2 / math.pi) * mills * root / (noise * time)
            else:
                back = (1 - time / price.until) / _WINDOW
                if back < 1:  # This kernel is exact for a density that changes linearly.
                    density = (4 - 6 * back) / (_WINDOW * price.until)
            pull += density * min(cost * discount(price, price.until), max(total - above, 0.0))
        case["again"] = pull
        luck += case["luck"]


@inline
def _pull_back(
    setting: Setting,
    draw: int,
    cases: np.ndarray,
    count: int,
    links: np.ndarray,
    batch: Batch,
    lane: int,
    weight: float,
) -> None:
    """Carry the values of time back along the paths, to the rates that set the times."""
    sums, beta, background = batch.sums, setting.beta, setting.background
    for number in range(count, 0, -1):
        case = cases[number]
        link = links[case["link"]]
        edge, node, time = link["edge"], case["node"], case["time"]
        if edge == SPOT:
            row = advance(background, draw, node, 0.0, link["need"], math.inf)[1]
            pull = weight * case["again"] / rate_of(background, draw, row, node)
            integrate(background, draw, node, 0.0, time, pull, sums.background, lane, 0)
        elif edge >= 0:
            tail = cases[link["tail"]]
            row = advance(beta, draw, edge, tail["time"], link["need"], math.inf)[1]
            pull = case["again"] / rate_of(beta, draw, row, edge)
            integrate(beta, draw, edge, tail["time"], time, weight * pull, sums.beta, lane, 0)
            tail["again"] += pull * rate_of(beta, draw, locate(beta, tail["time"])[1], edge)
