"""Gradients of first-passage runs.

Taking a node or a contact away can delay only what lies below it in the tree of shortest paths.
So that subtree alone is timed again, and the saving is exact.
"""

import math

import numpy as np

from jaxspread.dynamics.outbreaks.cases import charge, pick_draw, priced, slowed, wanted
from jaxspread.dynamics.outbreaks.compiled import add, inline, signed, unsigned
from jaxspread.dynamics.outbreaks.fronts import pull_back, time_values
from jaxspread.dynamics.outbreaks.heap import pop, push
from jaxspread.dynamics.outbreaks.paths import KNOWN, LATEST
from jaxspread.dynamics.outbreaks.records import Batch, Price, Setting
from jaxspread.dynamics.outbreaks.scaling import by_scaling
from jaxspread.dynamics.outbreaks.tracks import advance, rate_of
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

_NODE, _EDGE, _BETA, _DELTA = range(4)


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
        time_values(setting, cases, count, batch.above)
        pull_back(setting, draw, cases, count, links, batch, lane, weight)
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
            elif change == _DELTA and rates and not by_scaling(batch) and case["lasts"] < math.inf:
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
                parent = cases[link["tail"]]
                if by_scaling(batch) and parent["lasts"] < math.inf:
                    add(sums.delta, lane, 0, parent["node"], -saving)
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
    rigid = steady and site < 0  # Every link of the tree within the list keeps its delay.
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
            size = push(heap, size, soonest - case["time"] if rigid else soonest, number)
    if rigid:
        saving, size = saving - _shift(price, cases, links, heap, size), 0
    while size:
        time, number = heap[0]["time"], heap[0]["item"]
        size = pop(heap, size)
        case = cases[unsigned(number)]
        if case["again"] != time:
            continue
        case["again"], onset = -1.0, time + case["lag"] + case["latent"]
        if onset == math.inf:
            continue
        saving -= priced(price, case["node"], charge(price, time, onset, onset + case["lasts"]))
        time += case["lag"]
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
def _shift(
    price: Price, cases: np.ndarray, links: np.ndarray, heap: np.ndarray, size: int
) -> float:
    """The new cost of the listed cases, from a heap of the delays with which they can be entered.

    The least delay holds for all that is left of the subtree below its entry. So only entries go
    through the heap, and not every case.
    """
    total, until = 0.0, min(price.until, LATEST)
    while size:
        delay, entry = heap[0]["time"], cases[unsigned(heap[0]["item"])]
        size = pop(heap, size)
        low, high = signed(entry["place"]), signed(entry["place"] + entry["size"])
        place = low
        while place < high:
            number = cases[unsigned(place)]["placed"]
            case = cases[number]
            time, done = case["time"] + delay, case["again"] < 0
            case["again"], onset = -1.0, time + case["latent"]
            if done or time > until:
                place += case["size"]
                continue
            place += 1
            total += priced(price, case["node"], charge(price, time, onset, onset + case["lasts"]))
            for out in range(case["out"], cases[unsigned(number + 1)]["out"]):
                link = links[unsigned(out)]
                head, arrival = cases[link["head"]], link["arrival"] + delay
                beyond = unsigned(head["place"] - low) >= unsigned(high - low)
                if beyond & (arrival < head["again"]) & (arrival <= until):
                    head["again"] = arrival
                    size = push(heap, size, arrival - head["time"], link["head"])
    return total
