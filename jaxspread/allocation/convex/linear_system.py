"""Systems with constant terms, whose value is a discounted cost."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from jaxspread.allocation.convex.posynomials import CONSTANT, TINY, PosynomialSystem
from jaxspread.solvers.linalg.resolvent import Resolvent

# Policy iteration changes a row only for one that is larger by this factor, so it cannot cycle.
_BETTER = 1 + 1e-12


class LinearSystem(PosynomialSystem):
    """The value is state 0 of the least solution, and infinite if there is none."""

    def _needed(self, present: np.ndarray) -> np.ndarray:
        # Constants become reads of an extra state; a term matters on a path to it from 0.
        end = self.states
        column = np.where(self.column == CONSTANT, end, self.column)
        where = self.state[present], column[present]
        graph = sp.csr_array((np.ones(present.sum()), where), shape=(end + 1, end + 1))
        reached, costly = np.zeros((2, end + 1), bool)
        reached[breadth_first_order(graph, 0, return_predecessors=False)] = True
        costly[breadth_first_order(graph.T, end, return_predecessors=False)] = True
        return present & reached[self.state] & costly[column]

    @cached_property
    def _inner(self) -> np.ndarray:
        """The terms by which one state other than the value reads another."""
        return (self.column != CONSTANT) & (self.state > 0)

    @property
    def has_choices(self) -> bool:
        """Whether a state other than the value is a maximum."""
        return bool((self.owner > 0).sum() > self.states - 1)

    def states_under(self, weight: np.ndarray, active: np.ndarray) -> tuple[Resolvent, np.ndarray]:
        """The solution with these weights on the `active` terms, of one row for each state."""
        resolvent = Resolvent(self.links(active & self._inner, weight))
        if not resolvent.stable:
            return resolvent, np.full(self.states, np.inf)
        constant = weight * (active & (self.column == CONSTANT))
        return resolvent, resolvent.solve(np.bincount(self.state, constant, self.states))

    def value(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        weight = self.weight * np.exp(-(self.effect @ x))
        constant, top, choices = self.column == CONSTANT, self.owner == 0, self.has_choices
        chosen = self.best_rows(self.row_sums(weight)) & ~top if choices else ~top
        while True:  # Policy iteration: each pass raises the states, so no choice comes back.
            p = self.states_under(weight, chosen[self.row])[1]
            if not np.isfinite(p).all():
                return np.inf, np.zeros(self.states)
            totals = self.row_sums(weight * np.where(constant, 1.0, p[self.column]))
            if not choices or (totals <= p[self.owner] * _BETTER + TINY)[~top].all():
                break
            best = self.best_rows(np.where(chosen, totals * _BETTER, totals)) & ~top
            if np.array_equal(best, chosen):
                break
            chosen = best
        p[0] = totals[top].max(initial=0.0)
        return float(p[0]), np.log(np.maximum(p, TINY))

    def tangent(self, x: np.ndarray, y: np.ndarray, softness: float = 0.0) -> np.ndarray:
        read = np.where(self.column == CONSTANT, 0.0, y[self.column])
        share = np.exp(self.log_weight - self.effect @ x + read - y[self.state])
        totals = self.row_sums(share)
        if softness:
            return self.balance(share * (np.minimum(totals, 1) ** (1 / softness))[self.row])[0]
        return self.balance(share * self.best_rows(totals)[self.row])[0]

    def balance(self, multipliers: np.ndarray) -> tuple[np.ndarray, float]:
        # Keep how each state divides its multiplier among its terms, and solve for the totals.
        multipliers = np.maximum(multipliers, TINY)
        share = multipliers / np.bincount(self.state, multipliers, self.states)[self.state]
        resolvent = Resolvent(self.links(self._inner, share))
        if not resolvent.stable:
            return np.zeros_like(multipliers), np.inf
        reads = (self.state == 0) & (self.column != CONSTANT)
        through = resolvent.solve(np.bincount(self.column[reads], share[reads], self.states), True)
        through[0] = 1.0
        return share * through[self.state], 0.0
