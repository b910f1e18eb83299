"""Dominators among the contacts of one run, for gradients where people can be infected again.

Every contact starts a vertex, which stands for its target from then until the next contact or
recovery. Its parents are the sender's vertex and, if the target is infected already, the target's.
Under SIS someone is infected exactly when a path of contacts leads to them with no recovery on it
(Harris 1978). Taking a contact away, or adding a recovery, then saves exactly what it dominates,
and Russo's formula turns those savings into derivatives.

Under other models a later infection would run a later course, which these vertices ignore. There
they only estimate what closing a node saves, and the score function gives the derivatives.
"""

import math

import numpy as np

from jaxspread.dynamics.outbreaks.cases import charge, priced, wanted
from jaxspread.dynamics.outbreaks.compiled import add, inline, small, unsigned
from jaxspread.dynamics.outbreaks.records import Batch, Setting, record
from jaxspread.dynamics.outbreaks.tracks import integrate, locate, rate_of
from jaxspread.dynamics.outbreaks.variates import SITE, SPARE, bits, happens, uniform

# A vertex lasts from `since` to `end`. Every path to it runs through the vertex `above`, and stays
# there at least until `leaves`. Vertex 0 is the root. `merged` says that a contact ended it.
VERTEX = record(
    above="u4",
    node="u4",
    person="u4",
    edge="i4",
    row="u4",
    outside="u1",
    merged="u1",
    since="f8",
    end="f8",
    leaves="f8",
    value="f8",
)
SEED, KNOWN, _MERGE = -1, -2, -4  # in place of an edge: two kinds of source, and a repeat


@inline
def begin_line(
    lines: np.ndarray,
    number: int,
    parent: int,
    cause: tuple[int, int, bool],
    node: int,
    person: int,
    time: float,
    end: float,
    value: float,
) -> None:
    """Write the vertex of an infection. `cause` is its edge, row, and whether from outside."""
    new = lines[number]
    new["edge"], new["row"], new["outside"] = cause
    new["above"], new["node"], new["person"], new["merged"] = parent, node, person, False
    new["since"], new["end"], new["leaves"], new["value"] = time, end, time, value


@inline
def merge_lines(
    setting: Setting, lines: np.ndarray, number: int, sender: int, own: int, time: float, end: float
) -> None:
    """Write the vertex of a contact with someone who is infected already, whose vertex is `own`."""
    old = lines[own]
    # The cost from here on is saved only if both parents are. A case is charged for a contact
    # that finds the sender infected and the target not, which is "either" less "the target".
    rest = priced(setting.price, old["node"], charge(setting.price, time, time, end))
    if setting.price.per_time and setting.course.immunity > 0:
        rest = old["value"]
    old["value"], old["end"], old["merged"] = old["value"] - rest, time, True
    begin_line(lines, number, 0, (_MERGE, 0, False), old["node"], old["person"], time, end, rest)
    a, b, left_a, left_b = small(sender), small(own), time, time
    while a != b and a and b:
        if a > b:
            a, left_a = lines[a]["above"], lines[a]["leaves"]
        else:
            b, left_b = lines[b]["above"], lines[b]["leaves"]
    lines[number]["above"], lines[number]["leaves"] = min(a, b), min(left_a, left_b)


@inline
def credit_lines(
    setting: Setting,
    seed: np.uint64,
    draw: int,
    lines: np.ndarray,
    count: int,
    batch: Batch,
    lane: int,
    index: int,
) -> None:
    """Add up what each vertex dominates, and credit that to its node, edge and rates."""
    sums, weight, price, delta = batch.sums, batch.weight[index], setting.price, setting.delta
    most, spare = max(batch.cost[index] - batch.above, 0.0), bits(seed, SPARE)
    rates = wanted(sums.beta) and len(batch.score) == 0
    for number in range(count - 1, 0, -1):
        line = lines[unsigned(number)]
        above, node, edge = lines[line["above"]], line["node"], line["edge"]
        saving, rooted = weight * min(line["value"], most), line["above"] == 0
        if not rooted:
            above["value"] += line["value"]
        if wanted(sums.nodes) and edge != KNOWN and (rooted or above["person"] != line["person"]):
            add(sums.nodes, lane, 0, node, saving)
        if wanted(sums.edges) and edge >= 0 and not line["outside"]:
            add(sums.edges, lane, 0, edge, saving)
        if wanted(sums.sites) and (edge >= 0 or edge == SEED):
            cuts = setting.cuts
            if edge >= 0 and not line["outside"]:
                for k in range(cuts.first[edge], cuts.first[edge + 1]):
                    if not happens(seed, SITE, cuts.bought, cuts.site[k], cuts.site[k]):
                        add(sums.sites, lane, 0, cuts.site[k], saving * (1 - cuts.factor[k]))
            elif len(cuts.home) and cuts.home[node] >= 0:
                add(sums.sites, lane, 0, cuts.home[node], saving)
        if not rates:
            continue
        if edge >= 0:
            add(sums.background if line["outside"] else sums.beta, lane, line["row"], edge, saving)
        if not rooted:
            span = above["since"], line["leaves"]
            integrate(delta, draw, above["node"], span[0], span[1], -saving, sums.delta, lane, 0)
        # What an added recovery would change of the vertex's own cost.
        since, end = line["since"], line["end"]
        if price.per_time and end < math.inf:
            moment = since + uniform(spare, number) * (end - since)
            row = locate(delta, moment)[1]
            saved = priced(price, node, charge(price, moment, moment, end)) * (end - since)
            add(sums.delta, lane, row, node, -weight * saved * rate_of(delta, draw, row, node))
        elif not price.per_time and line["merged"]:
            extra = weight * priced(price, node, charge(price, end, end, end))
            integrate(delta, draw, node, since, end, extra, sums.delta, lane, 0)
