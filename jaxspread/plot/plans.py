"""Plans by stage, on a landscape or a graph."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxspread.allocation.plan import Plan
from jaxspread.io.messages import count
from jaxspread.io.plans import at_nodes, spending
from jaxspread.io.results import Where, network_of
from jaxspread.network.landscape import Landscape
from jaxspread.plot import style
from jaxspread.plot.marks import Marks
from jaxspread.plot.sheets import colour_bar, legend_key, panels_for, sheet_for
from jaxspread.plot.terrain import Terrain
from jaxspread.risk.objectives import GrowthRate, Objective, node_values

_MOST_PANELS = 9
_EARLIER = "#3f8fc4"


def plan(
    where: Where,
    plan: Plan | Mapping[str, Plan],
    objective: Objective | None = None,
    *,
    title: str | None = None,
    ax: Any = None,
) -> Figure:
    """Show where a plan spends, with one panel for each stage.

    On a map, a cut edge is the border between its two cells, so containment lines are lines.

    Args:
        where: a landscape or a network.
        plan: a plan, or a dict of plans for one panel each, with their stages added up.
        objective: its costs are shown, and its outbreak is starred if it starts at few nodes.
        title: in place of the usual one.
        ax: axes to draw on, one for each panel.

    Returns:
        The figure.

    >>> import jaxspread as js
    >>> net = js.Network([0, 0], [1, 2], beta=1.0, delta=0.5)
    >>> plan(net, js.allocate(net, js.Risk(1, 1), js.Resources(1e-3), 1.0)).get_suptitle()
    'Where the budget goes'
    """
    net = network_of(where)
    cost, outbreak = (where.cost, where.outbreak) if isinstance(where, Landscape) else (None, None)
    if objective is not None and not isinstance(objective, GrowthRate):
        cost, outbreak = map(np.asarray, node_values(net, objective))
    sheet = sheet_for(where, cost)
    parts = _compared(sheet, plan) if isinstance(plan, Mapping) else _by_stage(sheet, plan)
    view = close = None
    if len(parts) > 1:
        view = sheet.around(np.flatnonzero(sum(part.weight for part in parts)))
    elif ax is None and isinstance(sheet, Terrain) and (close := sheet.detail(parts[0].marks)):
        percent = style.number(100 * _share_within(sheet, parts[0].marks, close), 3)
        parts.append(parts[0]._replace(heading=f"Inside the box: {percent}% of it"))
    axes = panels_for(sheet, len(parts), ax, view)
    scale = Normalize(0, max(part.marks.most for part in parts) or 1.0)
    for panel, part in zip(axes, parts, strict=True):
        sheet.frame(panel, close if close and panel is axes[1] else view, part.rates)
        entries = sheet.backdrop(panel, cost, outbreak)
        if part.earlier is not None:
            sheet.mark(panel, part.earlier, _EARLIER, light=True)
        sheet.mark(panel, part.marks, scale)
        sheet.label(panel, part.weight)
        style.heading(panel, part.heading)
    if close:
        sheet.box(axes[0], close)
    if (earlier := parts[-1].earlier) is not None and earlier.total:
        entries.append((legend_key(sheet, earlier, _EARLIER, True), "Earlier stages"))
    lines = any(len(part.marks.lines) for part in parts)
    if (nodes := any(len(part.marks.nodes) for part in parts)) or lines:
        colour_bar(axes, scale, style.MONEY, f"Spent per {sheet.unit(lines, nodes)}")
    style.legend(axes, entries, ax is None)
    default = "Where the budget goes" + " (part of the map)" * (view is not None)
    return style.finish(axes, title, default, ax is None)


class _Part(NamedTuple):
    """One panel: its money by node in `weight`, and the `rates` of its snapshot if it has one."""

    heading: str
    marks: Marks
    weight: np.ndarray
    earlier: Marks | None = None
    rates: np.ndarray | None = None


def _part(sheet: Any, name: str, edge: np.ndarray, node: np.ndarray) -> _Part:
    edge, node = edge.sum(0), node.sum(0)
    said = _sum(sheet, edge, node)
    heading = f"{style.brief(name, 32)}: {said}" if name else said.capitalize()
    return _Part(heading, sheet.marks(edge, node), at_nodes(sheet.net, edge) + node)


def _compared(sheet: Any, plans: Mapping[str, Plan]) -> list[_Part]:
    named = style.named(plans, "plan")
    return [_part(sheet, name, *spending(sheet.net, plan)) for name, plan in named.items()]


def _by_stage(sheet: Any, plan: Plan) -> list[_Part]:
    """Of many stages, those that spend nothing are left out, and the rest may share panels."""
    net = sheet.net
    edge, node = spending(net, plan)
    if len(edge) == 1:
        return [_part(sheet, "", edge, node)]
    stages, parts = np.arange(len(edge)), []
    if len(stages) > 4 and (edge.any() or node.any()):
        stages = stages[edge.any(1) | node.any(1)]
    for group in np.array_split(stages, min(len(stages), _MOST_PANELS)):
        first, last = group[0], group[-1] + 1
        name = f"Stage {last}" if len(group) == 1 else f"Stages {first + 1}–{last}"
        rates = None
        if net.temporal and net.interval is None:
            rates = net.rates()[0][net.snapshot_index(np.arange(first, last))].mean(0)
        earlier = sheet.marks(edge[:first].sum(0), node[:first].sum(0))
        part = _part(sheet, name, edge[first:last], node[first:last])
        parts.append(part._replace(earlier=earlier, rates=rates))
    return parts


def _sum(sheet: Any, edge: np.ndarray, node: np.ndarray) -> str:
    loop = sheet.net.source == sheet.net.target
    place = "cell" if isinstance(sheet, Terrain) else "node"
    parts = {"edge": edge[~loop], "self-loop": edge[loop], place: node}
    sites = [count(np.count_nonzero(money), kind) for kind, money in parts.items() if money.any()]
    total = style.number(float(edge.sum() + node.sum()), 3)
    return f"spent {total} on {', '.join(sites)}" if sites else "nothing spent"


def _share_within(sheet: Terrain, marks: Marks, window: Any) -> float:
    points, money = sheet.places(marks)
    inside = ((points >= window[::2]) & (points <= window[1::2])).all(1)
    return float(money[inside].sum() / money.sum())
