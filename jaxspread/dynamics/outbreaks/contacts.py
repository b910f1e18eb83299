"""Any compartment model, exactly, from a queue of contacts between people.

A case's whole course is drawn when it is infected, so periods may have any distribution and none
of them is an event. Each infectious person has one entry in the queue, for the next contact. A
contact with someone who is already known not to be susceptible then never enters the queue, which
in a large outbreak is most of them. A node without a population is one person.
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
    wanted,
    write_case,
)
from jaxspread.dynamics.outbreaks.compiled import add, inline, kernel, signed, small, unsigned
from jaxspread.dynamics.outbreaks.heap import ENTRY, pop, push, replace
from jaxspread.dynamics.outbreaks.lineage import (
    KNOWN,
    SEED,
    VERTEX,
    begin_line,
    credit_lines,
    merge_lines,
)
from jaxspread.dynamics.outbreaks.records import (
    ENDLESS,
    FULL,
    Batch,
    Senders,
    Setting,
    Share,
    Size,
    Work,
    record,
)
from jaxspread.dynamics.outbreaks.tracks import advance, integrate, rate_of
from jaxspread.dynamics.outbreaks.variates import (
    CLOSED,
    EDGE,
    EXPOSED,
    IMMUNE,
    OUTSIDE,
    PERIOD,
    WANING,
    bits,
    exponential,
    happens,
    period,
    skip,
    uniform,
)

# Someone whom the run has met. They are susceptible from `free`, and make contacts up to `end`.
# Their next contact takes `edge`, in `row` of the rates, to the person `whom`. Until a source is
# infected, `edge` says which kind it is, and `row` whether it starts latent.
_PERSON = record(
    free="f8",
    end="f8",
    stream="u8",
    person="u4",
    node="u4",
    whom="u4",
    edge="i4",
    row="u4",
    infections="u4",
    vertex="u4",
)
_STRANGER, _WORLD = 0, 1  # the records of anyone not yet met, and of the background
# With no deadline, a run that makes this many contacts, and more for each person, is endemic.
_MOST_CONTACTS, _MOST_EACH = 20_000_000, 1000
_MOST_STEPS = 2.0**53


def scratch(size: Size) -> list[tuple[np.dtype, int]]:
    """The type and the length of each part of one worker's `Work`."""
    met = min(size.people, size.room) + 2
    return [(np.dtype("u4"), size.people), (_PERSON, met), (VERTEX, size.lines), (ENTRY, met)]


@kernel
def run(setting: Setting, work: Work, batch: Batch, share: Share, worker: int) -> None:
    """Do one worker's share of a batch."""
    marks, met, sums = work.marks[worker], work.cases[worker], batch.sums
    lines, heap = work.links[worker], work.heap[worker]
    for own in range(worker, share.lanes, share.workers):
        for index in range(share.first + own, share.stop, share.lanes):
            if batch.status[0] or (batch.weight[index] == 0 and len(batch.score) == 0):
                continue
            seed, lane = bits(setting.key, batch.number + index), own % len(sums.cost)
            count, size = _begin(setting, seed, marks, met, heap, batch, lane, index)
            if not batch.status[0]:
                spaces = marks, met, lines, heap
                count = _spread(setting, seed, spaces, count, size, batch, lane, index)
            if len(batch.history.state) and len(setting.start.immune):
                _count_immune(setting, seed, marks, met, batch.history.state[index, 1])
            for k in range(2, count):
                marks[met[k]["person"]] = _STRANGER


@inline
def _meet(marks: np.ndarray, met: np.ndarray, number: int, node: int, person: int) -> None:
    marks[person], new = number, met[number]
    new["person"], new["node"], new["free"] = person, node, 0.0
    new["infections"], new["vertex"] = 0, 0


@inline
def _people_of(people: np.ndarray, node: int) -> tuple[int, int]:
    """The first person of a node, and how many it holds."""
    if len(people) == 0:
        return signed(node), 1
    return people[node], people[node + 1] - people[node]


@inline
def _step_after(time: float) -> float:
    """The end of the step that holds `time`."""
    return int(time) + 1.0 if time < _MOST_STEPS else math.inf


@inline
def _immune_until(setting: Setting, seed: np.uint64, person: int) -> float:
    """When someone who starts immune no longer is. Only a model with waning lets that happen."""
    course = setting.course
    if course.immunity == 0:
        return math.inf
    wait = course.immunity * exponential(bits(seed, WANING), person)
    return _step_after(wait) if course.stepped else wait


