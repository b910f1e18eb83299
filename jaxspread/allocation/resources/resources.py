"""What money can buy."""

from dataclasses import replace

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from jaxspread._checks import Floats, checked, is_traced, scalar
from jaxspread._repr import call_repr
from jaxspread.allocation.resources.cost_models import CostModel, cost_model
from jaxspread.allocation.resources.groups import Groups
from jaxspread.network.labels import Labelled, labelled


class Resources(eqx.Module):
    """Which rates can be moved, how far, and at what price.

    Spending turns a rate into ``beta * exp(-u)`` and a recovery rate into
    ``delta_ceiling - (delta_ceiling - delta) * exp(-v)``. Bounds take a scalar or one value per
    edge or node; prices may also have a leading stage axis.

    Args:
        beta_min: the least that a rate can be cut to. None leaves edges alone, and an edge that
            is already at or below it is left alone. Whole sites and doses need none.
        delta_max: the most that recovery can be raised to. None leaves recovery alone.
        delta_ceiling: the rate, above `delta_max`, that recovery would reach at infinite cost.
        edge_price, node_price: the cost of one unit of ``u`` and of ``v``.
        edges, nodes: boolean masks of what may be touched. Where there is a group for each node,
            whole sites and doses go only to `nodes`.
        model: ``"log"`` costs ``price * u``, which gives sparse plans. ``"reciprocal"`` costs
            ``price * (1/new - 1/old) / (1/beta_min - 1/old)`` (Preciado et al.), for one stage.
            A `PosynomialCost` gives a curve of your own.
            ``"whole"`` buys a site at its price or not at all. ``"doses"`` buys any share of it at
            that share of its price. If the site is a node with a population, a dose is one
            person's share, and only whole doses are bought, for those not yet immune.
        groups: tied spending. The groups are then all that can be bought, at their own prices.
        effect: the share of a purchase still in force 0, 1, 2, ... stages later; the last entry
            persists. ``[1, 1, 0]`` ends after two stages. By default all of it persists.
        efficacy: for whole sites and doses, the share of its rates that a whole purchase removes.
            With 1, a node that is bought starts no outbreak either, unless it is a known source.

    >>> Resources(beta_min=1e-4, edge_price=2.0)
    Resources(beta_min=0.0001, edge_price=2)
    """

    beta_min: Floats | None
    delta_max: Floats | None
    delta_ceiling: Floats
    edge_price: Floats
    node_price: Floats
    edges: Floats | None
    nodes: Floats | None
    model: str | CostModel = eqx.field(static=True)
    groups: Groups | None = eqx.field(static=True)
    effect: tuple[float, ...] = eqx.field(static=True)
    efficacy: float = eqx.field(static=True)

    def __init__(
        self,
        beta_min: ArrayLike | None = None,
        delta_max: ArrayLike | None = None,
        delta_ceiling: ArrayLike = 1.0,
        edge_price: ArrayLike = 1.0,
        node_price: ArrayLike = 1.0,
        edges: ArrayLike | None = None,
        nodes: ArrayLike | None = None,
        model: str | CostModel = "log",
        *,
        groups: Groups | None = None,
        effect: ArrayLike | None = None,
        efficacy: float = 1.0,
    ) -> None:
        self.beta_min = (
            None if beta_min is None else labelled("beta_min", beta_min, "edge", open_low=True)
        )
        self.delta_max = None if delta_max is None else labelled("delta_max", delta_max, "node")
        self.delta_ceiling = labelled("delta_ceiling", delta_ceiling, "node", open_low=True)
        self.edge_price = labelled("edge_price", edge_price, "edge")
        self.node_price = labelled("node_price", node_price, "node")
        self.edges = _mask("edges", edges)
        self.nodes = _mask("nodes", nodes)
        if is_traced(efficacy):
            raise ValueError("efficacy cannot be traced: give it as a number.")
        self.efficacy = float(scalar("efficacy", efficacy, 0, 1, open_low=True))
        cost_model(model, self.efficacy)
        self.model = model
        self.groups = groups
        shares = np.atleast_1d(checked("effect", 1.0 if effect is None else effect, 0, 1))
        if shares.ndim != 1 or not shares.any():
            raise ValueError("effect must be a flat list with at least one share above 0.")
        self.effect = tuple(shares.tolist())

    def __repr__(self) -> str:
        return call_repr(self)

    @property
    def cost_model(self) -> CostModel:
        """What `model` and `efficacy` stand for."""
        return cost_model(self.model, self.efficacy)

    @property
    def cuts(self) -> bool:
        """Whether spread can be cut."""
        only_recovery = self.delta_max is not None and self.groups is None
        return self.beta_min is not None or (self.cost_model.shares and not only_recovery)

    def __check_init__(self) -> None:
        if not self.cuts and self.delta_max is None:
            raise ValueError(
                "Nothing can be bought: give beta_min to cut spread, delta_max to speed up "
                "recovery, or both; or buy sites with model='whole'."
            )
        if self.groups is not None and not isinstance(self.groups, Groups):
            raise TypeError("groups must be a Groups, such as Groups.routes(net).")
        by_node = self.cost_model.shares and self.groups is not None and self.groups.at_node
        used = {"edge": self.cuts, "node": self.delta_max is not None or by_node}
        for kind, bound in (("edge", "beta_min"), ("node", "delta_max")):
            price = getattr(self, f"{kind}_price")
            price = price.values if isinstance(price, Labelled) else price
            priced = not is_traced(price) and (price != 1).any()
            if not used[kind] and (priced or getattr(self, f"{kind}s") is not None):
                option = f"{kind}_price" if priced else f"{kind}s"
                raise ValueError(f"{option} has no effect without {bound}: give it, or drop both.")
            if priced and self.groups is not None:
                raise ValueError(f"{kind}_price has no effect with groups: price the Groups.")


def _mask(name: str, value: ArrayLike | None) -> Floats | None:
    if value is None or is_traced(value):
        return value
    mask = labelled(name, value, name[:-1], missing=0, check=False)
    if isinstance(mask, Labelled):
        return replace(mask, values=_mask(name, mask.values))
    if mask.ndim != 1 or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"{name} must be a boolean mask, with True or False for every entry.")
    return mask.astype(bool)
