"""``L D L.T`` of a quasi-definite matrix whose numbers change and whose pattern does not."""

from typing import TYPE_CHECKING

import numpy as np
import qdldl
import scipy.sparse as sp

if TYPE_CHECKING:
    from jaxspread.solvers.linalg.supernodal import Supernodal

# From this sum of squared column counts, panels repay the half second that Numba takes to load.
LEAST_PANEL_WORK = 1e8


class Factors:
    """QDLDL orders and factors the first matrix. Where the fill is heavy, panels take the rest."""

    def __init__(self, upper: sp.csc_matrix) -> None:
        self._latest = qdldl.Solver(upper, upper=True)
        self._panels: Supernodal | None = None
        if upper.shape[0] ** 3 / 3 >= LEAST_PANEL_WORK:
            lower, _, order = self._latest.factors()
            if np.square(np.diff(lower.indptr), dtype=float).sum() >= LEAST_PANEL_WORK:
                from jaxspread.solvers.linalg import supernodal

                self._panels = supernodal.Supernodal(upper, lower, order)

    def update(self, upper: sp.csc_matrix) -> None:
        """Factor new numbers."""
        if self._panels is None:
            self._latest.update(upper, upper=True)
        else:
            self._latest = self._panels
            self._panels.update(upper)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._latest.solve(right)
