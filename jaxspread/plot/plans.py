"""Plans by stage, on a landscape or a graph."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxspread.allocation.plan import Plan
from jaxspread.network.landscape import Landscape
from jaxspread.plot import style
from jaxspread.plot.marks import Marks, spending
from jaxspread.plot.sheets import (
    Where,
    at_nodes,
    colour_bar,
    legend_key,
    network_of,
    panels_for,
    sheet_for,
)
from jaxspread.plot.terrain import Terrain
from jaxspread.risk.objectives import GrowthRate, Objective, node_values

_MOST_PANELS = 9
_EARLIER = "#5f6b7a"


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
        plan: a plan, or a dict of plans for one panel each, with their stages added up.
        objective: its costs are shaded, and its outbreak is starred if it starts at few nodes.
    """
    net, sheet = network_of(where), sheet_for(where)
    parts, earlier = _parts(sheet, plan)
    cost, outbreak = (where.cost, where.outbreak) if isinstance(where, Landscape) else (None, None)
    if objective is not None and not isinstance(objective, GrowthRate):
        cost, outbreak = map(np.asarray, node_values(net, objective))
    names, marks = list(parts), [sheet.marks(*money) for money in parts.values()]
    weights = [at_nodes(net, *money) for money in parts.values()]
    windows = [sheet.around(np.flatnonzero(sum(weights)))] * len(marks)
    if len(marks) == 1:
        windows = [None]
        if ax is None and (close := sheet.detail(marks[0])):
            share = f"Detail of the box: {_share_within(sheet, marks[0], close):.0%} of it"
            names, marks, weights, windows = (
                [names[0], share],
                marks * 2,
                weights * 2,
                [None, close],
            )
            earlier *= 2
    axes = panels_for(sheet, len(marks), ax)
    scale = Normalize(0, max(part.most for part in marks) or 1.0)
    for k, panel in enumerate(axes):
        sheet.frame(panel, windows[k])
        entries = sheet.backdrop(panel, cost, outbreak)
        if (before := earlier[k]) is not None:
            sheet.mark(panel, before, _EARLIER, light=True)
        sheet.mark(panel, marks[k], scale)
        sheet.label(panel, weights[k])
        style.heading(panel, names[k])
    if windows[0] != windows[-1]:
        sheet.box(axes[0], windows[-1])
    if shown := [part for part in earlier if part is not None and part.total]:
        entries.append((legend_key(sheet, shown[-1], _EARLIER, True), "Earlier stages"))
    if any(part.total for part in marks):
        unit = sheet.unit(any(len(m.lines) for m in marks), any(len(m.nodes) for m in marks))
        colour_bar(axes, scale, style.MONEY, f"Spent per {unit}")
    style.legend(axes, entries, ax is None)
    return style.finish(axes, title, "Where the budget goes", ax is None)


def _parts(sheet: Any, plans: Any) -> tuple[dict[str, Any], list[Marks | None]]:
    """For each panel: its heading, its money on edges and nodes, and what was spent before."""
    if isinstance(plans, Mapping):
        parts = {}
        for name, one in style.named(plans, "plan").items():
            edge, node = spending(sheet.net, one)
            parts[f"{name}: {_sum(edge.sum(0), node.sum(0))}"] = edge.sum(0), node.sum(0)
        return parts, [None] * len(parts)
    edge, node = spending(sheet.net, plans)
    if len(edge) == 1:
        return {_sum(edge[0], node[0]).capitalize(): (edge[0], node[0])}, [None]
    stages = np.arange(len(edge))
    if len(stages) > 4 and (edge.any() or node.any()):
        stages = stages[edge.any(1) | node.any(1)]
    parts, earlier = {}, []
    for group in np.array_split(stages, min(len(stages), _MOST_PANELS)):
        first, last = group[0], group[-1] + 1
        name = f"Stage {last}" if len(group) == 1 else f"Stages {first + 1}–{last}"
        money = edge[first:last].sum(0), node[first:last].sum(0)
        parts[f"{name}: {_sum(*money)}"] = money
        earlier.append(sheet.marks(edge[:first].sum(0), node[:first].sum(0)))
    return parts, earlier


def _sum(edge: np.ndarray, node: np.ndarray) -> str:
    counts = {"edge": np.count_nonzero(edge), "node": np.count_nonzero(node)}
    sites = [f"{count:,} {kind}{'s' * int(count > 1)}" for kind, count in counts.items() if count]
    total = style.number(float(edge.sum() + node.sum()), 3)
    return f"spent {total} on {', '.join(sites)}" if sites else "nothing spent"


def _share_within(sheet: Terrain, marks: Marks, window: Any) -> float:
    points, money = sheet.places(marks)
    inside = ((points >= window[::2]) & (points <= window[1::2])).all(1)
    return float(money[inside].sum() / money.sum())