@inline
def _begin(
    setting: Setting,
    seed: np.uint64,
    marks: np.ndarray,
    met: np.ndarray,
    heap: np.ndarray,
    batch: Batch,
    lane: int,
    index: int,
) -> tuple[int, int]:
    """Queue the sources at time 0. Returns the number of records in use and the queue's size."""
    start, history, count, size, point, person = setting.start, batch.history, 2, 0, 0.0, -1
    met[_STRANGER]["free"] = 0.0
    while True:
        node, person, known, point = next_source(setting, seed, point, person)
        if node < 0:
            break
        if count == len(met):
            batch.status[0] = FULL
            return count, size
        _meet(marks, met, count, node, person)
        met[count]["edge"] = KNOWN if known else SEED
        met[count]["row"] = happens(seed, EXPOSED, start.exposed, node, person)
        count, size = count + 1, push(heap, size, 0.0, -count)
    for node in range(start.given.shape[2]):
        person = _people_of(start.people, node)[0]
        for kind in range(3):
            for _ in range(start.given[index % len(start.given), kind, node]):
                if count == len(met):
                    batch.status[0] = FULL
                    return count, size
                _meet(marks, met, count, node, person)
                if kind == 1:
                    free = _immune_until(setting, seed, person)
                    met[count]["free"], met[count]["infections"] = free, 1
                    add(history.tally, lane, 0, 2 * node + 1, 1)
                    if len(history.state) and free > setting.price.until:
                        history.state[index, 1, node] += 1
                else:
                    met[count]["edge"], met[count]["row"] = KNOWN, kind == 2
                    size = push(heap, size, 0.0, -count)
                count, person = count + 1, person + 1
    return count, size


@inline
def _count_immune(
    setting: Setting, seed: np.uint64, marks: np.ndarray, met: np.ndarray, removed: np.ndarray
) -> None:
    """Add those who started immune, and still are, to the last state."""
    for node in range(len(removed)):
        first, size = _people_of(setting.start.people, node)
        for person in range(first, first + size):
            if marks[person] and met[marks[person]]["infections"]:
                continue
            if happens(seed, IMMUNE, setting.start.immune, node, person):
                removed[node] += _immune_until(setting, seed, person) > setting.price.until


@inline
def _course(
    setting: Setting, stream: np.uint64, draw: int, node: int, time: float, latent: bool
) -> tuple[float, float, float, float, int]:
    """Onset, recovery and the end of immunity; and the draw and the row behind the recovery."""
    course, limit = setting.course, setting.price.paid_until
    onset, wait = time, 0.0
    if 0 < course.immunity < math.inf:
        wait = exponential(stream, 0)
    if course.stepped:  # Each phase lasts a geometric number of steps.
        for phase in range(int(course.latent_shape) if latent else 0):
            onset += _step_after(course.latent * exponential(bits(stream, 1), phase))
        recovery = onset
        for phase in range(int(course.infectious_shape)):
            need = exponential(bits(stream, 2), phase)
            recovery = _step_after(advance(setting.delta, draw, node, recovery, need, limit)[0])
        free = recovery + (_step_after(course.immunity * wait) if wait else course.immunity)
        return onset, recovery, free, 1.0, 0
    if latent:
        onset += course.latent * period(stream, 1, course.latent_shape)
    luck = period(stream, 2, course.infectious_shape)
    recovery, row = advance(setting.delta, draw, node, onset, luck, limit)
    return onset, recovery, recovery + course.immunity * (wait if wait else 1.0), luck, row


@inline
def _next_contact(
    senders: Senders,
    people: np.ndarray,
    marks: np.ndarray,
    met: np.ndarray,
    number: int,
    draw: int,
    time: float,
    every: bool,
    scores: tuple[np.ndarray, int, float],
    patience: int,
) -> tuple[float, int]:
    """Draw someone's contacts after `time`, up to one that may infect, or with `every` the first.

    Returns its time, or infinity if there is none, and what is left of `patience`. `scores` is the
    sums, lane and weight with which the score function counts each contact.
    """
    sender, (first, target), (sums, lane, score) = met[number], senders.edges, scores
    node, end, stream = sender["node"], sender["end"], sender["stream"]
    low, degree = first[node], signed(first[node + 1] - first[node])
    tables = senders.alias[min(draw, len(senders.alias) - 1)]
    steady, wait = senders.total.rate.shape[1] == 1, 1 / rate_of(senders.total, draw, 0, node)
    counter, row = 0, 0
    while patience:
        if steady:
            time += wait * exponential(stream, counter)
        else:
            time, row = advance(senders.total, draw, node, time, exponential(stream, counter), end)
        if not time < end:
            break
        pick = uniform(stream, counter + 1) * degree
        edge = unsigned(low + small(pick))
        slot = tables[unsigned(row), edge]
        # A mask, not a choice, which would become a branch that a CPU cannot predict.
        edge ^= (edge ^ slot["other"]) & unsigned(-signed(pick - small(pick) >= slot["keep"]))
        whom = target[edge]
        if len(people):
            base, size = _people_of(people, whom)
            whom = small(base + int(uniform(stream, counter + 2) * size))
        if score:
            add(sums, lane, row, signed(edge), score)
        counter, patience = counter + 3, patience - 1
        if every or met[marks[whom]]["free"] <= time:
            sender["stream"], sender["whom"] = skip(stream, counter), whom
            sender["edge"], sender["row"] = edge, row
            return time, patience
    return math.inf, patience


