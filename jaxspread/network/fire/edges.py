"""The edges that a landscape's ellipses need, and the rates at which fire crosses them.

Shortest paths on a fixed set of steps burn a polygon inscribed in the ellipse. With eight steps a
long ellipse loses more than half of its area. So each cell takes further steps where its own
polygon is worst: between two steps goes their sum, as in the Stern-Brocot tree (Mirebeau 2014,
"Efficient fast marching with Finsler metrics"). Neighbouring steps then always span every cell
between them, and the burned area has no holes.
"""

import numpy as np
from numpy.typing import NDArray

from jaxspread.network.fire.cell_graph import CellGraph, Step, line
from jaxspread.network.fire.ellipses import Metric
from jaxspread.network.fire.layers import Floats, Mask

# A step is added where the side of the polygon cuts off more than this share of the ellipse.
MOST_CUT_OFF = 0.025
# The longest step, in cells. It is what an ellipse eight times as long as wide needs.
REACH = 14
_CLOCKWISE = [(-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1)]

Cells = NDArray[np.intp]


def metres(step: Step, cell_size: tuple[float, float]) -> tuple[float, float]:
    """How far a step goes to the east and to the north."""
    return step[1] * cell_size[0], -step[0] * cell_size[1]


def choose_edges(
    burns: Mask,
    exposed: Mask,
    metric: Metric,
    weights: Floats,
    cell_size: tuple[float, float],
    reach: int,
) -> CellGraph:
    """Join the cells that burn. No edge passes over a cell that does not.

    Args:
        burns: the grid of cells that have fuel.
        exposed: cells without fuel that a fire next to them harms all the same.
        metric: ``(times, cells)`` ellipses under the weather that may occur.
        weights: how likely each of those times is.
        cell_size: width and height in metres.
        reach: the most rows or columns that an edge may span.
    """
    columns = burns.shape[1]
    fuelled = np.flatnonzero(burns)
    steps = dict.fromkeys(_CLOCKWISE, fuelled)
    if reach > 1:
        steps |= _further_steps(fuelled, metric, weights, cell_size, reach)
    passable, reachable = np.pad(burns, reach), np.pad(burns | exposed, reach)
    sources, targets = [], []
    for step, cells in steps.items():
        row, column = np.divmod(cells, columns)
        allowed = reachable if step in _CLOCKWISE else passable
        clear = np.ones(len(cells), bool)
        for (down, across), _ in line(step)[1:]:
            clear &= allowed[row + reach + down, column + reach + across]
        sources.append(cells[clear])
        targets.append(cells[clear] + step[0] * columns + step[1])
    source, target = np.concatenate(sources), np.concatenate(targets)
    order = np.lexsort((target, source))
    return CellGraph(source[order], target[order], burns.size, None, columns)


def _further_steps(
    fuelled: Cells, metric: Metric, weights: Floats, cell_size: tuple[float, float], reach: int
) -> dict[Step, Cells]:
    """Each step past the nearest eight, with the cells that need it."""
    # A time counts by the area that it burns, so that a calm night adds no edges.
    importance = weights[:, None] * metric.radius**2 / metric.stretch
    importance /= np.maximum(importance.sum(0), np.finfo(float).tiny)
    found: dict[Step, Cells] = {}

    def angle(step: Step, cells: Cells) -> Floats:
        return metric.take(cells).angle(*metres(step, cell_size))

    def refine(left: Step, right: Step, cells: Cells, start: Floats, end: Floats) -> None:
        between = left[0] + right[0], left[1] + right[1]
        arc = (end - start) % (2 * np.pi)
        cut_off = (importance[:, cells] * (arc - np.sin(arc))).sum(0) / (2 * np.pi)
        needy = cut_off > MOST_CUT_OFF
        if needy.any() and max(map(abs, between)) <= reach:
            cells = found[between] = cells[needy]
            middle = angle(between, cells)
            refine(left, between, cells, start[:, needy], middle)
            refine(between, right, cells, middle, end[:, needy])

    for left, right in zip(_CLOCKWISE, _CLOCKWISE[1:] + _CLOCKWISE[:1], strict=True):
        refine(left, right, fuelled, angle(left, fuelled), angle(right, fuelled))
    return found


class Crossings:
    """Times the edges of one graph under any ellipses."""

    def __init__(self, graph: CellGraph, burns: Mask, cell_size: tuple[float, float]) -> None:
        self.graph, self.cell_size = graph, cell_size
        self.steps = list(graph.by_step())
        self.exposed = ~burns.ravel()[graph.target]

    def rates(self, metric: Metric) -> Floats:
        """Crossings an hour: each cell under an edge takes its share at its own rate."""
        graph = self.graph
        rates = np.empty(len(graph.source))
        for step, edges in self.steps:
            hours = metric.hours(*metres(step, self.cell_size))
            source = graph.source[edges].astype(np.intp)
            taken = sum(
                share * hours[source + down * graph.columns + across]
                for (down, across), share in line(step)
            )
            rates[edges] = 1 / np.where(self.exposed[edges], hours[source], taken)
        return rates
