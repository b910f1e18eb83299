"""What a decision does: from purchases at sites to rates and money."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from jaxspread._checks import Floats, namespace
from jaxspread.allocation.resources.cost_models import CostModel
from jaxspread.solvers.linalg.incidence import Incidence, mix

# A rate that has passed its bound by less than this share has done so by rounding.
_OVERSHOOT = 1e-12
STATIC = {"static": True}


@dataclass(frozen=True, eq=False)
class Sites:
    """A decision ``x`` has shape ``(stages, sites)``: a log reduction, or a share, at each site.

    "Rates" are the edges followed by the nodes. There is a site for each group or, without groups,
    for each edge if spread can be cut and each node if recovery can be raised. So shapes do not
    depend on values, and any number may be traced. `compact` drops the sites that have no room.

    Attributes:
        incidence: ``(rates, sites)`` strengths; None where each site is one rate.
        room: ``(rates,)`` how far each rate can be reduced; 0 where it is left alone.
        bound: ``(rates,)`` the least transmission rates, then the greatest recovery rates.
        limit: ``(sites,)`` the most that can be in force at a site, were it the only one.
        price: ``(stages, sites)`` the factor on `cost_model`'s cost.
        kernel: ``(stages + 1, stages)``; how much of each stage's purchase is in force at each
            stage. The last row is the least that is in force at any later time.
        ceiling: ``(n,)`` the recovery rate that endless spending would reach.
        origin: after `compact`, each site's index among the `count` that there were before.
        cuts, heals: whether spread can be cut, and whether recovery can be raised.
        tied: whether the sites are groups. If `at_node`, group ``j`` stands for node ``j``.
        home: ``(n, sites)``, the nodes that each site stands for, and so shields from outside.
    """

    incidence: Incidence | None
    room: Floats
    bound: Floats
    limit: Floats
    price: Floats
    kernel: np.ndarray
    ceiling: Floats
    origin: np.ndarray | None
    cost_model: CostModel = field(metadata=STATIC)
    count: int = field(metadata=STATIC)
    cuts: bool = field(metadata=STATIC)
    heals: bool = field(metadata=STATIC)
    tied: bool = field(metadata=STATIC)
    at_node: bool = field(metadata=STATIC)
    home: Incidence | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.price.shape

    @property
    def edges(self) -> int:
        return len(self.room) - len(self.ceiling)

    @property
    def settled(self) -> bool:
        """Whether spending acts after the last stage as it does during it."""
        return np.array_equal(self.kernel[-1], self.kernel[-2])

    @property
    def tightest(self) -> np.ndarray:
        """The rows of the kernel that no other covers: the times at which bounds can bind."""
        rows = np.unique(self.kernel, axis=0)  # Sorted, so only a later row can cover one.
        kept: list[np.ndarray] = []
        for row in rows[::-1]:
            if not any((row <= other).all() for other in kept):
                kept.append(row)
        return np.array(kept[::-1])

    def spending(self, x: Floats) -> Floats:
        """What each entry of `x` costs, whether `x` is flat or by stage."""
        return (self.price * self.cost_model.cost(x.reshape(self.shape))).reshape(x.shape)

    def reductions(self, held: Floats) -> Floats:
        """The log reduction of each rate, from rows of the amounts in force at each site.

        Where each site is one rate, the kinds of rate that cannot be moved are left out.
        """
        cut = self.cost_model.cut(held)
        if self.incidence is None:
            first = 0 if self.cuts else self.edges
            room = self.room[first : first + cut.shape[-1]]
        else:
            cut, room = self.incidence.times(cut), self.room
        # A share is bought whatever the bounds, so they hold each rate and not the purchase.
        return np.minimum(cut, room) if self.cost_model.shares else cut

    def shelter(self, x: Floats) -> Floats:
        """Like `in_force`, the log reduction of each node's infection from outside."""
        if self.home is None:
            return np.zeros((len(self.kernel), len(self.ceiling)))
        return self.home.times(self.cost_model.cut(mix(self.kernel, x.reshape(self.shape))))

    def in_force(self, x: Floats) -> Floats:
        """`reductions` under the decision `x`: a row for each stage, and one for later."""
        return self.reductions(mix(self.kernel, x.reshape(self.shape)))

    def apply(self, rates: Iterable[Floats], cut: Floats) -> tuple[Floats, Floats]:
        """`beta` and `delta` after the `reductions` in `cut`, which may be complex."""
        beta, delta = rates
        xp = namespace(beta, delta, cut, self.ceiling)
        if self.cuts:
            beta = beta * xp.exp(-cut[..., : self.edges])
        if self.heals:
            # An uncertain rate may be past the ceiling already, and is then left alone.
            headroom = xp.where(delta > self.ceiling, 0.0, self.ceiling - delta)
            delta = delta - headroom * xp.expm1(-cut[..., -len(self.ceiling) :])
        return beta, delta

    def apply_within_bounds(self, rates: Iterable[Floats], cut: Floats) -> tuple[Floats, Floats]:
        """`apply` on the host, where rounding must not carry a rate past its bound."""
        (beta, delta), (least, most) = rates, self.by_kind(self.bound)
        slower, faster = self.apply((beta, delta), cut)
        under = (slower < least) & (slower > least * (1 - _OVERSHOOT)) & (beta >= least)
        over = (faster > most) & (faster < most + _OVERSHOOT * self.ceiling) & (delta <= most)
        return np.where(under, least, slower), np.where(over, most, faster)

    def by_kind(self, by_rate: Floats) -> tuple[Floats, Floats]:
        """The edges' part, and the nodes'."""
        return by_rate[..., : self.edges], by_rate[..., self.edges :]

    def ceilings(self, delta: np.ndarray) -> np.ndarray:
        """The ceiling of each node whose recovery can be raised, and `delta` for the others."""
        return np.where(self.room[self.edges :] > 0, np.maximum(self.ceiling, delta), delta)

    def listed(self, by_site: Floats) -> Floats:
        """Rows of values, with 0 for the sites that `compact` has dropped."""
        if self.origin is None:
            return by_site
        whole = np.zeros((*by_site.shape[:-1], self.count))
        whole[..., self.origin] = by_site
        return whole

    def shown(self, money: Floats) -> tuple[Floats, Floats, Floats | None]:
        """Rows of money by site, as money by edge, by node and, if sites are tied, by group."""
        xp, listed = namespace(money, self.incidence), self.listed(money)
        if self.home is not None and not self.at_node:
            size = self.home.transposed.times(np.ones((1, len(self.ceiling))))
            by_node = self.home.times(money / xp.where(size > 0, size, 1.0))
            by_rate = xp.pad(by_node, [(0, 0), (self.edges, 0)])
        elif self.incidence is not None and self.tied and not self.at_node:
            weight = self.incidence.transposed.times(np.ones((1, len(self.room))))
            by_rate = self.incidence.times(money / xp.where(weight > 0, weight, 1.0))
        else:
            first = self.edges * (self.at_node or not self.cuts)
            by_rate = xp.pad(listed, [(0, 0), (first, len(self.room) - first - self.count)])
        return *self.by_kind(by_rate), listed if self.tied else None

    def counted(self, edges: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """After `compact`, the transpose of `shown`: each site's weight, by where it shows."""
        by_rate = np.r_[edges, nodes]
        if self.home is not None and not self.at_node:
            links, by_rate = self.home.matrix, nodes
        elif self.tied and not self.at_node:
            links = self.moves
        else:
            return by_rate[self.edges * (self.at_node or not self.cuts) :][self.origin]
        size = links.sum(0)
        return by_rate @ links / np.where(size > 0, size, 1.0)

    def compact(self) -> Self:
        """The same on the host, with only the sites that have room and an explicit `incidence`."""
        origin, links = np.flatnonzero(self.limit), self.incidence
        if links is None:
            entries = self.edges * (not self.cuts) + origin, np.arange(len(origin))
            strength = np.ones(len(origin))
        else:
            kept = links.strength > 0
            entries = links.row[kept], np.searchsorted(origin, links.column[kept])
            strength = links.strength[kept]
        links = Incidence(*entries, strength, (len(self.room), len(origin)))
        limit, price = self.limit[origin], np.ascontiguousarray(self.price[:, origin])
        if (home := self.home) is not None:
            kept = self.limit[home.column] > 0
            entries = home.row[kept], np.searchsorted(origin, home.column[kept])
            home = Incidence(*entries, home.strength[kept], (home.shape[0], len(origin)))
        return replace(self, incidence=links, limit=limit, price=price, origin=origin, home=home)

    @property
    def moves(self) -> sp.csr_array:
        """After `compact`, the `incidence` as a sparse matrix."""
        assert self.incidence is not None
        return self.incidence.matrix

    @cached_property
    def shared(self) -> np.ndarray:
        """The rates that several sites move, so that `limit` alone does not protect them."""
        if self.incidence is None or self.cost_model.shares:
            return np.zeros(0, int)
        return np.flatnonzero(np.bincount(self.incidence.row) > 1)
