"""Names beside dots, on the side where they hide least."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from jaxspread.plot.style import INK, brief, literal

_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])


def place_names(
    ax: Axes,
    points: np.ndarray,
    names: Sequence[Any],
    radii: np.ndarray,
    links: np.ndarray,
    scale: float,
    most: int,
    always: bool,
) -> None:
    """Write up to `most` names in turn, leaving out any that would cover another unless `always`.

    Args:
        radii: the dots' sizes, and `scale` the unit of position, in points on the page.
        links: ``(links, 2, 2)`` segments to keep off.
    """
    dots = np.column_stack([scale * points, radii - 2, radii - 2])
    along = np.linspace(links[:, 0], links[:, 1], 25).reshape(-1, 2)
    strokes = np.column_stack([scale * along, np.zeros_like(along)])
    taken = np.empty((0, 4))
    for point, name, radius in zip(points, names, radii, strict=True):
        text = brief(name, 22)
        half = np.array([2.8 * len(text) + 1, 5.0])
        offsets = _SIDES * (half + radius)
        centres = scale * point + offsets
        words, others, lines = (_hits(centres, half, boxes) for boxes in (taken, dots, strokes))
        side = np.argmin(1_000 * words + 30 * others + lines)
        if always or (not words[side] and len(taken) < most and ax.viewLim.contains(*point)):
            taken = np.vstack([taken, np.r_[centres[side], half]])
            label = ax.annotate(text, point, offsets[side], textcoords="offset points")
            label.set(ha="center", va="center", fontsize=8.5, color=INK, zorder=8, **literal())
            label.set(path_effects=[withStroke(linewidth=2.5, foreground="white")])


def _hits(centres: np.ndarray, half: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """How many of `boxes` (centre, half size) a box at each of `centres` would overlap."""
    return (np.abs(centres[:, None] - boxes[:, :2]) < half + boxes[:, 2:]).all(2).sum(1)
