"""A decision mapped back to the user's terms: rates, money and a network."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp

from jaxspread._checks import Floats, namespace
from jaxspread.allocation.levers import Levers
from jaxspread.allocation.plan import INFEASIBLE, Plan
from jaxspread.network import Network
from jaxspread.risk.objectives import Objective, StagedRisk
from jaxspread.risk.timeline import steps_per_snapshot


def make_plan(
    net: Network,
    objective: Objective,
    levers: Levers,
    x: Floats,
    *,
    risk: Floats,
    gap: Floats,
    code: Any,
    solver: str,
    least_risk: Floats = np.nan,
    message: str = "",
) -> Plan:
    """The plan that buys `x`, which may be traced. Where `code` says there is none, it is NaN."""
    xp = namespace(x, net, risk, code, levers.price, levers.ceiling)
    x = xp.reshape(x, levers.shape)
    edges, staged = len(net.source), isinstance(objective, StagedRisk)

    def shown(values: Floats) -> Floats:
        return xp.where(code < INFEASIBLE, values, xp.nan)[()]

    def by_stage(values: Floats) -> Floats:
        return shown(values if staged else values[0])

    money = levers.price * (xp.expm1(x) if levers.reciprocal else x)
    spend = by_stage(_times(levers.shown, money, xp))
    network, starts = planned_network(net, objective, levers, x)
    beta, delta = (by_stage(rates[starts]) for rates in network.rates())
    network = eqx.tree_at(
        lambda n: (n.beta, n.delta), network, (shown(network.beta), shown(network.delta))
    )
    groups = None
    if levers.groups is not None:
        ones = np.ones(len(levers.origin))
        where = levers.origin, np.arange(len(ones))
        groups = by_stage(
            _times(sp.csr_array((ones, where), (levers.groups, len(ones))), money, xp)
        )
    return Plan(
        beta=beta,
        delta=delta,
        edge_spend=spend[..., :edges],
        node_spend=spend[..., edges:],
        spent=shown(money.sum()),
        risk=shown(risk),
        gap=shown(gap),
        code=xp.asarray(code, np.int32)[()],
        network=network,
        least_risk=xp.asarray(least_risk, float)[()],
        group_spend=groups,
        solver=solver,
        message=message,
    )


def planned_network(
    net: Network, objective: Objective, levers: Levers, x: Floats
) -> tuple[Network, np.ndarray]:
    """`net` under the decision `x`, and the snapshot with which each stage starts."""
    xp = namespace(x, net, levers.ceiling)
    snapshot, stage, starts, timing = _schedule(net, objective, levers)
    cut = _times(levers.moves, levers.kernel @ xp.reshape(x, levers.shape), xp)[stage]
    edges = len(net.source)
    before = [rates[snapshot] for rates in net.rates()]
    beta = before[0] * xp.exp(-cut[:, :edges])
    delta = before[1] - (levers.ceiling - before[1]) * xp.expm1(-cut[:, edges:])
    if xp is np:  # Rounding must not carry a rate past its bound.
        least, most = levers.bound[:edges], levers.bound[edges:]
        beta = np.where(
            (beta < least) & (beta > least * (1 - 1e-12)) & (before[0] >= least), least, beta
        )
        delta = np.where(
            (delta > most) & (delta < most + 1e-12 * levers.ceiling) & (before[1] <= most),
            most,
            delta,
        )
    if len(snapshot) == 1:
        beta, delta = beta[0], delta[0]
    return net.replace(beta=beta, delta=delta, **timing), starts


def _schedule(
    net: Network, objective: Objective, levers: Levers
) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
    """For each snapshot of the planned network: the snapshot of `net`, and the kernel's row.

    Snapshots go on until the network is in its cycle and spending has settled. What fades is from
    then on taken at the least that stays in force, as the risk takes it.
    """
    if not isinstance(objective, StagedRisk):
        return np.zeros(1, int), np.zeros(1, int), np.zeros(1, int), {}
    length, per_stage = steps_per_snapshot(net, objective), objective.steps_per_stage
    steps = int(np.gcd(length, per_stage))
    settles = (objective.stages - levers.settled) * per_stage
    lead = max(settles, (net.snapshots - net.cycle) * length) // steps
    cycle = net.cycle * length // steps if net.cycle > 1 else 1
    begins = np.arange(lead + cycle) * steps
    timing = {"interval": steps * objective.step, "periodic": cycle if cycle > 1 else False}
    return (
        net.snapshot_index(begins // length),
        np.minimum(begins // per_stage, objective.stages),
        np.arange(objective.stages) * per_stage // steps,
        timing,
    )


def _times(matrix: sp.csr_array, rows: Floats, xp: Any) -> Floats:
    """``rows @ matrix.T``."""
    if xp is np:
        return np.ascontiguousarray((matrix @ rows.T).T)
    entries = matrix.tocoo()
    products = rows[:, entries.col] * entries.data
    return jax.ops.segment_sum(products.T, entries.row, matrix.shape[0]).T
