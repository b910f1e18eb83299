"""Drawing on a grid of cells."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap, Normalize, to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D

from jaxspread.network import Network
from jaxspread.network.landscape import Landscape
from jaxspread.plot.lattice import Lattice, borders
from jaxspread.plot.marks import Marks
from jaxspread.plot.style import INK, MONEY, number, plain_ticks, stars

_FUEL = LinearSegmentedColormap.from_list("fuel", ["#faf6e4", "#dbe8bf", "#9fc79c"])
_BARE, _VALUED = "#cfe0f0", "#8f86b8"
_MOST_LINES = 60_000  # Past this many edges and cells, spending is shaded cell by cell.
_CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])

Window = tuple[float, float, float, float]  # First and last column, first and last row.


class Terrain:
    """A network whose nodes are cells."""

    def __init__(self, net: Network, lattice: Lattice, land: Landscape | None = None) -> None:
        self.net, self.lattice, self.land = net, lattice, land
        a, b, c, d, e, f = lattice.transform
        self.to_ground = Affine2D.from_values(a, d, b, e, c, f)
        self.whole: Window = (0, lattice.shape[1], 0, lattice.shape[0])
        self.mapped = np.ones(net.n, bool) if land is None else ~np.isnan(land.fuel).ravel()
        crs = (land and land.crs) or ""
        self.stretch, self.axis_names = 1.0, ("x", "y")
        if crs.startswith(("GEOG", "GEOD", "EPSG:4326")) or ("GEOGC" in crs and "PROJ" not in crs):
            self.stretch = 1 / max(np.cos(np.radians(self._outline(self.whole)[:, 1].mean())), 0.1)
            self.axis_names = "Longitude (°)", "Latitude (°)"
        elif crs:
            unit = crs.rpartition("UNIT[")[2].lower().startswith(('"metre"', '"meter"'))
            self.axis_names = "Easting" + " (m)" * unit, "Northing" + " (m)" * unit

    def aspect(self, window: Window | None = None) -> float:
        width, height = np.ptp(self._outline(window or self.whole), axis=0)
        return float(self.stretch * height / width)

    def frame(self, ax: Axes, window: Window | None = None, rates: Any = None) -> None:
        """Set the view, in the map's own coordinates. A map draws no links, so needs no `rates`."""
        corners = self._outline(window or self.whole)
        (left, bottom), (right, top) = corners.min(0), corners.max(0)
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect=self.stretch)
        ax.tick_params(labelsize=8, length=2)
        for axis, name in zip((ax.xaxis, ax.yaxis), self.axis_names, strict=True):
            axis.set_label_text(name, fontsize=9)
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
            plain_ticks(axis)

    def paint(self, ax: Axes, values: np.ndarray, norm: Normalize, colours: Colormap) -> None:
        """Colour each cell by its value."""
        self._image(ax, self.lattice.grid(np.where(self.mapped, values, np.nan)), norm, colours)

    def backdrop(self, ax: Axes, cost: np.ndarray | None, outbreak: np.ndarray | None) -> list:
        """Draw what burns and what is worth protecting, palely. Returns legend entries."""
        fuel: np.ndarray
        if self.land is None:
            fuel = np.zeros(self.net.n)
            np.maximum.at(fuel, self.net.source, self.net.rates()[0].max(0))
            names = "Slow spread", "Fast spread", "No spread", "Can spread"
        else:
            fuel, names = self.land.fuel.ravel(), ("Light fuel", "Heavy fuel", "No fuel", "Fuel")
        fuel = np.where(self.mapped, fuel, 0.0)
        colour = _FUEL(fuel / (fuel.max() or 1.0))
        colour[fuel == 0] = to_rgba(_BARE)
        entries: list = []
        if fuel.any():
            least = fuel[fuel > 0].min() / fuel.max()
            entries += [(Patch(color=_FUEL(least)), names[0])] if least < 0.9 else []
            entries.append((Patch(color=_FUEL(1.0)), names[1 if least < 0.9 else 3]))
        valued = np.zeros(self.net.n)
        if cost is not None and np.ptp(cost[self.mapped]) > 0:
            valued = (cost - cost[self.mapped].min()) / np.ptp(cost[self.mapped])
            tint = np.sqrt(np.where(valued > 0.05, valued, 0))
            colour += tint[:, None] * (to_rgba(_VALUED) - colour)
        if ((fuel == 0) & self.mapped & (valued <= 0.05)).any():
            entries.append((Patch(color=_BARE), names[2]))
        if cost is not None and valued.any():
            entries.append((Patch(color=_VALUED), f"High cost (up to {number(cost.max(), 3)})"))
        image = np.zeros((*self.lattice.shape, 4), np.uint8)
        image[self.lattice.row, self.lattice.column] = 255 * colour * self.mapped[:, None]
        self._image(ax, image)
        if outbreak is not None and 0 < np.count_nonzero(outbreak) <= min(25, self.net.n / 10):
            cells = self._cells(np.flatnonzero(outbreak))
            entries.append(stars(ax, self.to_ground.transform(cells + 0.5)))
        return entries

    def outline(self, ax: Axes, cost: np.ndarray) -> list:
        """Draw round the costly cells, if they are a small part of the map. Returns the legend."""
        costly = self.lattice.grid(np.where(self.mapped, cost, np.nan)) > cost.max() / 2
        if not 0 < costly.sum() < self.mapped.sum() / 4:
            return []
        padded, sides = np.pad(costly, 1), []
        for axis, step in enumerate(([1, 0], [0, 1])):
            start = np.argwhere(np.diff(padded, axis=axis))[:, ::-1] - step
            sides.append(np.stack([start, start + step], axis=1))
        if sum(map(len, sides)) > _MOST_LINES / 10:
            return []
        lines = LineCollection(list(np.concatenate(sides)), colors=INK, linewidths=0.9, zorder=3.5)
        ax.add_collection(lines, autolim=False).set_transform(self.to_ground + ax.transData)
        return [(Line2D([], [], color=INK, lw=0.9), "Edge of high cost")]

    def marks(self, edge_spend: np.ndarray, node_spend: np.ndarray) -> Marks:
        """Spending as borders and cells."""
        edges, net = np.flatnonzero(edge_spend), self.net
        if len(edges) + np.count_nonzero(node_spend) > _MOST_LINES:
            node_spend = node_spend + np.bincount(net.target, edge_spend, net.n)
            edges = edges[:0]
        lines, money = borders(
            self.lattice, net.source[edges], net.target[edges], edge_spend[edges]
        )
        cells = np.flatnonzero(node_spend)
        return Marks(lines, money, cells, node_spend[cells])

    def unit(self, lines: bool, nodes: bool) -> str:
        return " or ".join(["cell border"] * lines + ["cell"] * nodes)

    def mark(self, ax: Axes, marks: Marks, shade: Normalize | str, light: bool = False) -> None:
        """Draw spending: coloured on the scale `shade`, or all in that one colour."""
        place = self.to_ground + ax.transData
        cell = 72 * ax.bbox.width / ax.figure.dpi / max(self._in_view(ax)[0], 1)  # In points.
        width = float(np.clip(0.4 * cell, 1.3, 3.2))
        lines, money, cells, spent = marks.ordered()
        if len(cells) > _MOST_LINES / 3:
            values = np.full(self.net.n, np.nan)
            values[cells] = spent
            if isinstance(shade, str):
                veil = ListedColormap([to_rgba(shade, a) for a in np.linspace(0, 0.6)])
                self.paint(ax, values, Normalize(0, spent.max()), veil)
            else:
                self.paint(ax, values, shade, MONEY)
        elif len(cells):
            colour = _colours(shade, spent)
            squares = PolyCollection(self._cells(cells)[:, None] + _CORNERS, transform=place)
            hollow = isinstance(shade, str) and not light
            squares.set(facecolor="none" if hollow else colour, edgecolor=colour, zorder=3 - light)
            squares.set_linewidth(0.6 * width if hollow else max(0.2, 2 - cell))
            ax.add_collection(squares, autolim=False)
        top = money.max(initial=0) if isinstance(shade, str) else shade.vmax
        widths = np.maximum(width * (0.25 + np.sqrt(money / top)), 0.9)
        strokes = [("white", widths + 1.1)] * (not light) + [(_colours(shade, money), widths)]
        for colour, thickness in strokes if len(lines) else []:
            collection = LineCollection(list(lines), colors=colour, linewidths=thickness)
            collection.set(transform=place, capstyle="round", zorder=4 - 2 * light)
            ax.add_collection(collection, autolim=False)

    def label(self, ax: Axes, weight: np.ndarray) -> None:
        """Cells are found by their coordinates, and need no names."""

    def detail(self, marks: Marks, cells: int = 60) -> Window | None:
        """On a map too large to show single cells, the part where most is spent."""
        rows, columns = self.lattice.shape
        if max(rows, columns) <= 2.5 * cells or not marks.total:
            return None
        points, money = self.places(marks)
        reach = np.ptp(points, axis=0) * [1, max(columns / rows, 0.5)]
        cells = int(np.clip(2 * reach.max(), cells / 3, cells))
        tall = np.clip(cells * rows / columns, cells / 2, 2 * cells)
        size = np.minimum([cells, tall], [columns, rows])
        tried = points[np.argsort(money)[-50:]]
        inside = [(np.abs(points - point) < 0.45 * size).all(1) for point in tried]
        best = points[max(inside, key=lambda near: money[near].sum())]
        low = np.clip(np.round((best.min(0) + best.max(0) - size) / 2), 0, [columns, rows] - size)
        return low[0], low[0] + size[0], low[1], low[1] + size[1]

    def places(self, marks: Marks) -> tuple[np.ndarray, np.ndarray]:
        """The middle of each mark, as column and row, and its money."""
        points = np.concatenate([marks.lines.mean(1), self._cells(marks.nodes) + 0.5])
        return points, np.r_[marks.line_money, marks.node_money]

    def around(self, nodes: np.ndarray) -> Window | None:
        """A view of these cells, if they are lost in a far larger map."""
        limit = np.array(self.lattice.shape[::-1])
        if limit.max() <= 100 or not len(nodes):
            return None
        cells = self._cells(nodes)
        share = max((1.3 * (np.ptp(cells, axis=0) + 1) / limit).max(), 40 / limit.max())
        if share > 0.6:
            return None
        size = np.minimum(np.maximum(share * limit, 10), limit)
        low = np.clip((cells.min(0) + cells.max(0) + 1 - size) / 2, 0, limit - size)
        return low[0], low[0] + size[0], low[1], low[1] + size[1]

    def box(self, ax: Axes, window: Window) -> None:
        ax.add_patch(Polygon(self._outline(window), fill=False, color=INK, lw=1, zorder=7))

    def _cells(self, nodes: np.ndarray) -> np.ndarray:
        return np.column_stack([self.lattice.column[nodes], self.lattice.row[nodes]])

    def _in_view(self, ax: Axes) -> np.ndarray:
        """How many columns and rows the panel shows."""
        return np.ptp(self.to_ground.inverted().transform(ax.viewLim.corners()), axis=0)

    def _outline(self, window: Window) -> np.ndarray:
        left, right, top, bottom = window
        return self.to_ground.transform(_CORNERS * [right - left, bottom - top] + [left, top])

    def _image(self, ax: Axes, grid: np.ndarray, norm: Any = None, colours: Any = None) -> None:
        rows, columns = self.lattice.shape
        view = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim(), "aspect": ax.get_aspect()}
        ax.imshow(
            grid,
            norm=norm,
            cmap=colours,
            extent=(0, columns, rows, 0),
            origin="upper",
            interpolation="nearest" if self._in_view(ax).max() <= 400 else "antialiased",
            interpolation_stage="rgba",
            transform=self.to_ground + ax.transData,
        )
        ax.set(**view)


def _colours(shade: Normalize | str, money: np.ndarray) -> Any:
    return shade if isinstance(shade, str) else MONEY(shade(money))
