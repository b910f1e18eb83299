"""The gradient of an objective under a decision, on the whole network and on the host.

A `PosynomialSystem` drops zero weights and the states that they cut off. Yet a zero rate or cost
has a derivative, so here nothing is dropped.

Every formula is analytic, and takes complex numbers whose imaginary parts are tiny. The imaginary
part of a result is then its derivative along that of the arguments (the complex-step method).
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.network import Network
from jaxspread.risk.recurrence import Recurrence
from jaxspread.risk.timeline import step_rates
from jaxspread.solvers.linalg.resolvent import Resolvent

Gradient = dict[str, np.ndarray]

# Values within this share of their largest tie with it.
_TIE = 1e-12
# A strong component with more than this share of the multipliers attains the growth rate.
_LEADING = 1e-6
# A component within this factor of growing for ever is taken to do so.
_CRITICAL = 1 + 1e-9


def sum_by(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Add up the rows of `values`, real or complex, by `index`."""
    count = len(index)
    return sp.csc_array((np.ones(count), index, np.arange(count + 1)), (size, count)) @ values


def ties(values: np.ndarray) -> np.ndarray:
    """The derivative of the maximum over the first axis, shared evenly among entries that tie."""
    top = values.max(0)
    tied = values >= top - _TIE * np.abs(top)
    return tied / tied.sum(0)


class Impacts:
    """The equations of `recurrence` near the decision `x`, with their factors.

    A growth rate is taken as the discount rate, with one node of each leading component held at 1.

    Args:
        growth: for a growth rate, its value and each node's share in it.
    """

    def __init__(
        self,
        net: Network,
        recurrence: Recurrence,
        space: DecisionSpace,
        x: np.ndarray,
        growth: tuple[float, np.ndarray] | None = None,
    ) -> None:
        self.net, self.space, self.x, self.aggregate = net, space, x, recurrence.aggregate
        if growth is not None:
            recurrence = replace(recurrence, aggregate="total", discount=growth[0])
        self.recurrence, self.timeline = recurrence, recurrence.timeline(net, space.settled)
        self.blocks = len(self.timeline.stage) + (self.timeline.loop is None)
        self.tables = step_rates(net, self.timeline)
        cost, self.outbreak = recurrence.node_values(net)
        self.cost = np.tile(cost, self.blocks)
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
        self.leading = np.bincount(self.component, share, count) > _LEADING * share.sum()
        order = np.lexsort((-share, self.component))
        anchors = order[np.diff(self.component[order], prepend=-1) != 0][self.leading]
        self.pinned[anchors], self.free[anchors] = 1.0, False
        if len(anchors) > 1:  # Between components that tie, the growth rate has no derivative.
            self.linked = self.component[net.source] == self.component[net.target]

    def _rates(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By step: the log reduction of each rate, and the rates that are in force."""
        cut = self.space.in_force(x)[self.timeline.stage]
        beta, delta = self.space.apply((rows[self.timeline.snapshot] for rows in self.tables), cut)
        return cut, beta * self.linked, delta

    def _matrix(self, x: np.ndarray) -> sp.csr_array:
        """The left side of the equations."""
        net, size = self.net, len(self.free)
        _, beta, delta = self._rates(x)
        spread, stay, keep = self.recurrence.coefficients(beta, delta)
        here, then = (net.n * k[:, None] for k in (np.arange(len(beta)), self.timeline.following))
        nodes, states = np.arange(net.n), np.arange(size)
        parts = (
            (-spread, here + net.source, then + net.target),
            (-np.broadcast_to(stay, delta.shape), here + nodes, then + nodes),
            (np.resize(keep, size), states, states),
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
            apart = Resolvent(links(component[rows] == component[columns]) * _CRITICAL)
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

    def _vectors(
        self, matrix: sp.csr_array, share: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, complex]:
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
        return *scaled(matrix + change * sp.eye_array(len(p))), self.recurrence.discount + change

    def values(self, x: np.ndarray, share: np.ndarray) -> np.ndarray:
        """For each node, its row of a maximum; or for all alike, the total or the growth rate."""
        if self.aggregate == "growth":
            return np.full(self.net.n, self._vectors(self._matrix(x), share)[2])
        p = self._solve(self._matrix(x), self.cost, False)[: self.net.n]
        rows = self.outbreak * p
        return rows if self.aggregate == "max" else np.full(len(p), rows.sum())

    def gradient(self, x: np.ndarray, weights: np.ndarray) -> tuple[Gradient, np.ndarray]:
        """The gradient of the weighted `values`: in the arguments by name, and in `x`.

        A total takes the same weight at every node.
        """
        net, recurrence, space, matrix, found = (
            self.net,
            self.recurrence,
            self.space,
            self._matrix(x),
            {},
        )
        if self.aggregate == "growth":
            p, q = (vector[None] for vector in self._vectors(matrix, weights)[:2])
        else:
            seeds = np.r_[weights * self.outbreak, np.zeros(len(self.free) - net.n)]
            p = self._solve(matrix, self.cost, False).reshape(-1, net.n)
            q = self._solve(matrix, seeds, True).reshape(-1, net.n)
            found = {"cost": q.sum(0), "outbreak": weights * p[0], "discount": -(q * p).sum()}
            if recurrence.clock is not None:  # A factor multiplies all of a step but its cost.
                found["discount"] = (q * (p - self.cost[: net.n])).sum() / recurrence.discount
        cut, beta, delta = self._rates(x)
        q, p = recurrence.gain * q[: len(beta)], p[self.timeline.following]
        of_spread, of_delta = q[:, net.source] * p[:, net.target] * self.linked, -q * p
        of_beta, (slowed, healed) = recurrence.transmission * of_spread, space.by_kind(np.exp(-cut))
        found["transmission"] = (of_spread * beta).sum()
        found["beta"] = self._by_snapshot(of_beta * slowed, self.tables[0])
        found["delta"] = self._by_snapshot(of_delta * healed, -self.tables[1])
        found["delta_ceiling"] = (of_delta * (1 - healed)).sum(0)
        of_cut = np.hstack([-of_beta * beta, of_delta * (space.ceiling - delta)])
        return found, (space.kernel[self.timeline.stage].T @ of_cut @ space.moves).ravel()

    def _by_snapshot(self, by_step: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Gather over steps. A tail's worst rates hand theirs to the snapshots they come from."""
        rows, later = sum_by(self.timeline.snapshot, by_step, len(table)), self.timeline.envelope
        if later.size:
            rows[later] += rows[-1] * ties(table[later])
        return rows[: self.net.snapshots]
