"""For each kind of set: a system from some of its members, and the worst member for a decision."""

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from jaxspread.allocation.convex.perron_system import PerronSystem
from jaxspread.allocation.convex.posynomials import CONSTANT, PosynomialSystem
from jaxspread.allocation.convex.program import Candidate
from jaxspread.allocation.convex.terms import build_system
from jaxspread.allocation.errors import AllocationError
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.allocation.robust.rows import RowProgrammes
from jaxspread.allocation.robust.systems import (
    incoming_system,
    mean_of,
    worst_of,
)
from jaxspread.network import Network
from jaxspread.risk.recurrence import Recurrence

# A row that is violated by less than this share is within the linear programmes' tolerance.
_VIOLATION = 1e-9
# No rate falls below this share of its upper limit, so that all members have the same components.
FLOOR = 1e-10
_MOST_PASSES = 200
# A vertex with less than this share of its node's multiplier is forgotten.
_IDLE = 1e-3


class Adversary(Protocol):
    @property
    def system(self) -> PosynomialSystem:
        """Its value is at most the true one, and equal to it at the last decision answered."""

    def answer(self, x: np.ndarray, settled: Candidate | None = None) -> tuple[float, Network]:
        """The true value at `x` and the worst network, which `system` then takes in.

        Members that bear on neither that nor `settled`, a solution of `system`, may be forgotten.
        """