@inline
def _spread(
    setting: Setting,
    seed: np.uint64,
    spaces: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    count: int,
    size: int,
    batch: Batch,
    lane: int,
    index: int,
) -> int:
    """Follow a run to its end, and return the number of records in use.

    An entry of the queue is a sender's record, or minus the record of a source.
    """
    (marks, met, lines, heap), sums, price = spaces, batch.sums, setting.price
    start, inside, outside = setting.start, setting.inside, setting.outside
    draw, weight = pick_draw(start, seed), batch.weight[index]
    score = batch.score[index] if len(batch.score) else 0.0
    traced = wanted(sums.nodes) or wanted(sums.edges) or wanted(sums.sites)
    traced = weight != 0 and (traced or (wanted(sums.beta) and len(batch.score) == 0))
    patience = _MOST_CONTACTS + _MOST_EACH * len(marks) if price.until == math.inf else -1
    cases, total, vertices = 0, 0.0, 1
    scores, outside_scores = (sums.beta, lane, score), (sums.background, lane, score)
    if len(outside.edges.target):  # The first turn of the background only draws its first contact.
        world = met[_WORLD]
        world["node"], world["end"], world["stream"] = 0, price.until, bits(seed, OUTSIDE)
        world["vertex"], world["edge"] = 0, -1
        size = push(heap, size, 0.0, _WORLD)

    while size and patience:
        time, item = heap[0]["time"], heap[0]["item"]
        sender = met[unsigned(abs(item))]
        edge, row, whom, source = sender["edge"], sender["row"], sender["whom"], -1
        later, node, stream = math.inf, sender["node"], sender["stream"]
        if item == _WORLD:
            later, patience = _next_contact(
                outside,
                start.people,
                marks,
                met,
                item,
                draw,
                time,
                traced,
                outside_scores,
                patience,
            )
            node = small(max(edge, 0))
        elif item > 0:
            later, patience = _next_contact(
                inside, start.people, marks, met, item, draw, time, traced, scores, patience
            )
            source, node = signed(node), inside.edges.target[unsigned(edge)]
        else:
            whom = sender["person"]
        if later < math.inf:
            replace(heap, size, later, item)
        else:
            size = pop(heap, size)
        if item == _WORLD and (edge < 0 or guarded(setting.cuts, seed, node)):
            continue
        kept = slowed(setting.cuts, seed, edge) if source >= 0 else 1.0
        if item == _WORLD and len(setting.cuts.kept_outside):
            kept = setting.cuts.kept_outside[node]
        # Where the sender's stream stood is this contact's own, so it can seed its coin.
        if kept < 1 and uniform(bits(seed, EDGE) ^ stream, 0) > kept:
            continue

        number = signed(marks[whom])
        if (number == _STRANGER and count == len(met)) or (traced and vertices == len(lines)):
            batch.status[0] = FULL
            return count
        if number == _STRANGER:
            number, count = count, count + 1
            _meet(marks, met, number, node, whom)
            if happens(seed, CLOSED, setting.closed, node, whom):
                met[number]["free"] = math.inf
            elif happens(seed, IMMUNE, start.immune, node, whom):
                met[number]["free"] = _immune_until(setting, seed, whom)
        target = met[unsigned(number)]
        parent = sender["vertex"] if item > 0 else small(0)
        if target["free"] > time:
            if traced and target["vertex"] and item != number:
                merge_lines(setting, lines, vertices, parent, target["vertex"], time, target["end"])
                target["vertex"] = vertices
                vertices += 1
            continue

        if setting.course.stepped and item > 0:
            time = _step_after(time)
        stream = bits(bits(bits(seed, PERIOD), whom), target["infections"])
        latent = setting.course.latent > 0 and (item > 0 or row == 1)
        onset, recovery, free, luck, last_row = _course(setting, stream, draw, node, time, latent)
        first, end = target["infections"] == 0, min(recovery, price.until)
        target["free"], target["end"], target["stream"] = free, end, bits(stream, 3)
        target["infections"] += 1
        units = charge(price, time, onset, recovery)
        total += priced(price, node, units)
        count_case(sums, lane, node, units * weight, first)
        if len(batch.history.times):
            dates = time, onset, recovery, free
            write_case(batch.history, lane, index, cases, source, node, dates, first)
        cases += 1
        if traced:
            cause = edge, row, item == _WORLD
            value = priced(price, node, units)
            begin_line(lines, vertices, parent, cause, node, number, time, end, value)
            target["vertex"] = vertices
            vertices += 1
        if score:
            base = min(draw, len(inside.alias) - 1) * inside.total.rate.shape[1]
            integrate(inside.total, draw, node, onset, end, score, sums.exposure, lane, base)
            # The score of a gamma period in log delta, which holds for one cut short by the end.
            shape = setting.course.infectious_shape
            slope = score * ((shape - 1) / luck - shape)
            integrate(setting.delta, draw, node, onset, end, slope, sums.delta, lane, 0)
            if recovery < price.until:
                add(sums.delta, lane, last_row, node, score)
        later, patience = _next_contact(
            inside, start.people, marks, met, number, draw, onset, traced, scores, patience
        )
        if later < math.inf:
            size = push(heap, size, later, number)

    if not patience:
        batch.status[0] = ENDLESS
    batch.cost[index], batch.cases[index] = total, cases
    if traced:
        credit_lines(setting, seed, draw, lines, vertices, batch, lane, index)
    return count
