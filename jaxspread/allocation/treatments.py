"""Fuel treatments as planners buy them: whole cells or stands, as breaks or as another fuel."""

import dataclasses
import functools
import math

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from jaxspread._checks import as_floats, scalar
from jaxspread.allocation.plan import Plan
from jaxspread.allocation.resources.groups import Groups
from jaxspread.allocation.resources.resources import Resources
from jaxspread.network.fire.behaviour import NO_FUEL
from jaxspread.network.fire.cell_graph import CellGraph
from jaxspread.network.fire.layers import Floats, Mask, cells, layer, remark
from jaxspread.network.landscape import Landscape, under

_DIGITS = 9  # Prices are rounded, so that 25 cells of 0.04 ha fit a budget of 1 ha.


class Treatments:
    """The sites of a landscape that can be treated, each of them whole or not at all.

    Only cells with fuel are treated and paid for.

    Args:
        land: a landscape with a fire model other than the cellular one.
        stands: a grid of stand numbers, with NaN or 0 outside any stand. By default each cell is
            a site.
        price: of treating a hectare, as a number or a grid. With 1, a budget is in hectares.
        untreatable: a grid that is true where nothing may be treated. A stand keeps its other
            cells.
        fuel: what treated cells become, such as ``"D-1"`` or ``"TL1"``; by default a firebreak.
            A cell that this would not slow is left as it is.
        efficacy: the share by which a firebreak cuts the rate of each crossing that touches it.

    Attributes:
        site: the site of each node, or -1.
        stands: the number of each site's stand; None if the sites are cells.
        price: of treating each node.

    >>> import warnings, jaxspread as js
    >>> warnings.simplefilter("ignore")  # notes on the defaults that are taken
    >>> land = js.build_landscape([[2, 2, 2], [2, 2, 102]], cell_size=100, fire_model="fbp")
    >>> Treatments(land, stands=[[7, 7, 9], [7, 9, 9]], price=500).resources.groups.price.tolist()
    [1500.0, 1000.0]
    """

    def __init__(
        self,
        land: Landscape,
        *,
        stands: ArrayLike | None = None,
        price: ArrayLike = 1.0,
        untreatable: ArrayLike | None = None,
        fuel: str | float | None = None,
        efficacy: float = 1.0,
    ) -> None:
        graph = land.network.graph
        if land.hectares is None or not isinstance(graph, CellGraph):
            raise ValueError("Treatments need real rates of spread. Set fire_model.")
        self.land, self.efficacy = land, float(scalar("efficacy", efficacy, 0, 1, open_low=True))
        allowed = land.burnable
        if untreatable is not None:
            allowed = allowed & (_optional("untreatable", untreatable, land) == 0)
        self._fuel, slowdown = (NO_FUEL, None) if fuel is None else _change_of_fuel(land, fuel)
        if slowdown is not None:
            if efficacy != 1:
                raise ValueError("efficacy has no effect on a change of fuel. Leave it out.")
            if idle := np.count_nonzero(allowed & (slowdown <= 1)):
                remark(f"{fuel} would not slow fire in {cells(idle)}, which are left as they are.")
            allowed = allowed & (slowdown > 1)
        numbers = np.arange(1.0, graph.n + 1) if stands is None else _stands(stands, land)
        nodes = np.flatnonzero(allowed & (numbers > 0))
        if not len(nodes):
            raise ValueError("No cell with fuel may be treated. Check the stands and the masks.")
        names, site = np.unique(numbers[nodes], return_inverse=True)
        self.stands = None if stands is None else names.astype(np.int64)
        self.site = np.full(graph.n, -1)
        self.site[nodes] = site
        treatable = (self.site >= 0).reshape(land.shape)
        self.price = layer("price", price, treatable) * land.hectares
        if free := np.count_nonzero(self.price[nodes] == 0):
            raise ValueError(
                f"price is 0 in {cells(free)} that may be treated. Give each a price, or mark it "
                "as untreatable."
            )

        self._members = sp.csr_array((np.ones(len(nodes)), (nodes, site)), (graph.n, len(names)))
        self._graph, self._slowdown = graph, slowdown
        if slowdown is not None:
            self.efficacy = 1 - 1 / math.e  # so that a rate falls by exp(-strength)

    @functools.cached_property
    def resources(self) -> Resources:
        """The sites and their prices, for `allocate` and `compare`."""
        members, shares = self._members, self._graph.shares()
        if self._slowdown is None:
            strengths = (shares @ members).sign()
        else:
            # An edge is slowed by the time that it spends in the site, as if no other were treated.
            strengths = (shares @ (sp.diags_array(self._slowdown - 1) @ members)).log1p()
        labels = np.flatnonzero(self.site >= 0) if self.stands is None else self.stands
        prices = (self.price @ members).round(_DIGITS)
        groups = Groups(self.land.network, strengths, None, prices, labels.tolist())
        groups.closes, groups.adjacent = members, _adjacent(self.site.reshape(self.land.shape))
        return Resources(groups=groups, model="whole", efficacy=self.efficacy)

    def treated(self, plan: Plan) -> Mask:
        """The cells that a plan treats.

        Args:
            plan: one that `allocate` made with these `resources`.

        Returns:
            True or False for each node.
        """
        spend = None if plan.group_spend is None else np.atleast_2d(plan.group_spend)
        if spend is None or spend.shape[1] != self._members.shape[1]:
            raise ValueError("The plan was made for other sites. Allocate with these resources.")
        return np.append((spend > 0).any(0), False)[self.site]

    def apply(self, plan: Plan | ArrayLike) -> Landscape:
        """The landscape after a plan, in every weather scenario.

        A change of fuel is worked out again by the fire model, where the search only scaled each
        cell by its mean head rate.

        Args:
            plan: one that `allocate` made with these `resources`; or a grid that is true in the
                cells to treat.

        Returns:
            A landscape on the same edges, for `burn`. A full break has no fuel and no cost.
        """
        land = self.land
        if isinstance(plan, Plan):
            treated = self.treated(plan)
        else:
            treated = (_optional("plan", plan, land) > 0) & (self.site >= 0)
        if self._fuel != NO_FUEL and land.season is not None:
            return under(land.season.with_fuel(treated, self._fuel), land)
        touched = (self._graph.shares()[:, treated] @ self._members[treated]).sign().sum(axis=1)
        kept, left = (1 - self.efficacy) ** touched, 1 - self.efficacy * treated
        return dataclasses.replace(
            land,
            network=land.network.replace(beta=land.network.beta * kept),
            scenarios=None if land.scenarios is None else land.scenarios * np.float32(kept),
            fuel=land.fuel * left.reshape(land.shape),
            cost=None if land.cost is None else land.cost * (left > 0),
            season=None,
        )

    def __repr__(self) -> str:
        kind = "cells" if self.stands is None else "stands"
        return f"Treatments({self.site.max() + 1:,} {kind})"


