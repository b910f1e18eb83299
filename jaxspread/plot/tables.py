"""The numbers of a report, as text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxspread.allocation.plan import Plan
from jaxspread.network import Network
from jaxspread.network.landscape import Landscape
from jaxspread.plot.marks import spending
from jaxspread.plot.page import Table
from jaxspread.plot.sheets import Where, network_of
from jaxspread.plot.style import number
from jaxspread.risk.objectives import GrowthRate, Objective, Risk

_ROWS = 15


def describe(where: Where, objective: Objective | None) -> str:
    net = network_of(where)
    size = f"A network of {_count(net.n, 'node')} and {_count(len(net.source), 'edge')}"
    if isinstance(where, Landscape):
        size = "A landscape of {:,} × {:,} cells".format(*where.shape)
    size += f", in {net.snapshots:,} snapshots." if net.temporal else "."
    if objective is None:
        return size
    if isinstance(objective, GrowthRate):
        return f"{size} The objective is the growth rate: below 0, every outbreak dies out."
    over = "at the worst" if objective.aggregate == "max" else "added up over every"
    if isinstance(objective, Risk):
        timing = f"at a rate of {number(float(objective.discount_rate))}"
    else:
        timing = (
            f"by a factor of {number(float(objective.discount))} per step of "
            f"{number(objective.step)}, with {_count(objective.stages, 'stage')} of spending"
        )
    return (
        f"{size} Risk is the probability of an outbreak times the cost that follows, {over} "
        f"starting place. Later costs are discounted {timing}."
    )


def stages(net: Network, plan: Plan) -> Table:
    edge, node = spending(net, plan)
    used = np.flatnonzero((edge.any(1) | node.any(1)) & (len(edge) > 1))
    rows = [
        (k + 1, number(edge[k].sum() + node[k].sum()))
        + tuple(f"{np.count_nonzero(part[k]):,}" for part in (edge, node))
        for k in used
    ]
    return Table("Spending by stage", ("Stage", "Spent", "Edges", "Nodes"), rows)


def sites(where: Where, plan: Plan) -> list[Table]:
    """The largest purchases on edges and on nodes, with the rate at the start of their stage."""
    net, tables = network_of(where), []
    kinds = [("edges", ("From", "To"), "Rate"), ("nodes", ("Node",), "Recovery")]
    for which, (kind, names, rate) in enumerate(kinds):
        money = spending(net, plan)[which]
        after = np.atleast_2d(np.asarray((plan.beta, plan.delta)[which]))
        own = np.asarray(net.rates()[which])
        stage, site = np.nonzero(money)
        top = np.argsort(-money[stage, site], kind="stable")[:_ROWS]
        staged = len(money) > 1
        # Where a rate changes by itself, no single figure stands for it.
        steady = bool((own[:, site[top]] == own[0, site[top]]).all())
        rows = []
        for k, j in zip(stage[top], site[top], strict=True):
            ends = [j] if which else [net.source[j], net.target[j]]
            row = [*(_name(where, end) for end in ends), *[k + 1] * staged, number(money[k, j], 3)]
            rows.append(row + [number(own[0, j], 3), number(after[k, j], 3)] * steady)
        head = [*names, *["Stage"] * staged, "Spent"]
        head += [f"{rate} with no plan", f"{rate} after"] * steady
        caption = f"Spending on {kind}"
        if len(site) > _ROWS:
            share = money[stage[top], site[top]].sum() / money.sum()
            caption += f": the {_ROWS} largest of {len(site):,} sums, {share:.0%} of the money"
        tables.append(Table(caption, head, rows, len(names)))
    return tables


def simulations(results: Mapping[str, Any]) -> Table:
    costs = any(runs.cost is not None for runs in results.values())
    rows = []
    for name, runs in results.items():
        counts = np.asarray(runs.infected)
        row = [name or "Simulation", f"{len(counts):,}", number(float(runs.times[-1]))]
        row += [_mean(counts.max(1)), _mean(counts[:, -1])]
        rows.append(row + ["" if runs.cost is None else _mean(np.asarray(runs.cost))] * costs)
    head = ["", "Runs", "End time", "Infected at the peak", "Infected at the end"]
    return Table("Means over the runs ± standard error", head + ["Cost"] * costs, rows)


def estimates(fit: Any) -> Table:
    rows = []
    for name, estimate in fit.estimates().items():
        words, size = name.replace("_", " "), len(estimate.value)
        if name == "initial":
            continue
        if size > 8:
            known = estimate.value[estimate.identified]
            span = f"{number(known.min())} to {number(known.max())}" if known.size else ""
            rows.append((f"{words} ({known.size:,} of {size:,} identified)", span, "", ""))
            continue
        for k, (value, error, low, high, identified) in enumerate(zip(*estimate, strict=True)):
            rows.append(
                (
                    f"{words} [{k}]" if size > 1 else words,
                    number(value) if identified else "not identified",
                    number(error, 2),
                    f"{number(low, 3)} to {number(high, 3)}",
                )
            )
    head = "Parameter", "Estimate", "Standard error", "95% interval"
    return Table("Estimates (a factor multiplies the given rates)", head, rows)


def controls(traces: Mapping[str, Any]) -> Table:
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
    return Table("The run in figures", (*head, "Bound falls from step", "Estimate of it"), rows)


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


def _count(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"
