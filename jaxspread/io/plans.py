"""A plan as a list of purchases."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspread.allocation.plan import Plan
from jaxspread.io import geography
from jaxspread.io.results import (
    MAPS,
    TABLES,
    Where,
    network_of,
    own_labels,
    places,
    suffix_of,
    write_table,
)
from jaxspread.io.source import PathLike
from jaxspread.network import Network
from jaxspread.risk.objective import Objective
from jaxspread.risk.timeline import steps_per_snapshot

if TYPE_CHECKING:
    from pandas import DataFrame


def plan_table(plan: Plan, where: Where, objective: Objective | None = None) -> "DataFrame":
    """A row for each purchase, by stage and then largest first.

    The columns are ``stage`` (from 1), ``kind`` (edge or node), ``source``, ``target``, ``node``,
    ``rate`` (spread, recovery or outbreak), ``rate_before``, ``rate_after`` and ``spent``. Rates
    are those at the start of the stage, without and with the plan. A node's spread is that of all
    its edges, added up. On a landscape, ``x`` and ``y`` give the centre of the cell or the source.
    Where doses are counted, ``doses`` gives their number. For a plan on simulated outbreaks, a node
    that is protected has the rate ``exposure``, that of the edges into it; and with one stage,
    rates that change in time are given as their means.

    Args:
        plan: what `allocate` returned.
        where: the network or landscape that the plan was made for.
        objective: that of the plan; needed if it has stages and the network changes in time.

    Returns:
        The DataFrame.

    >>> import jaxspread as js
    >>> net = js.Network([0, 0], [1, 2], beta=1.0, delta=0.5, labels="abc")
    >>> plan = js.allocate(net, js.Risk([0, 9, 1], [1, 0, 0], 0.5), js.Resources(1e-3), 1.0)
    >>> plan_table(plan, net)[["source", "target"]].values.tolist()
    [['a', 'b']]
    """
    return _labelled(purchases(plan, network_of(where), objective), where)


def _labelled(bought: "DataFrame", where: Where) -> "DataFrame":
    import pandas as pd

    net = network_of(where)
    if bought["rate_before"].isna().any():
        raise ValueError("The network changes in time: pass the plan's objective too.")
    labels = np.append(own_labels(net), np.array([None]))  # which index -1 picks
    ends = ("source", "target", "node")
    named = {end: pd.Series(labels[bought[end]], dtype=object) for end in ends}
    return bought.assign(**named, **places(where, _starts(bought)))


def write_plan(
    path: PathLike, plan: Plan, where: Where, objective: Objective | None = None
) -> Path:
    """Write `plan_table` as .csv, .tsv or .xlsx, or the plan's map as .geojson or .tif.

    A GeoTIFF has a band per stage, with what is spent on each cell and on the edges out of it.

    Args:
        path: the file to write, whose suffix gives the format.
        plan: what `allocate` returned.
        where: the network or landscape that the plan was made for.
        objective: as for `plan_table`.

    Returns:
        The path.

    >>> import jaxspread as js
    >>> from tempfile import TemporaryDirectory
    >>> net = js.Network([0], [1], beta=1.0, delta=0.5)
    >>> plan = js.allocate(net, js.Risk(1, 1, 0.5), js.Resources(1e-3), 1.0)
    >>> with TemporaryDirectory() as folder:
    ...     write_plan(Path(folder, "plan.csv"), plan, net).name
    'plan.csv'
    """
    net, suffix = network_of(where), suffix_of(path, TABLES + MAPS)
    if suffix in TABLES:
        return write_table(path, plan_table(plan, where, objective))
    bought = purchases(plan, net, objective)
    if suffix == ".geojson":
        table, ends = _labelled(bought, where), bought["target"].to_numpy()
        return geography.write_geojson(path, where, table, _starts(bought), ends)
    spent = np.zeros((len(np.atleast_2d(plan.node_spend)), net.n))
    np.add.at(spent, (bought["stage"] - 1, _starts(bought)), bought["spent"])
    bands = {f"spent at stage {k}": band for k, band in enumerate(spent, 1)}
    return geography.write_geotiff(path, where, bands)


def check_plan(net: Network, plan: Plan) -> None:
    """Refuse anything but one result of `allocate` on `net`."""
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a Plan, as allocate returns, not {type(plan).__name__}.")
    if np.ndim(plan.code):
        raise ValueError(
            "plan is a batch of plans. Pick one, as in jax.tree.map(lambda x: x[0], plan)."
        )
    own = plan.network
    same = np.array_equal(own.source, net.source) and np.array_equal(own.target, net.target)
    renamed = own.labels and net.labels and own.labels != net.labels
    if own.n != net.n or not same or renamed:
        raise ValueError(f"The plan was made for {own!r}, with other nodes or edges than {net!r}.")


def spending(net: Network, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Money on edges and on nodes, each with a leading stage axis. Prevention is in the first."""
    check_plan(net, plan)
    if not plan.ok:
        raise ValueError(f"There is no plan to show: its status is {plan.status!r}. {plan.message}")
    on_nodes = _staged(plan.node_spend).copy()
    on_nodes[0] += 0.0 if plan.prevented is None else plan.prevented.spend
    return _staged(plan.edge_spend), on_nodes


