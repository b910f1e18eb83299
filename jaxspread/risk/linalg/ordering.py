"""Plan on the host which nodes of ``x = b + T x`` are eliminated exactly, and in what order.

Each round removes nodes of low degree, no two of them neighbours, so a chain, cycle or tree of any
length goes in a few dozen rounds. A small graph is eliminated whole. Of a large one a core remains,
free of the long thin parts on which iteration is slowest.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxspread.network.graph import Graph
from jaxspread.network.operators import Operators, lay_out, on_device, operators

_MOST_UPDATES = 2_000_000
_LEAST_SHARE = 1e-3


class Ordering(NamedTuple):
    """Tables for `elimination`. Entry ``i < n`` is the loop at node ``i``; entry ``n`` is padding.

    The lists are cut into chunks, within which no item depends on another.

    Attributes:
        entry: the entry that each edge adds to.
        blank: as long as there are entries.
        updates: ``(result, into, pivot, out of)`` entries: a path through the pivot is added.
        into, out_of: ``(entry, row, column)`` of the edges at each node when it is eliminated.
        core_nodes, core_entries, core: the nodes that remain, their edges, and their products.
    """

    entry: Any
    blank: Any
    updates: Any
    into: Any
    out_of: Any
    core_nodes: Any
    core_entries: Any
    core: Operators | None


class _Remainder(NamedTuple):
    """The edges left, sorted by row and then column, and the record of the rounds so far."""

    alive: np.ndarray
    row: np.ndarray
    column: np.ndarray
    entry: np.ndarray
    entries: int
    rounds: tuple[tuple[np.ndarray, np.ndarray, np.ndarray], ...]


def ordering(graph: Graph) -> Ordering | Operators:
    """The plan for `graph`, or its plain products where elimination would gain nothing."""
    return graph.cached("ordering", lambda: _plan(graph))


def _plan(graph: Graph) -> Ordering | Operators:
    n, source, target = graph.n, graph.source, graph.target
    paths, thin = _paths(source, target, n)
    if paths.sum() > _MOST_UPDATES and not _worthwhile(thin & (paths > 0), n):
        return operators(graph)
    loop = source == target
    keys, index = np.unique(source[~loop] * np.int64(n) + target[~loop], return_inverse=True)
    entry = source.copy()
    entry[~loop] = n + 1 + index
    entries = n + 1 + len(keys)
    left = _Remainder(np.ones(n, bool), keys // n, keys % n, np.arange(n + 1, entries), entries, ())
    random = np.random.default_rng(0)
    while left.row.size:
        paths, thin = _paths(left.row, left.column, n)
        if not _worthwhile(thin & left.alive, np.count_nonzero(left.alive)):
            break
        left = _eliminate(left, thin & left.alive, paths, random)
    left = _finish(left, random) or left
    if not left.rounds and left.row.size:
        return operators(graph)
    core = np.flatnonzero(left.alive & (left.row.size > 0))
    place = np.cumsum(left.alive) - 1
    lists = [_chunks([r[k] for r in left.rounds], 4 - (k > 0), n) for k in range(3)]
    tables = [entry, np.zeros(left.entries, bool), *lists, core.astype(np.int32)]
    return Ordering(
        *on_device([*tables, left.entry.astype(np.int32)]),
        core=lay_out(place[left.row], place[left.column], len(core)) if core.size else None,  # type: ignore[misc]
    )


def _paths(row: np.ndarray, column: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The two-step paths through each node, and whether they are no more than its edges."""
    out, into = np.bincount(row, minlength=n), np.bincount(column, minlength=n)
    return out * into, out * into <= out + into


def _worthwhile(thin: np.ndarray, nodes: Any) -> bool:
    return bool(np.count_nonzero(thin) > _LEAST_SHARE * nodes)


def _finish(left: _Remainder, random: np.random.Generator) -> _Remainder | None:
    """Eliminate all the remaining edges, unless that takes too many updates."""
    allowance = _MOST_UPDATES
    while left.row.size:
        paths, _ = _paths(left.row, left.column, len(left.alive))
        if paths.sum() > 3 * allowance:
            return None
        cheap = left.alive & (paths <= 4 * paths[left.alive].min() + 16)
        left = _eliminate(left, cheap, paths, random)
        allowance -= left.rounds[-1][0].shape[1]
    return left


def _eliminate(
    left: _Remainder, candidate: np.ndarray, paths: np.ndarray, random: np.random.Generator
) -> _Remainder:
    """Remove candidates, no two of them neighbours, and join their neighbours directly."""
    n, row, column, entry = len(left.alive), left.row, left.column, left.entry
    rank, chosen = paths + random.random(n), np.zeros(n, bool)
    contested = candidate[row] & candidate[column]
    a, b = row[contested], column[contested]
    for _ in range(2):
        best = candidate.copy()
        best[np.where(rank[a] > rank[b], a, b)[candidate[a] & candidate[b]]] = False
        chosen |= best
        candidate = candidate & ~best
        candidate[a[best[b]]] = candidate[b[best[a]]] = False

    into, out_of = np.flatnonzero(chosen[column]), np.flatnonzero(chosen[row])
    degree = np.bincount(row[out_of], minlength=n)
    count = degree[column[into]]
    first = np.repeat(into, count)
    begin = (np.cumsum(degree) - degree)[column[into]] - (np.cumsum(count) - count)
    second = out_of[np.repeat(begin, count) + np.arange(len(first))]

    kept = ~(chosen[row] | chosen[column])
    joins = row[first] != column[second]
    old, new = (row * n + column)[kept], (row[first] * n + column[second])[joins]
    keys, index = np.unique(np.concatenate([old, new]), return_inverse=True)
    numbers = np.full(len(keys), -1)
    numbers[index[: len(old)]] = entry[kept]
    added = len(keys) - len(old)
    numbers[numbers < 0] = left.entries + np.arange(added)
    result = row[first]
    result[joins] = numbers[index[len(old) :]]

    record = (
        np.array([result, entry[first], column[first], entry[second]], np.int32),
        np.array([entry[into], row[into], column[into]], np.int32),
        np.array([entry[out_of], row[out_of], column[out_of]], np.int32),
    )
    alive = left.alive & ~chosen
    return _Remainder(
        alive, keys // n, keys % n, numbers, left.entries + added, (*left.rounds, record)
    )


def _chunks(rounds: list[np.ndarray], fields: int, padding: int) -> np.ndarray:
    """Cut each round into chunks of one width: ``(chunks, fields, width)``."""
    mean = sum(items.shape[1] for items in rounds) // max(len(rounds), 1)
    width = int(np.clip(mean // 2, 4, 4096))
    sizes = [-(-items.shape[1] // width) * width for items in rounds]
    table = np.full((fields, sum(sizes)), padding, np.int32)
    for items, start in zip(rounds, np.cumsum([0, *sizes]), strict=False):
        table[:, start : start + items.shape[1]] = items
    return np.ascontiguousarray(table.reshape(fields, -1, width).transpose(1, 0, 2))