def _optional(name: str, values: ArrayLike, land: Landscape) -> Floats:
    """A grid in which no data means 0."""
    return layer(name, np.nan_to_num(as_floats(name, values)), land.burnable.reshape(land.shape))


def _stands(stands: ArrayLike, land: Landscape) -> Floats:
    numbers = _optional("stands", stands, land)
    if (odd := np.flatnonzero(numbers % 1)).size:
        raise ValueError(f"stands holds {numbers[odd[0]]:g}. Give each stand a whole number.")
    if outside := np.count_nonzero(land.burnable & (numbers == 0)):
        remark(f"{cells(outside)} with fuel lie in no stand (0 or no data), and are not treated.")
    return numbers


def _change_of_fuel(land: Landscape, fuel: str | float) -> tuple[float, Floats | None]:
    """The new fuel, and how many times slower it makes each cell; None if it does not burn."""
    if land.season is None:
        raise ValueError("A saved landscape has no fuel types to change. Read it from its grids.")
    code = land.season.behaviour.fuel(fuel)
    after = land.season.with_fuel(land.burnable, code).mean_head()
    if not after.any():
        return NO_FUEL, None
    before = np.nan_to_num(land.fuel.ravel())
    return code, np.divide(before, after, out=np.ones_like(after), where=after > 0).clip(min=1)


def _adjacent(site: np.ndarray) -> sp.csr_array:
    """Which sites share a side. Fire passes between cells that share only a corner."""
    one = np.r_[site[:, :-1].ravel(), site[:-1].ravel()]
    other = np.r_[site[:, 1:].ravel(), site[1:].ravel()]
    meet = (one >= 0) & (other >= 0) & (one != other)
    pairs = sp.csr_array((np.ones(meet.sum()), (one[meet], other[meet])), (site.max() + 1,) * 2)
    return (pairs + pairs.T).sign()
