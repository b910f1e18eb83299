"""Systems without constant terms, whose value is a spectral radius."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu

from jaxspread.allocation.convex.posynomials import TINY, PosynomialSystem
from jaxspread.solvers.linalg.resolvent import Resolvent

# The bounds on the root count as equal within this share, and as not moving within a tenth of it.
_CLOSE = 1e-13
_MOST_SOLVES, _MOST_STALLS = 500, 8
# The shift above the root at which inverse iteration finds the left eigenvector.
_ABOVE = 1e-9
# Matrix balancing keeps each multiplier above the first, and stops at an imbalance of the second.
_LEAST_MULTIPLIER, _BALANCED = 1e-30, 1e-14
# A Laplacian is singular; this much is added to its diagonal, in proportion and outright.
_RIDGE = 1e-12, 1e-25
# No bound on a rate allows a log reduction beyond the range of a float.
_DEEPEST_CUT = 1500.0


class PerronSystem(PosynomialSystem):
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
        for _ in range(_MOST_SOLVES):
            weight = np.exp(log_weight + y[self.column] - y[self.state])
            totals = self.row_sums(weight)
            best = self.best_rows(totals)
            upper = self._peak(totals, self.owner)
            lower = -self._peak(-totals[best], self.owner[best])[1:]
            root = upper.max()
            stalled = stalled + 1 if root > before * (1 - _CLOSE / 10) else 0
            if root <= lower.max() * (1 + _CLOSE) or stalled >= _MOST_STALLS:
                break
            before = root
            scaled = weight / (upper[self.state] * (1 + _CLOSE))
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
        resolvent = Resolvent(self.links(share > 0, share / (1 + max(softness, _ABOVE))))
        through = np.ones(self.states)
        for _ in range(1 if softness else 4):
            through = resolvent.solve(through, transpose=True)
            through /= through.max()
        multipliers = share * through[self.state]
        return multipliers / multipliers.sum()

    def _imbalance(self, multipliers: np.ndarray) -> np.ndarray:
        inflow = np.bincount(self.column, multipliers, self.states)
        return inflow - np.bincount(self.state, multipliers, self.states)

    def balance(self, multipliers: np.ndarray) -> tuple[np.ndarray, float]:
        # The multipliers must form a circulation. Newton's method for matrix balancing nears one.
        multipliers = np.maximum(multipliers / max(multipliers.sum(), TINY), _LEAST_MULTIPLIER)
        best, across = multipliers, self.state != self.column
        for _ in range(8):
            error = self._imbalance(multipliers)
            if np.abs(error).sum() < np.abs(self._imbalance(best)).sum():
                best = multipliers
            if np.abs(error).sum() < _BALANCED:
                break
            links = self.links(across, multipliers)
            links = links + links.T
            laplacian = sp.diags_array(links.sum(1) * (1 + _RIDGE[0]) + _RIDGE[1]) - links
            shift = splu(sp.csc_array(laplacian), "MMD_AT_PLUS_A", 0.0).solve(error)
            multipliers = multipliers * np.exp(
                np.clip(shift[self.state] - shift[self.column], -2, 2)
            )
        multipliers = best / best.sum()
        return multipliers, float(self.allowances(multipliers).sum())

    def allowances(self, multipliers: np.ndarray) -> np.ndarray:
        """For each state, the most by which its imbalance could overstate a lower bound."""
        return np.abs(self._imbalance(multipliers)) * self._spread

    @cached_property
    def _spread(self) -> np.ndarray:
        """How far each log state can lie from its anchor's, whatever is bought.

        Along a term, ``y[column] - y[owner] <= log(value / reduced weight)``.
        """
        most = np.log(self.row_sums(self.weight).max())
        length = most - self.log_weight + np.where(np.diff(self.effect.indptr), _DEEPEST_CUT, 1.0)
        graph = self.links(self.weight > 0, length)
        out, back = (dijkstra(g, indices=self.anchor, min_only=True) for g in (graph, graph.T))
        return np.maximum(out, back)
