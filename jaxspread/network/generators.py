"""Fictional landscapes of any size, for demonstrations, tests and benchmarks."""

from __future__ import annotations

import numpy as np

from jaxspread._checks import whole
from jaxspread.network.fire.layers import Floats
from jaxspread.network.fire.weather import Wind
from jaxspread.network.landscape import (
    CITY,
    DESERT,
    FOREST,
    FUEL_FACTORS,
    GRASS,
    WATER,
    Landscape,
    build_landscape,
    check_size,
)

_NORTHEASTERLY = Wind(speed_ms=4.0, from_degrees=45.0)


def generate_landscape(
    rows: int, columns: int, seed: int = 0, *, wind: Wind | None = _NORTHEASTERLY
) -> Landscape:
    """Make a flat landscape of forest, grass, desert and lakes, with a city by a river.

    A city cell costs 1 while it burns and passes no fire on; other land costs 0.01. Fires start
    most often in forest. Cells burn out at rate 0.2. Under the default wind, a northeasterly of
    4 m/s, a discount rate of 3.5 gives a finite risk at every size, and 4 keeps
    the impact of every cell moderate too.

    Args:
        rows, columns: the size in cells. Patches of vegetation keep their size as the map grows.
        seed: the same seed gives the same landscape.
        wind: a steady wind, a forecast, or None for calm.

    Returns:
        A landscape of the cellular model, with costs and outbreak probabilities.

    >>> generate_landscape(12, 16).shape
    (12, 16)
    """
    check_size(whole("rows", rows, 1), whole("columns", columns, 1))
    random = np.random.default_rng(seed)
    row, column = np.ogrid[:rows, :columns]

    def field(scale: float) -> Floats:
        return _smooth_noise(random, rows, columns, scale)

    # The city is an uneven ellipse, with woods upwind of it and a river along its west side.
    centre = np.round(np.array([rows - 1, columns - 1]) * random.uniform(0.45, 0.55, 2))
    down, across = (row - centre[0]) / (0.16 * rows), (column - centre[1]) / (0.13 * columns)
    distance = np.hypot(down, across) * (1 + 0.15 * np.tanh(field(max(rows, columns) / 10)))
    cells_away = (distance - 1) * 0.07 * (rows + columns)
    woods = np.exp(-((down + 1) ** 2 + (across - 1) ** 2) / 3 - (cells_away / 5) ** 2)
    moisture = field(6) + 0.45 * field(3) + 1.8 * woods
    cover = np.select([moisture > 0.4, moisture > -0.7], [FOREST, GRASS], DESERT)
    cover[(field(4) > 1.5) & (distance > 1.6)] = WATER
    if min(rows, columns) >= 10:
        bank = across + 1.35 - 0.45 * np.sin(0.8 * down + random.uniform(0.9, 2.2))
        cover[np.abs(bank) < max(0.1, 0.8 / (0.13 * columns))] = WATER
    cover[distance <= 1] = CITY

    cost = np.select([cover == CITY, cover == WATER], [1.0, 0.0], 0.01)
    ignition = np.array([0.0, 0.7, 0.45, 0.3, 0.05, 0.0])[cover]
    outbreak = ignition * (1 + 0.2 * np.tanh(field(9)))
    return build_landscape(cover, FUEL_FACTORS, wind=wind, cost=cost, outbreak=outbreak)


def _smooth_noise(random: np.random.Generator, rows: int, columns: int, scale: float) -> Floats:
    """Normal noise on a coarse lattice, `scale` cells apart, blended smoothly in between."""
    scale = max(scale, 1.0)
    noise = random.standard_normal((int(rows / scale) + 2, int(columns / scale) + 2))
    for size in (rows, columns):
        part, knot = np.modf(np.arange(size) / scale)
        blend, left = (part * part * (3 - 2 * part))[:, None], knot.astype(int)
        noise = (noise[left] * (1 - blend) + noise[left + 1] * blend).T
    return noise
