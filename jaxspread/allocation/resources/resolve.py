"""Resources resolved against a network: the sites, their prices and their limits."""

import numpy as np
import scipy.sparse as sp

from jaxspread._checks import Floats, is_traced, namespace, per_item
from jaxspread.allocation.resources.cost_models import CLOSING
from jaxspread.allocation.resources.groups import Groups
from jaxspread.allocation.resources.resources import Resources
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.network import Network
from jaxspread.risk.timeline import Clock
from jaxspread.solvers.linalg.incidence import Incidence

MOST_STAGES = 2000
# A rate that is within this factor of its bound is at it, but for rounding.
AT_BOUND = 1 + 1e-9


def decision_space(
    net: Network, resources: Resources, clock: Clock | None, group_price: Floats | None = None
) -> DecisionSpace:
    """All that `resources` can buy on `net`, with no budget yet. Traced values are not checked.

    Args:
        group_price: prices in place of those of the resources' groups.
    """
    stages, edges = 1 if clock is None else clock.stages, len(net.source)
    model, groups = resources.cost_model, resources.groups
    if stages > MOST_STAGES:
        raise ValueError(
            f"stages is {stages:,}; a plan can have {MOST_STAGES:,} at most. Spend less often, "
            "with a larger steps_per_stage."
        )
    if stages > 1 and model.cumulative:
        raise ValueError(
            f"The {resources.model} cost is for one stage: what a later stage adds to it is not "
            "convex. Use model='log', or a PosynomialCost, which prices each purchase on its own."
        )
    cuts, heals = resources.cuts, resources.delta_max is not None
    ceiling = per_item("delta_ceiling", resources.delta_ceiling, net.n, "node")
    least, most = np.zeros(edges), np.full(net.n, np.inf)
    rooms = [np.zeros(edges), np.zeros(net.n)]
    beta, delta = net.rates()
    if resources.beta_min is not None:
        least = per_item("beta_min", resources.beta_min, edges, "edge")
        rooms[0] = _room("edge", beta.max(0), least, resources.edges)
    elif cuts:
        rooms[0] = CLOSING * _allowed("edge", resources.edges, edges)
    if heals:
        most = per_item("delta_max", resources.delta_max, net.n, "node")
        _check_ceiling(most, ceiling)
        rooms[1] = _room("node", ceiling - delta.min(0), ceiling - most, resources.nodes)
        _check_recovery(net, rooms[1], ceiling, clock)
    room = _joined(rooms)

    if groups is None:
        incidence, limit = None, _joined([rooms[0]] * cuts + [rooms[1]] * heals)
        home, limit = None, 1.0 * (limit > 0) if model.shares else limit
        kinds = [("edge", resources.edge_price, edges)] * cuts
        kinds += [("node", resources.node_price, net.n)] * heals
        price = _joined([_prices(f"{k}_price", p, stages, size, k) for k, p, size in kinds])
    else:
        if groups.graph != net.graph:
            raise ValueError("groups was made for another network: build it from this one.")
        entries = sp.coo_array(sp.vstack([groups.edges * cuts, groups.nodes * heals]))
        entries.eliminate_zeros()
        row, column = (index.astype(np.int32) for index in entries.coords)
        strength = entries.data * (room[row] > 0)
        needed = model.shares or net.background is not None or groups.closes is not None
        home = _homes(groups) if needed and cuts else None
        if model.shares:
            allowed = _allowed("node", resources.nodes if groups.at_node else None, len(groups))
            strength = strength * allowed[column]
            limit = 1.0 * (np.bincount(column, strength, len(groups)) > 0)
            if home is not None:  # A node that no edge reaches can still start an outbreak.
                limit[home.column] = allowed[home.column]
        incidence = Incidence(row, column, strength, entries.shape)
        if not model.shares:
            limit = incidence.least(room[row] / entries.data)
            limit = namespace(limit).where(limit < np.inf, limit, 0.0)
        price = groups.price if group_price is None else group_price
        price = _prices("price", price, stages, len(groups), "group")
    return DecisionSpace(
        incidence,
        room,
        _joined([least, most]),
        limit,
        price / model.unit(limit)[0],
        _kernel(np.array(resources.effect), stages),
        ceiling,
        origin=None,
        cost_model=model,
        count=len(limit),
        cuts=cuts,
        heals=heals,
        tied=groups is not None,
        at_node=groups is not None and groups.at_node,
        home=home,
    )


def _homes(groups: Groups) -> Incidence | None:
    """The nodes that each group stands for, if it stands for any."""
    if groups.closes is None and not groups.at_node:
        return None
    entries = sp.coo_array(sp.eye_array(len(groups)) if groups.closes is None else groups.closes)
    entries.eliminate_zeros()
    row, column = (index.astype(np.int32) for index in entries.coords)
    return Incidence(row, column, np.ones(len(row)), entries.shape)


def _allowed(item: str, mask: Floats | None, size: int) -> np.ndarray:
    return np.ones(size, bool) if mask is None else per_item(f"{item}s", mask, size, item) > 0


def _joined(parts: list[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else namespace(parts).concatenate(parts, -1)


def _prices(name: str, price: Floats, stages: int, size: int, item: str) -> Floats:
    if price.shape != (stages, 1):
        price = per_item(name, price, size, item, "stages")
    if price.ndim == 2 and len(price) != stages:
        raise ValueError(
            f"{name} has {len(price)} rows, but needs one for each of {stages} stages."
        )
    return namespace(price).broadcast_to(price, (stages, size))


def _room(item: str, start: Floats, end: Floats, mask: Floats | None) -> Floats:
    """``log(start / end)`` where the mask allows it and it is more than rounding error."""
    movable = start > end * AT_BOUND
    if mask is not None:
        movable = movable & (per_item(f"{item}s", mask, len(start), item) > 0)
    xp = namespace(start, end, mask)
    return xp.log(xp.where(movable, start / end, 1.0))


def _check_ceiling(most: Floats, ceiling: Floats) -> None:
    if not is_traced(most, ceiling) and (most >= ceiling).any():
        j = np.argmax(most >= ceiling)
        raise ValueError(
            f"delta_max ({most[j]:g}) must be below delta_ceiling ({ceiling[j]:g}), the rate that "
            "infinite spending would reach. Raise delta_ceiling."
        )


def _check_recovery(net: Network, room: Floats, ceiling: Floats, clock: Clock | None) -> None:
    if is_traced(room):
        return
    fastest = net.rates()[1].max(0)
    if (above := (room > 0) & (fastest > ceiling)).any():
        j = int(np.argmax(above))
        raise ValueError(
            f"Node {net.graph.name(j)} recovers at {fastest[j]:g} in one snapshot, above "
            f"delta_ceiling ({ceiling[j]:g}). Raise delta_ceiling."
        )
    if clock is not None:
        remedy = f"or lower delta_ceiling to {1 / clock.step:.6g}"
        clock.check_step(float(np.max(ceiling * (room > 0))), "delta_ceiling", remedy)


def _kernel(effect: np.ndarray, stages: int) -> np.ndarray:
    age = np.arange(stages + 1)[:, None] - np.arange(stages)
    index = np.clip(age, 0, len(effect) - 1)
    kernel = np.where(age >= 0, effect[index], 0.0)
    kernel[-1] = np.minimum.accumulate(effect[::-1])[::-1][index[-1]]
    return kernel