def at_nodes(net: Network, values: np.ndarray) -> np.ndarray:
    """For each node, the sum of `values` over the edges into and out of it."""
    once = np.where(net.source == net.target, 0.0, values)
    return np.bincount(net.source, values, net.n) + np.bincount(net.target, once, net.n)


def purchases(plan: Plan, net: Network, objective: Objective | None) -> "DataFrame":
    """`plan_table` with node indices, and -1 where a column does not apply.

    Rates that change in time are NaN unless `objective` says when each stage begins.
    """
    import pandas as pd

    on_edges, on_nodes = spending(net, plan)[0], _staged(plan.node_spend)
    spread, recovery = _rates(plan, net, objective)
    rate, at_node = "recovery", recovery
    unchanged = np.allclose(recovery[0], recovery[1], rtol=1e-6, atol=0, equal_nan=True)
    if plan.group_spend is not None and unchanged:
        # A treated cell, or a vaccine that only protects, acts on the node's edges.
        rate, at_node = "spread", [np.array([at_nodes(net, row) for row in x]) for x in spread]
        if plan.benefit is not None:
            rate = "exposure"
            at_node = [np.array([np.bincount(net.target, row, net.n) for row in x]) for x in spread]
    parts, kinds = [], [("edge", on_edges, "spread", spread), ("node", on_nodes, rate, at_node)]
    if (prevented := plan.prevented) is not None:
        chances = [prevented.before[None], prevented.after[None]]
        kinds.append(("node", prevented.spend[None], "outbreak", chances))
    for kind, spend, name, (before, after) in kinds:
        stage, item = np.nonzero(spend > 0)
        edge = kind == "edge"
        columns = {
            "stage": stage + 1,
            "kind": kind,
            "source": net.source[item] if edge else -1,
            "target": net.target[item] if edge else -1,
            "node": -1 if edge else item,
            "rate": name,
            "rate_before": before[stage, item],
            "rate_after": after[stage, item],
            "spent": spend[stage, item],
        }
        if plan.doses is not None:
            columns["doses"] = np.atleast_2d(plan.doses)[stage, item]
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts).sort_values(
        ["stage", "spent"], ascending=[True, False], ignore_index=True
    )


def _rates(plan: Plan, net: Network, objective: Objective | None) -> list[list[np.ndarray]]:
    """Spread, then recovery, at the start of each stage: without the plan, and with it."""
    after = _staged(plan.beta), _staged(plan.delta)
    snapshot = np.zeros(len(after[0]), int)
    if net.temporal:
        if np.ndim(plan.node_spend) == 1:
            pairs = zip(net.rates(), plan.network.rates(), strict=True)
            return [[rates.mean(0, keepdims=True) for rates in pair] for pair in pairs]
        if objective is None or (clock := objective.clock(net)) is None:
            return [[np.full_like(rates, np.nan)] * 2 for rates in after]
        begins = np.arange(len(snapshot)) * clock.steps_per_stage
        snapshot = net.snapshot_index(begins // steps_per_snapshot(net, clock))
    return [[own[snapshot], rates] for own, rates in zip(net.rates(), after, strict=True)]


def _staged(values: Any) -> np.ndarray:
    return np.atleast_2d(np.asarray(values, float))


def _starts(bought: "DataFrame") -> np.ndarray:
    return np.where(bought["node"] < 0, bought["source"], bought["node"])
