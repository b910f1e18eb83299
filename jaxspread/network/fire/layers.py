"""Grids as checked values for each cell, and what is worked out from heights."""

import inspect
import math
import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxspread._checks import as_floats, checked

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

_MOST_LISTED = 20


def remark(message: str) -> None:
    """Warn of a default or a limit, at the line that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxspread."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def cells(number: int | np.integer) -> str:
    """``3 cells``, ``1 cell``."""
    return f"{int(number):,} cell{'s' * (int(number) != 1)}"


def layer(
    name: str, values: ArrayLike, mapped: Mask, low: float = 0, high: float = math.inf
) -> Floats:
    """A number, a grid or a flattened grid as one checked value per cell; 0 off the map."""
    grid = as_floats(name, values)
    if grid.ndim == 0:
        checked(name, grid, low, high)
    elif grid.shape == (mapped.size,):
        grid = grid.reshape(mapped.shape)
    elif grid.shape != mapped.shape:
        raise ValueError(
            f"{name} has shape {grid.shape} but fuel has {mapped.shape}. "
            "Give a number, or a grid of the same cells."
        )
    return checked(name, np.where(mapped, grid, 0.0), low, high).ravel()


def decode(codes: Floats, meaning: Callable[[float], float | None], complaint: str) -> Floats:
    """Replace each code by its `meaning`. `complaint` has ``{}`` for the codes that have none."""
    found, where, counts = np.unique(codes, return_inverse=True, return_counts=True)
    values = [math.nan if math.isnan(code) else meaning(code) for code in found.tolist()]
    lacking = [
        f"{code:.10g} ({cells(count)})"
        for code, count, value in zip(found, counts, values, strict=True)
        if value is None
    ]
    if lacking:
        more = " and more" * (len(lacking) > _MOST_LISTED)
        raise ValueError(complaint.format(", ".join(lacking[:_MOST_LISTED]) + more))
    return np.array(values, float)[where].reshape(codes.shape)


def fill_nearest(grid: Floats) -> Floats:
    """Give each NaN the value of the nearest cell that has one."""
    from scipy.ndimage import distance_transform_edt

    if not (holes := np.isnan(grid)).any():
        return grid
    return grid[tuple(distance_transform_edt(holes, return_distances=False, return_indices=True))]


def slopes(heights: Floats, cell_size: tuple[float, float]) -> tuple[Floats, Floats]:
    """Each cell's rise over run, and the bearing of uphill in radians, by Horn's (1981) method."""
    # An odd reflection continues a plane past the border, so that slopes there are not halved.
    z = np.pad(heights, 1, mode="reflect", reflect_type="odd")
    east, north = z[:, 2:] - z[:, :-2], z[:-2] - z[2:]
    east = (east[:-2] + 2 * east[1:-1] + east[2:]) / (8 * cell_size[0])
    north = (north[:, :-2] + 2 * north[:, 1:-1] + north[:, 2:]) / (8 * cell_size[1])
    return np.hypot(east, north).ravel(), np.arctan2(east, north).ravel()
