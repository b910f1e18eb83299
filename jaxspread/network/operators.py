"""Sparse products along the edges of a graph, laid out for gathers rather than scatters.

Edges that join nodes a fixed distance apart in the numbering, as on a grid, form bands, which need
no index at all. Each node's first few other edges fill the columns of a padded table. What is left,
the edges of hubs, is cut into short rows that are summed and then added to their nodes.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspread.network.graph import Graph

_MOST_COLUMNS = 12
_SCATTER_COST = 3  # in gathered entries
_LEAST_BANDED_NODES = 256


class Weights(NamedTuple):
    """One value per edge, in the layout of a `Pattern`."""

    bands: Any
    table: Any
    overflow: Any


class Pattern(eqx.Module):
    """The product ``y[row[e]] += weight[e] * x[column[e]]``. Pass it to jit as an argument."""

    n: int = eqx.field(static=True)
    offsets: tuple[int, ...] = eqx.field(static=True)
    edges: Weights
    table_columns: Array
    overflow_columns: Array
    overflow_rows: Array

    def weigh(self, values: Array) -> Weights:
        """Lay out per-edge `values` once, for any number of products."""
        padded = jnp.concatenate([values, jnp.zeros(1, values.dtype)])
        return Weights(*(take(padded, edges) for edges in self.edges))

    def apply(self, weights: Weights, x: Array) -> Array:
        """The product with a finite vector `x`."""
        y = jnp.zeros_like(x)
        if self.offsets:
            margin = max(map(abs, self.offsets))
            padded = jnp.pad(x, margin)
            for k, offset in enumerate(self.offsets):
                y += weights.bands[k] * padded[margin + offset : margin + offset + self.n]
        for k in range(len(self.table_columns)):
            y += weights.table[k] * take(x, self.table_columns[k])
        if self.overflow_rows.size:
            columns = self.overflow_columns
            sums = sum(weights.overflow[k] * take(x, columns[k]) for k in range(len(columns)))
            y = add_at(y, self.overflow_rows, sums)
        return y


class Operators(NamedTuple):
    """A graph's products: `outgoing` sums over each node's targets, `incoming` its sources."""

    source: Array
    target: Array
    outgoing: Pattern
    incoming: Pattern


def take(values: Array, index: Array) -> Array:
    """``values[index]`` for indices known to be in range."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(values: Array, index: Array, terms: Any) -> Array:
    """``values.at[index].add(terms)`` for indices known to be in range."""
    return values.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def on_device(tables: Any) -> Any:
    """Copy host tables to the device now, even while tracing, so that they can be cached."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(tables)


def operators(graph: Graph) -> Operators:
    """The products of `graph`, laid out once."""
    return graph.cached("operators", lambda: lay_out(graph.source, graph.target, graph.n))


def lay_out(source: np.ndarray, target: np.ndarray, n: int) -> Operators:
    """The products over the given edges among `n` nodes."""
    source, target = source.astype(np.int32, copy=False), target.astype(np.int32, copy=False)
    patterns = _pattern(source, target, n), _pattern(target, source, n)
    return Operators(*on_device((source, target, *patterns)))


def _pattern(row: np.ndarray, column: np.ndarray, n: int) -> Pattern:
    absent = len(row)
    offsets, bands, rest = _bands(row, column, n)
    rest = rest[np.argsort(row[rest], kind="stable")]
    degree = np.bincount(row[rest], minlength=n)
    rank = np.arange(len(rest)) - np.repeat(np.cumsum(degree) - degree, degree)
    columns, width = _cheapest_shape(degree)

    table = np.full((columns, n), absent, np.int32)
    first = rank < columns
    table[rank[first], row[rest[first]]] = rest[first]

    rest, slot = rest[~first], (rank[~first] - columns) % width
    overflow = np.full((width, np.count_nonzero(slot == 0)), absent, np.int32)
    overflow[slot, np.cumsum(slot == 0) - 1] = rest

    padded = np.append(column, np.int32(0))
    edges = Weights(bands, table, overflow)
    return Pattern(n, offsets, edges, padded[table], padded[overflow], row[overflow[0]])  # type: ignore[arg-type]


def _bands(
    row: np.ndarray, column: np.ndarray, n: int
) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
    """The common values of ``column - row``, the edges that have them, and the other edges."""
    distance = column - row + n
    counts = np.bincount(distance, minlength=2 * n)
    common = np.flatnonzero(counts > n // 3)
    if n < _LEAST_BANDED_NODES or len(common) > 2 * _MOST_COLUMNS:
        common = common[:0]
    band_of = np.full(2 * n, len(common), np.int32)
    band_of[common] = np.arange(len(common))
    bands = np.full((len(common) + 1, n), len(row), np.int32)
    bands[band_of[distance], row] = np.arange(len(row), dtype=np.int32)
    placed = np.zeros(len(row) + 1, bool)  # Of repeated edges, only one lands in the band.
    placed[bands[:-1]] = True
    return tuple((common - n).tolist()), bands[:-1], np.flatnonzero(~placed[:-1])


def _cheapest_shape(degree: np.ndarray) -> tuple[int, int]:
    """The number of table columns and the width of overflow rows that need the least work."""
    degrees, counts = np.unique(degree, return_counts=True)

    def work(shape: tuple[int, int]) -> int:
        columns, width = shape
        rows = counts @ -(-np.maximum(degrees - columns, 0) // width)
        return columns * len(degree) + rows * (width + _SCATTER_COST)

    return min(((k, width) for k in range(_MOST_COLUMNS + 1) for width in (1, 4, 8)), key=work)
