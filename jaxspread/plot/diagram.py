"""Drawing on a graph of dots and links."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from scipy.spatial import KDTree

from jaxspread.network import Network
from jaxspread.plot.labels import place_names
from jaxspread.plot.layout import layout
from jaxspread.plot.marks import Marks
from jaxspread.plot.style import MONEY, number, stars

_MOST_ARROWS, _MOST_LINKS, _MOST_DOTS = 80, 16_000, 30_000
_RIM = "#777777"


class Diagram:
    """A network drawn at its positions, or laid out if it has none. Costly nodes are larger."""

    def __init__(self, net: Network, cost: np.ndarray | None = None) -> None:
        self.net, self.mapped = net, np.ones(net.n, bool)
        given = net.positions is not None and np.ptp(net.positions, axis=0).any()
        self.points = np.asarray(net.positions, float) if given else layout(net.graph)
        self.whole = self._view(self.points, 0.1 if net.n <= 30 else 0.04)
        self.arrows = max(len(net.source), net.n) <= _MOST_ARROWS
        self.bulk = np.ones(net.n)
        if cost is not None and np.ptp(cost) > 0:
            self.bulk = 0.7 + 1.8 * (cost - cost.min()) / np.ptp(cost)
        self.spacing = np.ptp(self.whole) * (net.n == 1)
        if 1 < net.n <= 5_000:
            self.spacing = np.median(KDTree(self.points).query(self.points, 2)[0][:, 1])

    def aspect(self, window: np.ndarray | None = None) -> float:
        width, height = np.ptp(self.whole if window is None else window, axis=0)
        return float(height / width)

    def frame(self, ax: Axes, window: np.ndarray | None = None, rates: Any = None) -> None:
        """Set the view, and draw the links palely: those with `rates` above 0, if given."""
        view = self.whole if window is None else window
        ax.set(xlim=view[:, 0], ylim=view[:, 1], aspect="equal")
        ax.set_axis_off()
        pairs, strength = self._links(rates)
        if self.arrows:
            both = {(s, t) for s, t in pairs.tolist()}
            for (s, t), share in zip(pairs.tolist(), strength, strict=True):
                if s < t or (t, s) not in both:
                    head = "-" if (t, s) in both else "-|>"
                    self._arrow(ax, s, t, "#b0b0b0", 0.7 + share, arrowstyle=head, zorder=1)
        elif len(pairs):
            grey = "#cfcfcf" if len(pairs) < 1_000 else "#dcdcdc"
            links = LineCollection(list(self.points[pairs]), colors=grey, zorder=1)
            widths = (0.4 + 0.8 * strength) * (1.0 if len(pairs) < 1_000 else 0.6)
            links.set(linewidth=widths, rasterized=len(pairs) > 2_000)
            ax.add_collection(links, autolim=False)

    def paint(self, ax: Axes, values: np.ndarray, norm: Normalize, colours: Colormap) -> None:
        """Colour each node by its value, the highest on top."""
        order = np.argsort(np.nan_to_num(values, nan=-np.inf))
        grow = self.net.n > 300 and values[order[-1]] > values[order[-100]]
        if len(order) > _MOST_DOTS:  # Lower dots that higher ones cover need no drawing.
            spot = (self.points[order] - self.whole[0]) / np.ptp(self.whole, axis=0).max()
            _, last = np.unique(((spot * 300).astype(int) @ [1, 301])[::-1], return_index=True)
            order = order[np.sort(len(order) - 1 - last)]
        shade, size = norm(values[order]), self._sizes(ax, order)
        if grow:  # Among thousands of specks, the few highest would be lost.
            size[-100:] = np.maximum(size[-100:], 40 * np.ma.filled(shade, 0)[-100:] ** 2)
        rim = 0.7 if self.net.n <= 100 else 0.3 if self.net.n <= 2_000 else 0.0
        self._dots(ax, order, size, colours(shade), _RIM, rim, zorder=3)

    def backdrop(self, ax: Axes, cost: np.ndarray | None, outbreak: np.ndarray | None) -> list:
        """Draw the nodes palely. Returns legend entries."""
        face = "#f4f4f4" if self.net.n <= 2_000 else "#b0b0b0"
        self.paint(ax, np.zeros(self.net.n), Normalize(0, 1), ListedColormap([face]))
        entries = []
        if cost is not None and np.ptp(cost) > 0:
            dot = Line2D([], [], marker="o", ms=12, ls="", mfc=face, mec=_RIM)
            entries.append((dot, f"Larger: higher cost (up to {number(cost.max(), 3)})"))
        if outbreak is not None and 0 < np.count_nonzero(outbreak) <= min(25, self.net.n / 4):
            entries.append(stars(ax, self.points[outbreak > 0]))
        return entries

    def marks(self, edge_spend: np.ndarray, node_spend: np.ndarray) -> Marks:
        """Spending by pair of nodes and by node. A loop's money is shown on its node."""
        edges, net = np.flatnonzero(edge_spend), self.net
        loop = net.source[edges] == net.target[edges]
        at_nodes = node_spend + np.bincount(net.source[edges[loop]], edge_spend[edges[loop]], net.n)
        pairs, money = self._merged(edges[~loop], edge_spend)
        return Marks(pairs, money, np.flatnonzero(at_nodes), at_nodes[at_nodes != 0])

    def unit(self, lines: bool, nodes: bool) -> str:
        return " or ".join(["edge" if self.arrows else "linked pair"] * lines + ["node"] * nodes)

    def mark(self, ax: Axes, marks: Marks, shade: Normalize | str, light: bool = False) -> None:
        """Draw spending: coloured on the scale `shade`, or all in that one colour."""
        pairs, money, nodes, spent = (part[-_MOST_DOTS:] for part in marks.ordered())
        size = np.maximum(self._sizes(ax, nodes), 20)
        colours: Any
        if isinstance(shade, str):
            share = (0.0 if light else 0.7) * money / money.max(initial=0)
            colours = [shade] * len(money)
            self._dots(ax, nodes, (np.sqrt(size) + 3) ** 2, "none", shade, 1.4, zorder=3.8)
        else:
            share = np.asarray(shade(money))
            colours = MONEY(share)
            size *= 1 + np.asarray(shade(spent)) * (self.net.n > 30)
            self._dots(ax, nodes, size, MONEY(shade(spent)), "white", 0.5, zorder=4)
        widths = (1 + 2 * share) * (1.0 if len(pairs) < 200 else 0.5)
        if self.arrows:
            for (s, t), colour, width in zip(pairs, colours, widths, strict=True):
                bend = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.16"}
                self._arrow(ax, s, t, colour, width, zorder=2.5 - light, **bend)
        elif len(pairs):
            lines = LineCollection(list(self.points[pairs]), colors=colours, linewidths=widths)
            lines.set(capstyle="round", zorder=(2.5 if self.net.n <= 100 else 3.5) - 0.2 * light)
            ax.add_collection(lines, autolim=False)

    def label(self, ax: Axes, weight: np.ndarray) -> None:
        """Name every node of a small network, or else the heaviest, where there is room."""
        net = self.net
        order = np.argsort(-np.nan_to_num(weight), kind="stable")[:60]
        order = order if net.n <= 30 else order[weight[order] > 0]
        names = [node if net.labels is None else net.labels[node] for node in order]
        radii = np.sqrt(np.maximum(self._sizes(ax, order), 20)) / 2 + 2
        links = self.points[self._links(None)[0]] if self.arrows else np.empty((0, 2, 2))
        most = net.n if net.n <= 30 else 12
        place_names(ax, self.points[order], names, radii, links, _scale(ax), most, net.n <= 15)

    def around(self, nodes: np.ndarray) -> np.ndarray | None:
        """A view of these nodes, if they fill a small part of a large graph."""
        if self.net.n <= 100 or not len(nodes):
            return None
        view, reach = self._view(self.points[nodes], 0.1), np.ptp(self.whole, axis=0)
        middle, size = view.mean(0), np.maximum(np.ptp(view, axis=0), 0.25 * reach.max())
        if np.ptp(self.points[nodes], axis=0).max() == 0 or size.prod() > 0.4 * reach.prod():
            return None
        return middle + np.outer([-0.5, 0.5], size)

    @staticmethod
    def _view(points: np.ndarray, margin: float) -> np.ndarray:
        low, high = points.min(0), points.max(0)
        reach = (high - low).max() or 1.0
        half = np.maximum(high - low, 0.3 * reach) / 2 + margin * reach
        return (low + high) / 2 + np.outer([-1, 1], half)

    def _sizes(self, ax: Axes, nodes: Any) -> np.ndarray:
        """Areas in square points, such that most dots stand clear of their neighbours."""
        least = 2.0 if self.net.n > 2_000 else 4.5
        return np.clip(0.6 * self.spacing * _scale(ax), least, 16) ** 2 * self.bulk[nodes]

    def _links(self, rates: Any) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of nodes to join, and their strengths from 0 to 1: at most the strongest."""
        net = self.net
        rate = np.asarray(net.rates()[0].mean(0) if rates is None else rates)
        edges = np.flatnonzero((rate > 0) & (net.source != net.target))
        if len(edges) > _MOST_LINKS:
            # Ties are broken at random, or else one end of the edge list would be drawn alone.
            key = rate[edges] * np.random.default_rng(0).uniform(1, 1.5, len(edges))
            edges = edges[np.argpartition(key, -_MOST_LINKS)[-_MOST_LINKS:]]
        pairs, strength = self._merged(edges, rate)
        return pairs, strength / strength.max(initial=0)

    def _merged(self, edges: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = np.array([self.net.source[edges], self.net.target[edges]], np.int64)
        first, second = ends if self.arrows else np.sort(ends, axis=0)
        keys, which = np.unique(first * self.net.n + second, return_inverse=True)
        sums = np.bincount(which, values[edges], len(keys)).astype(float)
        return np.column_stack(np.divmod(keys, self.net.n)), sums

    def _dots(
        self, ax: Axes, nodes: Any, size: Any, face: Any, edge: Any, rim: float, zorder: float
    ) -> None:
        if len(nodes):
            x, y = self.points[nodes].T
            dots = ax.scatter(x, y, s=size, linewidths=rim, zorder=zorder)
            dots.set(facecolor=face, edgecolor=edge, rasterized=len(nodes) > 2_000)

    def _arrow(self, ax: Axes, s: int, t: int, colour: Any, width: float, **style: Any) -> None:
        start, end = np.sqrt(self._sizes(ax, [s, t])) / 2 + 2
        arrow = FancyArrowPatch(self.points[s], self.points[t], shrinkA=start, shrinkB=end, **style)
        arrow.set(color=colour, linewidth=width, mutation_scale=11)
        ax.add_patch(arrow)


def _scale(ax: Axes) -> float:
    """Points on the page per unit of position."""
    return float(72 / ax.figure.dpi * np.divide(ax.bbox.size, ax.viewLim.size).min())
