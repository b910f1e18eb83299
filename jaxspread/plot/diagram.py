"""Drawing on a graph of dots and links."""

from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.patheffects import withStroke

from jaxspread.network import Network
from jaxspread.plot.layout import layout
from jaxspread.plot.marks import Marks
from jaxspread.plot.style import GREY, INK, MONEY, brief, literal, number

_COST = LinearSegmentedColormap.from_list("cost", ["#f4f4f4", "#8f86b8"])
_MOST_ARROWS, _MOST_LINKS, _MOST_DOTS = 80, 8_000, 30_000
_ALL_NAMED, _SOME_NAMED = 30, 12


class Diagram:
    """A network drawn at its positions, or laid out if it has none."""

    def __init__(self, net: Network) -> None:
        self.net, self.mapped = net, np.ones(net.n, bool)
        given = net.positions is not None and np.ptp(net.positions, axis=0).any()
        self.points = np.asarray(net.positions, float) if given else layout(net.graph)
        low, high = self.points.min(0), self.points.max(0)
        reach = (high - low).max() or 1.0
        half = np.maximum(high - low, 0.3 * reach) / 2 + (0.11 if net.n <= 30 else 0.04) * reach
        self.limits = (low + high) / 2 + np.outer([-1, 1], half)
        self.aspect = float(half[1] / half[0])
        self.size = float(np.clip(4_000 / net.n, 3, 300))  # A dot's area in square points.

    def frame(self, ax: Axes, window: None = None) -> None:
        """Set the view, and draw the links palely."""
        ax.set(xlim=self.limits[:, 0], ylim=self.limits[:, 1], aspect="equal")
        ax.set_axis_off()
        pairs, strength = self._links
        if self._arrows:
            both = {(s, t) for s, t in pairs.tolist()}
            for (s, t), share in zip(pairs.tolist(), strength, strict=True):
                if s < t or (t, s) not in both:
                    head = "-" if (t, s) in both else "-|>"
                    self._arrow(ax, s, t, "#b8b8b8", 0.7 + share, arrowstyle=head, zorder=1)
        elif len(pairs):
            fade = float(np.clip(16 / np.sqrt(len(pairs)), 0.1, 0.6))
            links = LineCollection(self.points[pairs], colors=GREY, alpha=fade, zorder=1)  # type: ignore[arg-type]
            links.set(linewidth=0.3 + 0.9 * strength, rasterized=len(pairs) > 2_000)
            ax.add_collection(links, autolim=False)

    def paint(self, ax: Axes, values: np.ndarray, norm: Normalize, colours: Colormap) -> None:
        """Colour each node by its value, the highest on top."""
        order = np.argsort(np.nan_to_num(values, nan=-np.inf))
        if len(order) > _MOST_DOTS:  # Lower dots that higher ones cover need no drawing.
            spot = (self.points[order] - self.limits[0]) / np.ptp(self.limits, axis=0).max()
            _, last = np.unique(((spot * 300).astype(int) @ [1, 301])[::-1], return_index=True)
            order = order[np.sort(len(order) - 1 - last)]
        rim = 0.7 if self.net.n <= 100 else 0.25 if self.net.n <= 2_000 else 0.0
        self._dots(ax, order, self.size, colours(norm(values[order])), "#666666", rim, zorder=3)

    def backdrop(self, ax: Axes, cost: np.ndarray | None, outbreak: np.ndarray | None) -> list:
        """Draw the nodes palely, shaded by cost. Returns legend entries."""
        varies = cost is not None and np.ptp(cost) > 0
        plain = np.full(self.net.n, 0.0 if self.net.n <= 2_000 else 0.3)
        share = (cost - cost.min()) / np.ptp(cost) if cost is not None and varies else 0.0
        self.paint(ax, plain + (1 - plain) * share, Normalize(0, 1), _COST)
        entries = []
        if cost is not None and varies:
            dot = Line2D([], [], marker="o", ms=9, ls="", mfc=_COST(1.0), mec="#666666")
            entries.append((dot, f"High cost (up to {number(cost.max(), 3)})"))
        if outbreak is not None and 0 < np.count_nonzero(outbreak) <= min(25, self.net.n / 4):
            star: dict[str, Any] = {"marker": "*", "ms": 13, "mfc": "#f0e442", "mec": INK, "ls": ""}
            ax.plot(*self.points[outbreak > 0].T, zorder=6, **star)
            entries.append((Line2D([], [], **star), "Outbreak starts"))
        return entries

    def marks(self, edge_spend: np.ndarray, node_spend: np.ndarray) -> Marks:
        """Spending by pair of nodes and by node. A loop's money is shown on its node."""
        edges, net = np.flatnonzero(edge_spend), self.net
        loop = net.source[edges] == net.target[edges]
        at_nodes = node_spend + np.bincount(net.source[edges[loop]], edge_spend[edges[loop]], net.n)
        pairs, money = self._merged(edges[~loop], edge_spend, directed=self._arrows)
        return Marks(pairs, money, np.flatnonzero(at_nodes), at_nodes[at_nodes != 0])

    def unit(self, lines: bool, nodes: bool) -> str:
        return " or ".join(["edge" if self._arrows else "link"] * lines + ["node"] * nodes)

    def mark(self, ax: Axes, marks: Marks, shade: Normalize | str, light: bool = False) -> None:
        """Draw spending: coloured on the scale `shade`, or all in that one colour."""
        pairs, money, nodes, spent = (part[-_MOST_DOTS:] for part in marks.ordered())
        if isinstance(shade, str):
            share, colours = np.full(len(money), 0.1 if light else 0.4), [shade] * len(money)
            if len(nodes):
                size = 1.3 * max(self.size, 14)
                self._dots(ax, nodes, size, "none", shade, 1.6, zorder=3.5)
        else:
            share = np.asarray(shade(money))
            colours = list(MONEY(share))
            if len(nodes):
                size = max(self.size, 14) * (1 + np.asarray(shade(spent)) * (self.net.n > 30))
                self._dots(ax, nodes, size, MONEY(shade(spent)), "white", 0.5, zorder=4)
        widths = (1.2 + 2 * share) * (1.0 if len(pairs) < 200 else 0.5)
        if self._arrows:
            for (s, t), colour, width in zip(pairs, colours, widths, strict=True):
                bend = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.16"}
                self._arrow(ax, s, t, colour, width, zorder=2.5 - light, **bend)
        elif len(pairs):
            lines = LineCollection(self.points[pairs], colors=colours, linewidths=widths)  # type: ignore[arg-type]
            lines.set(capstyle="round", zorder=(2.5 if self.net.n <= 500 else 3.5) - light)
            ax.add_collection(lines, autolim=False)

    def label(self, ax: Axes, weight: np.ndarray) -> None:
        """Name every node of a small network, or else the heaviest, where there is room."""
        net, few = self.net, self.net.n <= _ALL_NAMED
        order = np.argsort(-np.nan_to_num(weight), kind="stable")[: 5 * _SOME_NAMED]
        scale = 72 / ax.figure.dpi * (ax.bbox.size / np.ptp(self.limits, axis=0)).min()
        radius, taken = np.sqrt(max(self.size, 14)) / 2 + 2, np.empty((0, 4))
        for node in order if few else order[weight[order] > 0]:
            name = brief(node if net.labels is None else net.labels[node], 22)
            half = np.array([2.8 * len(name) + 1, 5.5])
            reach = half + radius
            offsets = np.array([(0, 1), (0, -1), (1, 0), (-1, 0)]) * reach
            centres = scale * self.points[node] + offsets
            clear = (np.abs(centres[:, None] - taken[:, :2]) > half + taken[:, 2:]).any(2).all(1)
            if few or (clear.any() and len(taken) < _SOME_NAMED):
                taken = np.vstack([taken, np.r_[centres[clear.argmax()], half]])
                text = ax.annotate(
                    name, self.points[node], offsets[clear.argmax()], textcoords="offset points"
                )
                text.set(ha="center", va="center", fontsize=8.5, color=INK, zorder=8, **literal())
                text.set(path_effects=[withStroke(linewidth=2.5, foreground="white")])

    def detail(self, marks: Marks) -> None:
        """A graph is always shown whole."""

    def around(self, nodes: np.ndarray) -> None:
        """A graph is always shown whole."""

    @cached_property
    def _arrows(self) -> bool:
        return len(self.net.source) <= _MOST_ARROWS and self.net.n <= _MOST_ARROWS

    @cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of nodes to join, and their strengths from 0 to 1: at most the strongest."""
        net = self.net
        rate = np.asarray(net.rates()[0]).mean(0)
        edges = np.flatnonzero((rate > 0) & (net.source != net.target))
        if len(edges) > 2 * _MOST_LINKS:
            # Ties are broken at random, or else one end of the edge list would be drawn alone.
            key = rate[edges] * np.random.default_rng(0).uniform(1, 1.5, len(edges))
            edges = edges[np.argpartition(key, -2 * _MOST_LINKS)[-2 * _MOST_LINKS :]]
        pairs, strength = self._merged(edges, rate, directed=self._arrows)
        return pairs, strength / strength.max(initial=0)

    def _merged(self, edges: np.ndarray, values: np.ndarray, directed: bool) -> tuple[Any, Any]:
        ends = np.array([self.net.source[edges], self.net.target[edges]], np.int64)
        first, second = ends if directed else np.sort(ends, axis=0)
        keys, which = np.unique(first * self.net.n + second, return_inverse=True)
        sums = np.bincount(which, values[edges], len(keys)).astype(float)
        return np.column_stack(np.divmod(keys, self.net.n)), sums

    def _dots(
        self, ax: Axes, nodes: Any, size: Any, face: Any, edge: Any, rim: float, zorder: float
    ) -> None:
        dots = ax.scatter(*self.points[nodes].T, s=size, linewidths=rim, zorder=zorder)  # type: ignore[misc]
        dots.set(facecolor=face, edgecolor=edge, rasterized=len(nodes) > 2_000)

    def _arrow(self, ax: Axes, s: int, t: int, colour: Any, width: float, **style: Any) -> None:
        gap = np.sqrt(self.size) / 2 + 1
        arrow = FancyArrowPatch(self.points[s], self.points[t], shrinkA=gap, shrinkB=gap, **style)
        arrow.set(color=colour, linewidth=width, mutation_scale=11)
        ax.add_patch(arrow)
