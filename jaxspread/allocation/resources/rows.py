"""Linear rows on the decisions, of any sign, and the linear programmes that keep them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

# A row counts as met within this share of the size of its terms.
MET = 1e-10
# In a repair, to start spending at a site counts this many times as much as to move spending.
_NEW_SITE = 1e3
# A repair moves no decision by more than this many times the greatest excess, at its first try.
_REACH = 1e6
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Rows(NamedTuple):
    """``matrix @ x <= sides``."""

    matrix: sp.csr_array
    sides: np.ndarray

    @classmethod
    def joined(cls, parts: list["Rows"]) -> "Rows":
        matrix = sp.csr_array(sp.vstack([part.matrix for part in parts], format="csr"))
        matrix.eliminate_zeros()
        return cls(matrix, np.concatenate([part.sides for part in parts]))

    def take(self, which: np.ndarray) -> "Rows":
        which = np.flatnonzero(which)
        return Rows(self.matrix[which], self.sides[which])

    @property
    def packing(self) -> np.ndarray:
        """Which rows are kept by spending less."""
        return (self.matrix.minimum(0).sum(1) == 0) & (self.sides >= 0)

    def allowance(self, x: np.ndarray) -> np.ndarray:
        return MET * (abs(self.matrix) @ x + np.abs(self.sides))

    def holds(self, x: np.ndarray) -> bool:
        return bool((self.matrix @ x - self.sides <= self.allowance(x)).all())

    def cheapest(self, price: np.ndarray, most: np.ndarray) -> np.ndarray | None:
        """The point of least price within the rows and ``0 <= x <= most``; None if none is."""
        if self.holds(0 * most):
            return 0 * most
        unit = float(-self.sides.min())
        found = _programme(price, self.matrix, self.sides / unit, most / unit)
        return None if found is None else np.clip(found * unit, 0, most)

    def nearest(self, x: np.ndarray, most: np.ndarray) -> np.ndarray | None:
        """A point within the rows that is close to `x`, and keeps its zeros where it can."""
        room = self.sides - self.matrix @ x
        # The move is solved for in units of the excess, which may be below any solver's tolerance.
        unit, count = float(-room.min()), len(x)
        cost = np.r_[np.where(x > 0, 1.0, _NEW_SITE), np.ones(count)]
        matrix, reach = sp.hstack([self.matrix, -self.matrix]), np.r_[most - x, x] / unit
        for spare, far in ((0.0, _REACH), (0.5 * self.allowance(x), np.inf)):
            move = _programme(cost, matrix, (room + spare) / unit, np.clip(reach, 0, far))
            if move is not None:
                return np.clip(x + unit * (move[:count] - move[count:]), 0, most)
        return None


def _programme(
    cost: np.ndarray, matrix: sp.sparray, sides: np.ndarray, most: np.ndarray
) -> np.ndarray | None:
    from scipy.optimize import linprog

    if not len(cost):
        return None
    result = linprog(cost, matrix, sides, bounds=np.c_[0 * most, most], options=_TIGHT)
    return result.x if result.success else None