class Networks:
    """A list of networks. For their worst, `system` holds only those that have been the worst."""

    def __init__(
        self,
        members: list[Network],
        recurrence: Recurrence,
        space: DecisionSpace,
        shift: float,
        mean: bool,
        weights: np.ndarray | None = None,
    ) -> None:
        self.members, self.mean, self.weights = members, mean, weights
        self.parts = [build_system(member, recurrence, space, shift) for member in members]
        self.system = mean_of(self.parts, weights) if mean else self.parts[0]
        self._held: set[int] = set()

    def answer(self, x: np.ndarray, settled: Candidate | None = None) -> tuple[float, Network]:
        values = np.array([part.value(x)[0] for part in self.parts])
        order = np.argsort(-values, kind="stable")
        if self.mean:
            return float(np.average(values, weights=self.weights)), self.members[order[0]]
        known = max((values[k] for k in self._held), default=-np.inf)
        if worse := {k for k in order[: 1 + len(self._held) // 2].tolist() if values[k] > known}:
            self._held |= worse
            self.system = worst_of([self.parts[k] for k in sorted(self._held)])
        return float(values[order[0]]), self.members[order[0]]


class Vertices:
    """A coherent set, by the vertices of each node's polytope that have been its worst.

    `net` has each rate at its upper limit.
    """

    def __init__(
        self,
        net: Network,
        recurrence: Recurrence,
        space: DecisionSpace,
        shift: float,
        programmes: RowProgrammes,
    ) -> None:
        self.net, self.recurrence, self.shift = net, recurrence, shift
        self.space, self.floor = space, FLOOR * net.beta
        self.programmes = programmes
        self._known: tuple[np.ndarray, float, Network] | None = None

    @cached_property
    def system(self) -> PosynomialSystem:
        self.adopt(np.zeros(0, int), np.zeros(0))
        return self.system

    def adopt(self, edges: np.ndarray, pick: np.ndarray) -> None:
        """Hold only one member, whose `edges` are a share `pick` of the way up their priors."""
        net, programmes, nodes = self.net, self.programmes, np.arange(self.net.n)
        beta = np.array(net.beta)
        if not np.isin(programmes.node, net.target[edges]).all():
            # Nodes that are infected more are mostly those with more coming in.
            beta = self._worst(np.bincount(net.target, net.beta, net.n)[net.source])
        beta[edges] = programmes.low[edges] + programmes.width[edges] * pick
        self._hold(nodes, self._rows(nodes, np.maximum(beta, self.floor)))

    def remember(self, x: np.ndarray, value: float) -> None:
        """Take `value`, proven elsewhere, and the adopted member as the answer to `x`."""
        self._known = x, value, self.net.replace(beta=self.rows.sum(0))

    def _worst(self, weight: np.ndarray) -> np.ndarray:
        return np.maximum(self.programmes.maximise(weight)[0], self.floor)

    def _rows(self, nodes: np.ndarray, beta: np.ndarray) -> sp.csr_array:
        where = self.net.target, np.arange(len(beta))
        return sp.csr_array((beta, where), (self.net.n, len(beta)))[nodes]

    def _hold(self, node: np.ndarray, rows: sp.csr_array) -> None:
        self.node, self.rows = node, rows
        self._entry_row = np.repeat(np.arange(len(node)), np.diff(rows.indptr))
        entries = self._entry_row, rows.indices, rows.data
        self.system = incoming_system(
            self.net, self.recurrence, self.space, self.shift, node, *entries
        )

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        """For each held row, the sum of `values` over its edges' terms."""
        spreading = self.system.origin < self.rows.nnz
        row = self._entry_row[self.system.origin[spreading]]
        return np.bincount(row, values[spreading], len(self.node))

    def _first(self, score: np.ndarray) -> np.ndarray:
        """For each node, its held row of highest `score`."""
        order = np.lexsort((-score, self.node))
        return order[np.diff(self.node[order], prepend=-1) != 0]

    def answer(self, x: np.ndarray, settled: Candidate | None = None) -> tuple[float, Network]:
        if self._known is not None and self._known[0] is x:
            return self._known[1:]
        multipliers = np.ones(len(self.system.row)) if settled is None else settled.multipliers
        wanted = np.ones(len(self.node), bool)
        if settled is not None and multipliers is not None:
            multipliers = self._by_row(multipliers)
            wanted = multipliers > _IDLE * np.bincount(self.node, multipliers)[self.node]
        for _ in range(_MOST_PASSES):
            value, y = self.system.value(x)
            if not 0 < value < np.inf:
                return value, self._unstable(x)
            weight, slack = self._weights(x, y)
            beta, held = self._worst(weight), self.rows @ weight
            best = self._first(held)
            gain = np.bincount(self.net.target, weight * beta, self.net.n) - held[best]
            nodes = np.flatnonzero(gain > slack + _VIOLATION)
            if not nodes.size:
                break
            rows = sp.vstack([self.rows, self._rows(nodes, beta)], format="csr")
            self._hold(np.r_[self.node, nodes], rows)
        else:
            raise AllocationError("The worst case of the coherent set did not settle.")
        worst = self.net.replace(beta=self.rows[best].sum(0))
        keep = np.union1d(best, np.flatnonzero(wanted))
        if len(keep) < len(self.node):
            self._hold(self.node[keep], self.rows[keep])
        self._known = x, value, worst
        return value, worst

    def _weights(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a unit of each rate adds to its target's row, and how far rows are below 1."""
        system, rows = self.system, self.rows
        level = y[0] if self.recurrence.growth else 0.0
        read = np.where(system.column == CONSTANT, 0.0, y[system.column])
        share = np.exp(system.log_weight - system.effect @ x + read - y[system.state] - level)
        spreading, weight = system.origin < rows.nnz, np.zeros(rows.shape[1])
        entry = system.origin[spreading]
        weight[rows.indices[entry]] = share[spreading] / rows.data[entry]
        fullest = np.zeros(1 + self.net.n)
        np.maximum.at(fullest, system.state_origin[system.owner], system.row_sums(share))
        return weight, np.maximum(1 - fullest[1:], 0.0)

    def _unstable(self, x: np.ndarray) -> Network:
        """The held member that grows fastest: the one to show where risk is infinite or 0."""
        system = self.system
        inner = (system.column != CONSTANT) & (system.state > 0)
        parts = system.owner, system.row, system.column * inner, system.weight * inner
        growth = PerronSystem.build(*parts, system.effect)
        y, share = growth.value(x)[1], np.zeros(len(system.row))
        exponent = growth.log_weight - growth.effect @ x + y[growth.column] - y[growth.state]
        share[growth.origin] = np.exp(exponent)
        return self.net.replace(beta=self.rows[self._first(self._by_row(share))].sum(0))
