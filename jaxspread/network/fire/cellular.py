"""The papers' rates between neighbouring cells, which have no units."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from jaxspread.network.fire import layers
from jaxspread.network.fire.layers import Floats, Mask
from jaxspread.network.fire.weather import Wind

# (row, column) offsets in the order that sorts a cell's edges by target.
_NEIGHBOURS = np.array([(-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)])
_DIAGONAL = 2 * (math.sqrt(2) - 1)

Nodes = NDArray[np.int32]


def factors_of(codes: Floats, table: Mapping[float, float | str] | None) -> Floats:
    """The grid of fuel factors, with NaN off the map."""
    if table is not None:
        if named := [factor for factor in table.values() if not _is_number(factor)]:
            raise ValueError(
                f"{named[0]!r} is no factor. For fuel types, set fire_model (fbp or rothermel)."
            )
        remedy = "Give each code one in fuel_factors; 0 is a cell that passes no fire on."
        if not table:
            remedy += " For standard fuel codes, set fire_model to 'fbp' or 'rothermel'."
        known = {code: float(factor) for code, factor in table.items()}
        factors = layers.decode(codes, known.get, f"No fuel factor for code {{}}. {remedy}")
    else:
        factors = codes
    layers.layer("fuel", factors, ~np.isnan(codes))
    return factors


def _is_number(value: float | str) -> bool:
    try:
        float(value)
    except ValueError:
        return False
    return True


def cellular_rates(
    factors: Floats,
    heights: Floats | None,
    wind: Wind | None,
    base_rate: float,
    cell_size: tuple[float, float],
    in_degrees: bool,
) -> tuple[Nodes, Nodes, Floats]:
    """The sources, targets and rates of the formula in `build_landscape`."""
    source, direction = _edges(factors > 0, ~np.isnan(factors))
    target = source + (_NEIGHBOURS @ (factors.shape[1], 1)).astype(np.int32)[direction]
    east, north = _NEIGHBOURS[:, 1] * cell_size[0], -_NEIGHBOURS[:, 0] * cell_size[1]
    bearing = np.arctan2(east, north)
    by_direction = base_rate * np.where(_NEIGHBOURS.all(axis=1), _DIAGONAL, 1.0)
    if wind is None:
        beta = by_direction[direction]
    elif wind.speed_ms.ndim < 2:
        push = _push(wind.speed_ms[..., None], wind.from_degrees[..., None], bearing)
        beta = (by_direction * push)[..., direction]
    else:
        at = ..., *np.divmod(source, factors.shape[1])
        push = _push(wind.speed_ms[at], wind.from_degrees[at], bearing[direction])
        beta = by_direction[direction] * push
    beta *= factors.ravel()[source]
    if heights is not None:
        angle = np.arctan2(heights[target] - heights[source], np.hypot(east, north)[direction])
        beta *= np.exp(0.078 * (np.degrees(angle) if in_degrees else angle))
    if clipped := np.count_nonzero(beta > 1):
        layers.remark(
            f"{clipped:,} of {beta.size:,} rates ({100 * clipped / beta.size:.2g}%) were cut to 1, "
            f"from up to {beta.max():.3g}, which hides fuel, wind and slope there. Lower "
            "base_rate, or set fire_model for rates in real units."
        )
    return source, target, np.minimum(beta, 1.0, out=beta)


def _push(speed: Floats, from_degrees: Floats, bearing: Floats) -> Floats:
    """The wind's multiplier on spread towards a bearing in radians."""
    return np.exp(speed * (0.045 + 0.131 * (np.cos(bearing - np.radians(from_degrees + 180)) - 1)))


def _edges(burns: Mask, mapped: Mask) -> tuple[Nodes, NDArray[np.uint8]]:
    """The source and the direction of every edge from a cell that burns to one on the map."""
    rows, columns = burns.shape
    padded = np.pad(mapped, 1)
    reaches = [padded[1 + i : 1 + i + rows, 1 + j : 1 + j + columns] for i, j in _NEIGHBOURS]
    slot = np.flatnonzero(np.stack(reaches, axis=-1) & burns[..., None])
    return (slot >> 3).astype(np.int32), (slot & 7).astype(np.uint8)
