"""What maps of values and maps of plans share: the surface, its panels and its keys."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize
from matplotlib.lines import Line2D

from jaxspread.io.results import Where, network_of
from jaxspread.network.landscape import Landscape
from jaxspread.plot import style
from jaxspread.plot.diagram import Diagram
from jaxspread.plot.lattice import Lattice, find_lattice
from jaxspread.plot.marks import Marks
from jaxspread.plot.terrain import Terrain


def sheet_for(where: Where, cost: np.ndarray | None = None) -> Any:
    """A `Terrain` or a `Diagram`: the two are drawn on through the same methods."""
    net = network_of(where)
    if isinstance(where, Landscape):
        return Terrain(net, Lattice.of(where), where)
    lattice = find_lattice(net)
    return Diagram(net, cost) if lattice is None else Terrain(net, lattice)


def panels_for(sheet: Any, count: int, ax: Any, view: Any) -> list[Axes]:
    """Panels in the shape of the map: wide maps go one above the other."""
    aspect = sheet.aspect(view)
    columns = 2 if count == 4 or aspect < 0.62 else 3
    columns = 1 if aspect < 0.25 else 4 if aspect > 1.5 else columns
    width = (7.0, 4.9, 3.7, 2.8)[min(columns, count) - 1]
    height = float(np.clip(width * aspect, 1.2, 6.0))
    size = float(np.clip(height / aspect, 2.8, width)), height + 0.5
    return style.panels(count, size, ax, columns=columns, margin=(1.3, 0.9))


def legend_key(sheet: Any, marks: Marks, colour: str, filled: bool = False) -> Line2D:
    """What stands for `marks` in a legend."""
    cells = isinstance(sheet, Terrain)
    key = Line2D([], [], color=colour, lw=2, ls="-" if len(marks.lines) else "")
    if len(marks.nodes):
        face = colour if filled and cells else "none"
        key.set(marker="s" if cells else "o", markersize=8, markerfacecolor=face, mew=1.5)
    return key


def colour_bar(
    axes: list[Axes], scale: Normalize, colours: Colormap, label: str, extend: str = "neither"
) -> None:
    for panel in axes:
        if panel.get_subplotspec() is not None and _repeats_axes(panel, axes):
            panel.label_outer()
    shades = ScalarMappable(scale, colours)
    bar = axes[0].figure.colorbar(shades, ax=axes, extend=extend, aspect=28, pad=0.02, shrink=0.9)
    bar.set_label(style.brief(label, 60), fontsize=9.5, **style.literal())
    bar.ax.tick_params(labelsize=8.5)
    style.plain_ticks(bar.ax.yaxis)


def _repeats_axes(panel: Axes, axes: list[Axes]) -> bool:
    """Whether `panel` is one of several in a grid of our own that all show the same view."""
    same = all(np.array_equal(other.viewLim.bounds, panel.viewLim.bounds) for other in axes)
    return same and isinstance(panel.figure, style.Picture)
