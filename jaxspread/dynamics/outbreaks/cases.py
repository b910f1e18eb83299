"""What all kernels do alike: begin a run, and account for a case."""

import math

import numpy as np

from jaxspread.dynamics.outbreaks.compiled import add, first_above, inline, signed, unsigned
from jaxspread.dynamics.outbreaks.records import History, Price, Seeding, Setting, SiteTable, Sums
from jaxspread.dynamics.outbreaks.variates import (
    CLOSED,
    DRAW,
    IMMUNE,
    SITE,
    SOURCE,
    bits,
    exponential,
    happens,
    uniform,
)


@inline
def wanted(sums: np.ndarray) -> bool:
    return sums.shape[2] > 0


@inline
def pick_draw(start: Seeding, seed: np.uint64) -> int:
    """Which draw of the rates a run takes."""
    return first_above(start.draws, uniform(seed, DRAW))


@inline
def slowed(cuts: SiteTable, seed: np.uint64, edge: int) -> float:
    """The factor on an edge's rate from thinning, and from the sites bought in this run."""
    factor = cuts.kept[unsigned(edge)] if len(cuts.kept) else 1.0
    if len(cuts.bought):
        for k in range(cuts.first[edge], cuts.first[edge + 1]):
            site = cuts.site[unsigned(k)]
            if happens(seed, SITE, cuts.bought, site, site):
                factor *= cuts.factor[unsigned(k)]
    return factor


@inline
def guarded(cuts: SiteTable, seed: np.uint64, node: int) -> bool:
    """Whether a site that is bought in this run stops outbreaks from starting at a node."""
    if len(cuts.home) == 0 or cuts.home[node] < 0:
        return False
    return happens(seed, SITE, cuts.bought, cuts.home[node], cuts.home[node])


@inline
def next_source(
    setting: Setting, seed: np.uint64, point: float, person: int
) -> tuple[int, int, bool, float]:
    """The source that follows `person`, whose stretch of the line ends at `point`.

    Begin with 0 and -1. Returns the source's node, or -1 if none is left; the person; whether it
    is known; and the next `point`. The work follows the number of sources, not of nodes.
    """
    start = setting.start
    own, end = bits(seed, SOURCE), start.summed[len(start.nodes)]
    while point < end:
        if start.one:
            point = uniform(own, 0) * end
        else:
            point += exponential(own, person + 1)
        if point >= end:
            break
        k = first_above(start.summed, point) - 1
        node, left = signed(start.nodes[k]), start.summed[k]
        first, size = signed(node), 1
        if len(start.people):
            first, size = start.people[node], start.people[node + 1] - start.people[node]
        width = (start.summed[k + 1] - left) / size
        rank = min(int((point - left) / width), size - 1)
        point = end if start.one else max(point, left + (rank + 1) * width)
        fresh, person = first + rank > person, first + rank  # Rounding could hit one twice.
        shut = happens(seed, CLOSED, setting.closed, node, person)
        if fresh and (start.known[k] or not (shut or guarded(setting.cuts, seed, node))):
            return node, person, start.known[k], point
    return -1, -1, False, end


@inline
def spared(start: Seeding, closed: np.ndarray, seed: np.uint64, node: int) -> bool:
    """Whether a node that is one individual is closed or immune in this run."""
    return happens(seed, CLOSED, closed, node, node) or happens(
        seed, IMMUNE, start.immune, node, node
    )


@inline
def discount(price: Price, time: float) -> float:
    return math.exp(-price.discount_rate * time) if price.discount_rate > 0 else 1.0


@inline
def charge(price: Price, time: float, onset: float, recovery: float) -> float:
    """How many units of its node's cost a case is charged."""
    if not price.per_time:
        return discount(price, time)
    span = min(recovery, price.paid_until) - onset
    if not span > 0:
        return 0.0
    if price.discount_rate == 0:
        return span
    return -math.expm1(-price.discount_rate * span) / price.discount_rate * discount(price, onset)


@inline
def priced(price: Price, node: int, units: float) -> float:
    """A node that costs nothing does so for ever, too."""
    return price.cost[node] * units if price.cost[node] != 0 else 0.0


@inline
def count_case(sums: Sums, lane: int, node: int, units: float, first: bool) -> None:
    """Add a case to the sums that need no gradient. `units` includes the run's weight."""
    if wanted(sums.cost):
        add(sums.cost, lane, 0, node, units)
    if wanted(sums.reached) and first:
        add(sums.reached, lane, 0, node, 1.0)


@inline
def _slot(times: np.ndarray, time: float) -> int:
    """How many of `times` lie before `time`."""
    low, size = 0, len(times)
    if size > 2:  # Times are most often evenly spaced, and then a guess is right.
        if time > times[size - 1]:
            return size
        guess = (time - times[0]) * ((size - 1) / (times[size - 1] - times[0]))
        if 0 < guess < size - 1 and times[int(guess)] < time <= times[int(guess) + 1]:
            return int(guess) + 1
    while size > 1:
        half = size >> 1
        low += half * (times[low + half - 1] < time)
        size -= half
    return low + (times[low] < time)


@inline
def write_case(
    history: History,
    lane: int,
    index: int,
    number: int,
    source: int,
    node: int,
    course: tuple[float, float, float, float],
    first: bool,
) -> None:
    """Enter case `number` of run `index` in the history.

    `course` holds the times of infection, onset, recovery and the end of immunity, which are all
    drawn at infection. So more output times cost a longer search and nothing else.
    """
    times, (time, onset, recovery, free) = history.times, course
    last = len(times)
    caught = _slot(times, time)
    begun = caught if onset == time else _slot(times, onset)
    ended = _slot(times, recovery)
    run, own, place = unsigned(index), unsigned(lane), 2 * signed(node)
    history.counts[run, 0, unsigned(caught)] += 1
    history.counts[run, 1, unsigned(begun)] += 1
    history.counts[run, 2, unsigned(ended)] += 1
    add(history.tally, own, unsigned(begun), unsigned(place), 1)
    add(history.tally, own, unsigned(ended), unsigned(place), -1)
    add(history.tally, own, unsigned(caught), unsigned(place + 1), signed(first))
    if len(history.state) and free > times[last - 1]:
        history.state[index, 2 if begun == last else 0 if ended == last else 1, node] += 1
    if len(history.log):
        row = history.log[history.log_start[index] + number]
        row["time"], row["onset"], row["recovery"] = time, onset, recovery
        row["source"], row["target"] = source, node
