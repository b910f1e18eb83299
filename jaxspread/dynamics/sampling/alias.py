"""Walker's alias tables, built inside JAX so that rates can be traced."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspread.dynamics.sampling.loops import accumulate, fused, get, lane_index, put, repeat

# A group is scaled to this much less than its slots, which covers the rounding of `group_sums`.
HEADROOM = 1.002
_PIECE = 4096


class _Sweep(NamedTuple):
    """Two cursors over one group. `donor` has `surplus` left to fill the slot at `light`."""

    light: Array
    scout: Array
    donor: Array
    surplus: tuple[Array, Array]
    keep: Array
    alias: Array


def group_sums(weights: Array, group: Array, groups: int) -> Array:
    """Sum the last axis by sorted `group`, in two levels, so that hubs lose little to rounding."""
    piece = group + jnp.arange(len(group), dtype=jnp.int32) // _PIECE
    pieces = groups + len(group) // _PIECE
    owner = jnp.zeros(pieces, jnp.int32).at[piece].set(group, indices_are_sorted=True)
    partial = jax.ops.segment_sum(weights.T, piece, pieces, indices_are_sorted=True)
    return jax.ops.segment_sum(partial, owner, groups).T


def alias_tables(share: Array, bounds: Array, lanes: int) -> tuple[Array, Array]:
    """Tables to draw from each group ``share[bounds[g]:bounds[g + 1]]`` in constant time.

    Pick one of the group's slots at random; take it with probability ``keep[slot]``, and otherwise
    take ``alias[slot]``. An entry then comes up with probability share / slots. The shares of a
    group must sum to less than its slots: what is left over draws the alias -1, for no event.
    A share below 1 is its own `keep`, so the tiniest rate keeps its relative precision.
    """
    size, groups = len(share), len(bounds) - 1
    width = min(lanes, groups)

    def build(start: Array, share: Array, bounds: Array) -> tuple[Array, Array]:
        def batch(index: Array, tables: tuple) -> tuple:
            group = jnp.minimum(index * width + lane_index(width), groups - 1)
            first, end = get(bounds, group), get(bounds, group + 1)

            def unfinished(s: _Sweep) -> Array:
                return jnp.where(s.surplus[0] > 0, s.light < end, s.scout <= end)

            def move(s: _Sweep) -> _Sweep:
                giving = s.surplus[0] > 0
                at = jnp.where(giving, s.light, s.scout)
                value = jnp.where(at < end, get(share, jnp.minimum(at, size - 1)), 0)
                fills, found = giving & (value <= 1) & (at < end), ~giving & (value > 1)
                slot = jnp.where(fills, at, jnp.where(~giving & (at <= end), s.donor, size))
                return _Sweep(
                    s.light + giving,
                    s.scout + ~giving,
                    jnp.where(found, at, s.donor),
                    accumulate(s.surplus, jnp.where(fills | found, value - 1, 0)),
                    put(s.keep, slot, jnp.where(giving, value, 1 + s.surplus[0])),
                    put(s.alias, slot, jnp.where(giving, s.donor, jnp.where(found, at, -1))),
                )

            zero = jnp.zeros(first.shape, jnp.float32)
            sweep = _Sweep(first, first, jnp.full_like(first, size), (zero, zero), *tables)
            return lax.while_loop(lambda s: unfinished(s).any(), move, sweep)[-2:]

        tables = jnp.pad(share, (0, 1)), jnp.full(size + 1, -1, jnp.int32)
        return repeat(start, -(-groups // width), batch, tables)

    keep, alias = fused(build, lanes, share, bounds)
    return keep[:size], alias[:size]
