"""The Perron root of each strong component of a system, with bounds, and no large factors."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, eigs

from jaxspread.allocation.convex.perron_system import PerronSystem
from jaxspread.allocation.convex.posynomials import TINY
from jaxspread.solvers.linalg.resolvent import Resolvent

# Components of up to this many nodes are factored, all together; larger ones go to ARPACK.
_SMALL = 300
# Inverse iteration shifts by this share above the root, and a bound may lie as far above it.
_ABOVE = 1e-10
_MOST_SOLVES, _RESTARTS, _SWEEPS = 60, 100, 100


class Roots(NamedTuple):
    """By component, logs of the root and of a bound below it; by state, both eigenvectors."""

    upper: np.ndarray
    lower: np.ndarray
    right: np.ndarray
    left: np.ndarray


class PerronRoots:
    """For a `system` in which each state owns one row. Component 0 is the value's, and empty."""

    def __init__(self, system: PerronSystem) -> None:
        self.system, self.component = system, system.component
        sizes = np.bincount(self.component)
        self.count, self._of_term = len(sizes), self.component[system.state]
        self._large = [np.flatnonzero(self.component == k) for k in np.flatnonzero(sizes > _SMALL)]
        self._small = np.flatnonzero(sizes[self.component] <= _SMALL)[1:]

    def _weights(self, x: np.ndarray) -> np.ndarray:
        return self.system.weight * np.exp(-(self.system.effect @ x))

    def solve(
        self, x: np.ndarray, right: np.ndarray, left: np.ndarray, accuracy: float, effort: int
    ) -> Roots | None:
        """From guessed vectors; None if that fails. Only an `accuracy` of 0 proves bounds."""
        weight = self._weights(x)
        matrix, right, left = self.system.links(weight > 0, weight), right.copy(), left.copy()
        root = np.zeros(self.count)
        if (at := self._small).size:
            found = self._noda(matrix[at][:, at], right[at], max(accuracy, _ABOVE / 100))
            if found is None:
                return None
            root[self.component[at]], right[at], left[at] = found
        for at in self._large:
            block = matrix[at][:, at]
            try:
                value, right[at] = _arnoldi(block, right[at], accuracy, effort)
                left[at] = _arnoldi(block.T, left[at], accuracy, effort)[1]
            except ArpackError:
                return None
            if (most := value if accuracy else _bound(block, right[at], value, effort)) is None:
                return None
            root[self.component[at[0]]] = most
        upper = np.log(np.maximum(root, TINY))
        lower = upper if accuracy else self._lower(weight, self._flows(weight, right, left), upper)
        return Roots(upper, lower, right, left)

    def gain(
        self, x: np.ndarray, right: np.ndarray, left: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The downward slope in `x` of the components' log roots, added up with `weights`."""
        flows = self._flows(self._weights(x), right, left)
        return (flows * weights[self._of_term]) @ self.system.effect

    def _flows(self, weight: np.ndarray, right: np.ndarray, left: np.ndarray) -> np.ndarray:
        """The term multipliers, which add up to 1 in each component."""
        flows = np.maximum(left[self.system.state] * weight * right[self.system.column], TINY)
        return flows / np.bincount(self._of_term, flows, self.count)[self._of_term]

    def _lower(self, weight: np.ndarray, flows: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """`PosynomialSystem.minorant` at this decision, for each component on its own."""
        system = self.system
        share = flows / system.row_sums(flows)[system.row]
        bound = np.bincount(self._of_term, flows * np.log(weight / share), self.count)
        bound = bound - np.bincount(self.component, system.allowances(flows), self.count)
        return np.minimum(bound, upper)

    def _noda(
        self, matrix: sp.csr_array, right: np.ndarray, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Each small component's root, at each of its states, and both vectors."""
        component = self.component[self._small]

        def peak(values: np.ndarray) -> np.ndarray:
            most = np.full(self.count, -np.inf)
            np.maximum.at(most, component, values)
            return most[component]

        for _ in range(_MOST_SOLVES):
            ratio = matrix @ right / right
            upper = peak(ratio)
            into = sp.diags_array(1 / (right * upper * (1 + _ABOVE)))
            resolvent = Resolvent(sp.csr_array(into @ matrix @ sp.diags_array(right)))
            if not resolvent.stable:
                return None
            if (ratio >= upper * (1 - accuracy)).all():
                left = np.ones(len(right))
                for _ in range(3):
                    left = resolvent.solve(left, transpose=True)
                    left /= peak(left)
                return upper, right, left / right
            right = right * resolvent.solve(np.ones(len(right)))
            right = np.maximum(right / peak(right), TINY**0.5)
        return None


def _arnoldi(
    matrix: sp.sparray, guess: np.ndarray, accuracy: float, effort: int
) -> tuple[float, np.ndarray]:
    value, vector = eigs(matrix, 1, which="LR", v0=guess, tol=accuracy, maxiter=_RESTARTS * effort)
    return float(value[0].real), np.maximum(np.abs(vector[:, 0].real), TINY**0.5)


def _bound(matrix: sp.csr_array, vector: np.ndarray, root: float, effort: int) -> float | None:
    """A proof of `root` from above (Collatz and Wielandt).

    The smallest entries of an eigenvector are rounding error, so they are raised until they hold.
    """
    for _ in range(_SWEEPS * effort):
        image = matrix @ vector
        if (most := float((image / vector).max())) <= root * (1 + _ABOVE):
            return most
        vector = np.maximum(vector, image / (root * (1 + _ABOVE / 2)))
    return None
