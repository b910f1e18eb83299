"""Posynomial constraints on positive states, whose coefficients spending reduces."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

CONSTANT = -1
TINY = 1e-300  # Stands in for 0 under a logarithm or a division.


@dataclass(frozen=True, eq=False)
class PosynomialSystem:
    """Rows ``p[owner] >= sum(weight * exp(-effect @ x) * p[column])`` in positive states ``p``.

    State 0 is the value to make small. A state may own several rows and is then their maximum:
    that is how max risk, and worst cases, are written. No term reads state 0.

    Attributes:
        states: how many states there are.
        owner: for each row, its state; in ascending order.
        row: for each term, its row; in ascending order.
        column: for each term, the state it reads, or `CONSTANT`.
        weight: for each term, its coefficient before spending.
        effect: sparse ``(terms, decisions)``; the log reduction that each decision brings.
        origin: for each term, its place in the list that was given to `build`.
        state_origin: for each state, its number in that list.
    """

    states: int
    owner: np.ndarray
    row: np.ndarray
    column: np.ndarray
    weight: np.ndarray
    effect: sp.csr_array
    origin: np.ndarray
    state_origin: np.ndarray

    @classmethod
    def build(
        cls,
        owner: np.ndarray,
        row: np.ndarray,
        column: np.ndarray,
        weight: np.ndarray,
        effect: sp.csr_array,
    ) -> Self:
        """Make a system from terms and rows in any order, without those that cannot matter."""
        states = 1 + int(max(owner.max(initial=0), column.max(initial=0)))
        whole = cls(
            states, owner, row, column, weight, effect, np.arange(len(row)), np.arange(states)
        )
        return whole.select(whole._needed(weight > 0))

    def _needed(self, present: np.ndarray) -> np.ndarray:
        """Which of the terms that are `present` bear on the value."""
        raise NotImplementedError

    def value(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The least value that `x` allows, and the logs of states that attain it."""
        raise NotImplementedError

    def balance(self, multipliers: np.ndarray) -> tuple[np.ndarray, float]:
        """Mend term multipliers so that the states drop out of the Lagrangian.

        Returns multipliers that put a weight of 1 on the value, and what must be taken off a
        lower bound for any imbalance that is left.
        """
        raise NotImplementedError

    def tangent(self, x: np.ndarray, y: np.ndarray, softness: float = 0.0) -> np.ndarray:
        """The term multipliers of the tangent at `x`, where `y` comes from `value`.

        With `softness`, rows within about that fraction of a maximum share its weight.
        """
        raise NotImplementedError

    def exponents(self) -> sp.csr_array:
        """The ``(terms, states)`` coefficients of the log states in each term's exponent."""
        terms, reads = np.arange(len(self.row)), self.column != CONSTANT
        signs = np.r_[np.ones(reads.sum()), -np.ones(len(terms))]
        where = np.r_[terms[reads], terms], np.r_[self.column[reads], self.state]
        return sp.csr_array((signs, where), shape=(len(terms), self.states))

    @property
    def free(self) -> np.ndarray:
        """Which log states are variables. The others are fixed at 0."""
        return np.ones(self.states, bool)

    @property
    def has_ties(self) -> bool:
        """Whether the value is a maximum, so that a rate which bears on it may not move it."""
        return bool((np.diff(self.owner) == 0).any())

    @cached_property
    def state(self) -> np.ndarray:
        """For each term, the state whose row it is in."""
        return self.owner[self.row]

    @cached_property
    def log_weight(self) -> np.ndarray:
        return np.log(self.weight)

    def select(self, keep: np.ndarray) -> Self:
        """The system of the terms in `keep`, with states and rows renumbered and sorted."""
        terms = np.flatnonzero(keep)
        terms = terms[np.lexsort((self.row[terms], self.state[terms]))]
        row, column = self.row[terms], self.column[terms]
        first = np.diff(row, prepend=-1) != 0
        used = np.zeros(self.states, bool)
        used[0] = used[self.owner[row[first]]] = used[column[column != CONSTANT]] = True
        number = np.cumsum(used) - 1
        return replace(
            self,
            states=int(used.sum()),
            owner=number[self.owner[row[first]]],
            row=np.cumsum(first) - 1,
            column=np.where(column == CONSTANT, CONSTANT, number[column]),
            weight=self.weight[terms],
            effect=self.effect[terms],
            origin=self.origin[terms],
            state_origin=self.state_origin[used],
        )

    def links(self, keep: np.ndarray, values: np.ndarray | None = None) -> sp.csr_array:
        """The square matrix with each kept term's entry of `values` at (its state, its column)."""
        data = np.ones(len(self.row)) if values is None else values
        where = self.state[keep], self.column[keep]
        return sp.csr_array((data[keep], where), shape=(self.states, self.states))

    def row_sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.row, values, len(self.owner))

    def best_rows(self, totals: np.ndarray) -> np.ndarray:
        """A mask with, for each state, the row whose total is largest."""
        order = np.lexsort((-totals, self.owner))
        best = np.zeros(len(totals), bool)
        best[order[np.diff(self.owner, prepend=-1) != 0]] = True
        return best

    def minorant(self, multipliers: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """``(a, g)`` with ``log value(x) >= a + g @ x`` for every `x`, and the balanced weights.

        Each row's sum is at least the weighted geometric mean of its terms. Balanced weights make
        the states cancel, so the bound holds for any positive `multipliers`, however rough. At the
        optimum it is tight.
        """
        multipliers, allowance = self.balance(multipliers)
        used = multipliers > 0
        share = multipliers[used] / self.row_sums(multipliers)[self.row[used]]
        constant = multipliers[used] @ (
            self.log_weight[used] - np.log(np.maximum(share, np.finfo(float).smallest_subnormal))
        )
        return float(constant - allowance), -(multipliers @ self.effect), multipliers
