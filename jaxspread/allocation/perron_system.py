"""Systems without constant terms, whose value is a spectral radius."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu

from jaxspread.allocation.system import System
from jaxspread.solvers.resolvent import Resolvent

TINY = 1e-300


class PerronSystem(System):
    """Each row reads ``value * p[owner] >= ...``, so the least value is the Perron root.

    State 0 owns no row. Terms between strong components do not bear on the root and are dropped,
    which keeps every state positive.
    """

    def _needed(self, present: np.ndarray) -> np.ndarray:
        _, component = connected_components(self.links(present), connection="strong")
        return present & (component[self.state] == component[self.column])

    @cached_property
    def component(self) -> np.ndarray:
        return connected_components(self.links(self.weight > 0), connection="strong")[1]

    @cached_property
    def anchor(self) -> np.ndarray:
        """For each component, the state that fixes its scale."""
        return np.unique(self.component, return_index=True)[1]

    @property
    def free(self) -> np.ndarray:
        free = np.ones(self.states, bool)
        free[self.anchor[self.anchor > 0]] = False
        return free

    @property
    def has_ties(self) -> bool:
        return super().has_ties or len(self.anchor) > 2

    def exponents(self) -> sp.csr_array:
        terms = len(self.row)
        where = np.arange(terms), np.zeros(terms, int)
        return super().exponents() - sp.csr_array((np.ones(terms), where), (terms, self.states))

    def _peak(self, values: np.ndarray, states: np.ndarray) -> np.ndarray:
        """For each state, the largest of the `values` at `states` in its component."""
        peak = np.full(len(self.anchor), -np.inf)
        np.maximum.at(peak, self.component[states], values)
        return peak[self.component]

    def value(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        # Noda's inverse iteration, on the matrix rescaled by the current vector. The largest row
        # sum bounds the root from above at every step, and the smallest from below.
        y = np.zeros(self.states)
        if not len(self.row):
            return 0.0, y
        log_weight, stalled, before = self.log_weight - self.effect @ x, 0, np.inf
        for _ in range(500):
            weight = np.exp(log_weight + y[self.column] - y[self.state])
            totals = self.row_sums(weight)
            best = self.best_rows(totals)
            upper = self._peak(totals, self.owner)
            lower = -self._peak(-totals[best], self.owner[best])[1:]
            root = upper.max()
            stalled = stalled + 1 if root > before * (1 - 1e-14) else 0
            if root <= lower.max() * (1 + 1e-13) or stalled >= 8:
                break
            before = root
            scaled = weight / (upper[self.state] * (1 + 1e-13))
            resolvent = Resolvent(self.links(best[self.row], scaled))
            if not resolvent.stable:
                break
            y += np.log(resolvent.solve(np.ones(self.states)))
            y -= y[self.anchor][self.component]
        y[0] = np.log(root)
        return float(root), y

    def tangent(self, x: np.ndarray, y: np.ndarray, softness: float = 0.0) -> np.ndarray:
        share = np.exp(self.log_weight - self.effect @ x + y[self.column] - y[self.state] - y[0])
        share *= self.best_rows(self.row_sums(share))[self.row]
        resolvent = Resolvent(self.links(share > 0, share / (1 + max(softness, 1e-9))))
        through = np.ones(self.states)
        for _ in range(1 if softness else 4):
            through = resolvent.solve(through, transpose=True)
            through /= through.max()
        flow = share * through[self.state]
        return flow / flow.sum()

    def _imbalance(self, flow: np.ndarray) -> np.ndarray:
        inflow = np.bincount(self.column, flow, self.states)
        return inflow - np.bincount(self.state, flow, self.states)

    def balance(self, flow: np.ndarray) -> tuple[np.ndarray, float]:
        # The flow must circulate. Newton's method for matrix balancing makes it nearly do so.
        flow = np.maximum(flow / max(flow.sum(), TINY), 1e-30)
        best, across = flow, self.state != self.column
        for _ in range(8):
            error = self._imbalance(flow)
            if np.abs(error).sum() < np.abs(self._imbalance(best)).sum():
                best = flow
            if np.abs(error).sum() < 1e-14:
                break
            links = self.links(across, flow)
            links = links + links.T
            laplacian = sp.diags_array(links.sum(1) * (1 + 1e-12) + 1e-25) - links
            shift = splu(sp.csc_array(laplacian), "MMD_AT_PLUS_A", 0.0).solve(error)
            flow = flow * np.exp(np.clip(shift[self.state] - shift[self.column], -2, 2))
        flow = best / best.sum()
        return flow, float(np.abs(self._imbalance(flow)) @ self._spread)

    @cached_property
    def _spread(self) -> np.ndarray:
        """How far each log state can lie from its anchor's, whatever is bought.

        Along a term, ``y[column] - y[owner] <= log(value / reduced weight)``.
        """
        most = np.log(self.row_sums(self.weight).max())
        length = most - self.log_weight + np.where(np.diff(self.effect.indptr), DEEPEST_CUT, 1.0)
        graph = self.links(self.weight > 0, length)
        out, back = (dijkstra(g, indices=self.anchor, min_only=True) for g in (graph, graph.T))
        return np.maximum(out, back)


# No bound on a rate allows a log reduction beyond the range of a float.
DEEPEST_CUT = 1500.0
