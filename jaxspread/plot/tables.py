"""The numbers of a report, as text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxspread.allocation.plan import Plan
from jaxspread.io.estimates import estimate_rows
from jaxspread.io.messages import count
from jaxspread.io.plans import purchases, spending
from jaxspread.io.results import Where, network_of
from jaxspread.network import Network
from jaxspread.network.landscape import Landscape
from jaxspread.plot import benefits
from jaxspread.plot.page import PageTable
from jaxspread.plot.style import number
from jaxspread.risk.objectives import Objective
from jaxspread.risk.objectives.expected_cost import ExpectedCost

_ROWS, _IN_FULL = 15, 60


def describe(where: Where, objective: Objective | None) -> str:
    net = network_of(where)
    size = f"A network of {count(net.n, 'node')} and {count(len(net.source), 'edge')}"
    if isinstance(where, Landscape):
        size = "A landscape of {:,} × {:,} cells".format(*where.shape)
    size += f", in {net.snapshots:,} snapshots." if net.temporal else "."
    if objective is None:
        return size
    if isinstance(objective, ExpectedCost):
        return f"{size} {benefits.describe(where, objective)}"
    recurrence = objective.linear(net, "The report")
    if recurrence.growth:
        return f"{size} The objective is the growth rate: below 0, every outbreak dies out."
    over = "at the worst" if recurrence.aggregate == "max" else "added up over every"
    if recurrence.clock is None:
        timing = f"at a rate of {number(float(recurrence.discount))}"
    else:
        timing = (
            f"by a factor of {number(float(recurrence.discount))} per step of "
            f"{number(recurrence.clock.step)}, "
            f"with {count(recurrence.clock.stages, 'stage')} of spending"
        )
    return (
        f"{size} Risk is the probability of an outbreak times the cost that follows, {over} "
        f"starting place. Later costs are discounted {timing}."
    )


def stages(net: Network, plan: Plan) -> PageTable:
    edge, node = spending(net, plan)
    used = np.flatnonzero((edge.any(1) | node.any(1)) & (len(edge) > 1))
    rows = [
        (k + 1, number(edge[k].sum() + node[k].sum()))
        + tuple(f"{np.count_nonzero(part[k]):,}" for part in (edge, node))
        for k in used
    ]
    return PageTable("Spending by stage", ("Stage", "Spent", "Edges", "Nodes"), rows)


def sites(where: Where, plan: Plan, objective: Objective | None) -> list[PageTable]:
    """The largest purchases on edges and on nodes, with the rate at the start of their stage."""
    tables, staged = [], np.ndim(plan.node_spend) > 1
    for (kind, what), bought in purchases(plan, network_of(where), objective).groupby(
        ["kind", "rate"]
    ):
        thing = "cell" if kind == "node" and isinstance(where, Landscape) else kind
        ends = {"From": "source", "To": "target"} if kind == "edge" else {thing.title(): "node"}
        # Each whole site or dose is a thing to be done, so a short list of them is shown in full.
        shown = len(bought) if plan.benefit is not None and len(bought) <= _IN_FULL else _ROWS
        top, rate = bought.nlargest(shown, "spent"), what.title()
        columns = {name: [_name(where, node) for node in top[end]] for name, end in ends.items()}
        columns |= {"Stage": top["stage"]} if staged else {}
        columns |= {"Doses": [f"{doses:,}" for doses in top["doses"]]} if "doses" in top else {}
        figures = {"Spent": "spent", f"{rate} before": "rate_before", f"{rate} after": "rate_after"}
        for name, column in figures.items():
            if top[column].notna().all():
                columns[name] = [number(value, 3) for value in top[column]]
        things = f"prevention at {thing}s" if what == "outbreak" else f"{thing}s"
        caption = f"Spending on {things}"
        if len(bought) > shown:
            share = number(100 * top["spent"].sum() / bought["spent"].sum(), 3)
            caption = f"Top {_ROWS} of {len(bought):,} on {things}: {share}% of their money"
        rows = list(zip(*columns.values(), strict=True))
        tables.append(PageTable(caption, list(columns), rows, len(ends)))
    return tables


def simulations(results: Mapping[str, Any]) -> PageTable:
    costs = any(runs.cost is not None for runs in results.values())
    rows = []
    for name, runs in results.items():
        counts = np.asarray(runs.infected)
        row = [name or "Simulation", f"{len(counts):,}", number(float(runs.times[-1]))]
        row += [_mean(counts.max(1)), _mean(counts[:, -1])]
        rows.append(row + ["" if runs.cost is None else _mean(np.asarray(runs.cost))] * costs)
    head = ["", "Runs", "End time", "Infected at the peak", "Infected at the end"]
    return PageTable("Means over the runs ± standard error", head + ["Cost"] * costs, rows)


def estimates(fit: Any) -> PageTable:
    rows = [
        (
            row["name"].replace("_", " "),
            number(row["value"]) if row["identified"] else "not identified",
            number(row["error"], 2),
            f"{number(row['low'], 3)} to {number(row['high'], 3)}",
        )
        for row in estimate_rows(fit)
    ]
    factors = any("factor" in row[0] for row in rows)
    caption = "Estimates" + " (a factor multiplies the given rates)" * factors
    return PageTable(caption, ("Parameter", "Estimate", "Standard error", "95% interval"), rows)


def controls(traces: Mapping[str, Any]) -> PageTable:
    rows = [
        (
            name or "Control",
            f"{trace.steps:,}",
            trace.horizon,
            number(trace.spent.sum()),
            *(number(trace.risk[k]) if trace.steps else "" for k in (0, -1)),
            *(
                "none" if k is None else f"{k:,}"
                for k in (trace.observed_turn, trace.estimated_turn)
            ),
        )
        for name, trace in traces.items()
    ]
    head = "", "Steps", "Horizon", "Spent", "First risk", "Last risk"
    return PageTable("The run in figures", (*head, "Bound falls from step", "Estimate of it"), rows)


def _mean(values: np.ndarray) -> str:
    values = values.astype(float)
    error = f" ± {number(values.std(ddof=1) / len(values) ** 0.5, 2)}" if len(values) > 1 else ""
    return number(values.mean()) + error


def _name(where: Where, node: int) -> str:
    net = network_of(where)
    if net.labels is not None:
        return str(net.labels[node])
    if isinstance(where, Landscape) and net.positions is not None:
        return "x {:.9g}, y {:.9g}".format(*np.asarray(net.positions)[node])
    return str(node)
