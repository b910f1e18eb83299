"""The gradient of an objective under a decision, on the whole network and on the host.

A `System` drops zero weights and the states that they cut off. Yet a zero rate or cost has a
derivative, so here nothing is dropped.

Every formula is analytic, and takes complex numbers whose imaginary parts are tiny. The imaginary
part of a result is then its derivative along that of the arguments (the complex-step method).
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxspread.allocation.levers import Levers
from jaxspread.network import Network
from jaxspread.risk.objectives import GrowthRate, Objective, Risk, StagedRisk, node_values
from jaxspread.risk.timeline import Timeline, step_rates, unroll
from jaxspread.solvers.resolvent import Resolvent

Gradient = dict[str, np.ndarray]


def sum_by(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Add up the rows of `values`, real or complex, by `index`."""
    count = len(index)
    return sp.csc_array((np.ones(count), index, np.arange(count + 1)), (size, count)) @ values


def ties(values: np.ndarray) -> np.ndarray:
    """The derivative of the maximum over the first axis, shared evenly among entries that tie."""
    top = values.max(0)
    tied = values >= top - 1e-12 * np.abs(top)
    return tied / tied.sum(0)


class Impacts:
    """The equations of `objective` near the decision `x`, with their factors.

    For each step and node, ``keep p[here] = cost + carry p[then] + gain ((B - delta) p[then])``.
    For a growth rate, `keep` is that rate and one node of each leading component is held at 1.

    Args:
        growth: for `GrowthRate`, its value and each node's share in it.
    """

    def __init__(
        self,
        net: Network,
        objective: Objective,
        levers: Levers,
        x: np.ndarray,
        growth: tuple[float, np.ndarray] | None = None,
    ) -> None:
        self.net, self.objective, self.levers, self.x = net, objective, levers, x
        self.timeline = Timeline(np.zeros(1, int), np.zeros(1, int), 0, np.zeros(0, int))
        self.gain, self.carry = 1.0, 0.0
        if isinstance(objective, StagedRisk):
            self.timeline = unroll(net, objective, levers.settled)
            self.keep, self.carry = 1.0, float(objective.discount)
            self.gain = self.carry * objective.step
        else:
            self.keep = float(objective.discount_rate if isinstance(objective, Risk) else growth[0])  # type: ignore[index]
        steps, loop = len(self.timeline.stage), self.timeline.loop
        self.blocks = steps + (loop is None)
        self.following = np.r_[1:steps, steps if loop is None else loop]
        self.tables = step_rates(net, self.timeline)
        self.linked = np.ones(len(net.source), bool)
        self.pinned = np.zeros(self.blocks * net.n)
        self.free = self.pinned == 0
        if growth is not None:
            self._pin(growth[1])
        self._factor()

    def _pin(self, share: np.ndarray) -> None:
        net, present = self.net, self.tables[0][0] > 0
        ends = net.source[present], net.target[present]
        links = sp.csr_array((np.ones(present.sum()), ends), (net.n, net.n))
        count, self.component = connected_components(links, connection="strong")
        self.leading = np.bincount(self.component, share, count) > 1e-6 * share.sum()
        order = np.lexsort((-share, self.component))
        anchors = order[np.diff(self.component[order], prepend=-1) != 0][self.leading]
        self.pinned[anchors], self.free[anchors] = 1.0, False
        if len(anchors) > 1:  # Between components that tie, the growth rate has no derivative.
            self.linked = self.component[net.source] == self.component[net.target]

    def _rates(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By step: the share of each rate that is left, and the rates that are in force."""
        edges, ceiling = len(self.net.source), self.levers.ceiling
        left = np.exp(-self.levers.reductions(x.reshape(self.levers.shape)))[self.timeline.stage]
        beta, delta = (table[self.timeline.snapshot] for table in self.tables)
        raised = delta + (ceiling - delta) * (1 - left[:, edges:])
        return left, beta * left[:, :edges] * self.linked, raised

    def _matrix(self, x: np.ndarray) -> sp.csr_array:
        """The left side of the equations."""
        net, size = self.net, len(self.free)
        _, beta, delta = self._rates(x)
        here, then = (net.n * k[:, None] for k in (np.arange(len(beta)), self.following))
        nodes, states = np.arange(net.n), np.arange(size)
        parts = (
            (-self.gain * beta, here + net.source, then + net.target),
            (self.gain * delta - self.carry, here + nodes, then + nodes),
            (np.full(size, self.keep), states, states),
        )
        data, rows, columns = (np.concatenate([p[k].ravel() for p in parts]) for k in range(3))
        return sp.csr_array((data, (rows, columns)), (size, size))

    def _factor(self) -> None:
        """Factor the free states. Those of infinite impact bear on no plan, and are left out."""
        whole = self._matrix(self.x).tocoo()
        self.diagonal = whole.diagonal()
        self.free &= self.diagonal > 0
        self.diagonal[~self.free] = 1.0
        rows, columns = whole.row, whole.col
        weight = -whole.data / self.diagonal[rows] * (rows != columns)

        def links(keep: np.ndarray) -> sp.csr_array:
            keep = keep & (weight > 0) & self.free[rows] & self.free[columns]
            return sp.csr_array((weight[keep], (rows[keep], columns[keep])), whole.shape)

        self.resolvent = Resolvent(links(weight > 0))
        if not self.resolvent.stable:
            component = connected_components(links(weight > 0), connection="strong")[1]
            apart = Resolvent(links(component[rows] == component[columns]) * (1 + 1e-9))
            unstable = apart.solve(np.ones(len(component))) < 0.5
            self.free &= ~np.isin(component, component[unstable])
            self.resolvent = Resolvent(links(weight > 0))

    def _solve(self, matrix: sp.csr_array, right: np.ndarray, transpose: bool) -> np.ndarray:
        """Solve for the real part, then for what the imaginary parts leave over."""
        matrix = matrix.T if transpose else matrix
        result = self.pinned.astype(complex)
        for part, unit in ((np.real, 1), (np.imag, 1j)):
            left = part(right - matrix @ result) * self.free
            if left.any() and transpose:
                result += unit * self.resolvent.solve(left, True) / self.diagonal
            elif left.any():
                result += unit * self.resolvent.solve(left / self.diagonal)
        return result

    @cached_property
    def _cost(self) -> np.ndarray:
        return np.tile(node_values(self.net, self.objective)[0], self.blocks)  # type: ignore[arg-type]

    def _vectors(
        self, matrix: sp.csr_array, share: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        """Both eigenvectors of each leading component, with product `share`, and the rate."""

        def scaled(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
            p, q = (self._solve(matrix, 0 * self.pinned, flag) for flag in (False, True))
            if self.leading.sum() == 1:
                return p, q * share.sum() / (q @ p)
            weights, sizes = (sum_by(self.component, v, len(self.leading)) for v in (share, p * q))
            return p, q * (self.leading * weights / np.where(self.leading, sizes, 1))[
                self.component
            ]

        p, q = (vector.real for vector in scaled(matrix))
        change = -1j * (q @ (matrix.imag @ p)) / (q @ p) if q.any() else 0j
        return *scaled(matrix + change * sp.eye_array(len(p))), self.keep + change

    def values(self, x: np.ndarray, share: np.ndarray) -> np.ndarray:
        """For each node, its row of a maximum; or for all alike, the total or the growth rate."""
        if isinstance(self.objective, GrowthRate):
            return np.full(self.net.n, self._vectors(self._matrix(x), share)[2])
        p = self._solve(self._matrix(x), self._cost, False)[: self.net.n]
        rows = node_values(self.net, self.objective)[1] * p
        return rows if self.objective.aggregate == "max" else np.full(len(p), rows.sum())

    def gradient(self, x: np.ndarray, weights: np.ndarray) -> tuple[Gradient, np.ndarray]:
        """The gradient of the weighted `values`: in the arguments by name, and in `x`.

        A total takes the same weight at every node.
        """
        net, objective, matrix, found = self.net, self.objective, self._matrix(x), {}
        if isinstance(objective, GrowthRate):
            p, q = (vector[None] for vector in self._vectors(matrix, weights)[:2])
        else:
            cost, outbreak = node_values(net, objective)
            seeds = np.r_[weights * outbreak, np.zeros(len(self.free) - net.n)]
            p = self._solve(matrix, self._cost, False).reshape(-1, net.n)
            q = self._solve(matrix, seeds, True).reshape(-1, net.n)
            found = {"cost": q.sum(0), "outbreak": weights * p[0]}
            if isinstance(objective, Risk):
                found["discount_rate"] = -(q * p).sum()
            else:
                found["discount"] = (q * (p - cost)).sum() / self.carry
        left, beta, delta = self._rates(x)
        q, p, edges = self.gain * q[: len(beta)], p[self.following], len(net.source)
        of_beta, of_delta = q[:, net.source] * p[:, net.target] * self.linked, -q * p
        found["beta"] = self._by_snapshot(of_beta * left[:, :edges], self.tables[0])
        found["delta"] = self._by_snapshot(of_delta * left[:, edges:], -self.tables[1])
        found["delta_ceiling"] = (of_delta * (1 - left[:, edges:])).sum(0)
        of_cut = np.hstack([-of_beta * beta, of_delta * (self.levers.ceiling - delta)])
        slope = self.levers.kernel[self.timeline.stage].T @ of_cut @ self.levers.moves
        return found, slope.ravel()

    def _by_snapshot(self, by_step: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Gather over steps. A tail's worst rates hand theirs to the snapshots they come from."""
        rows, later = sum_by(self.timeline.snapshot, by_step, len(table)), self.timeline.envelope
        if later.size:
            rows[later] += rows[-1] * ties(table[later])
        return rows[: self.net.snapshots]
