"""Direct solves with ``I - M`` for a sparse non-negative ``M``."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu


class Resolvent:
    """Factors of ``I - M``.

    They are taken without pivoting, so every step but the diagonal's adds numbers of one sign and
    tiny entries of a solution keep their relative accuracy. Leading states that read only later
    ones, as stages do, cause no fill.

    Attributes:
        stable: whether the spectral radius of ``M`` is below 1. If not, do not call `solve`.
    """

    def __init__(self, matrix: sp.csr_array) -> None:
        size = matrix.shape[0]
        self._levels = [(rows, matrix[rows]) for rows in _levels(matrix)]
        self._head = head = self._levels[-1][0].stop if self._levels else 0
        self._rest: SuperLU | None = None
        self.stable = True
        if head < size:
            block = matrix[head:, head:] if head else matrix
            try:
                self._rest = _factor(sp.eye_array(size - head, format="csr") - block)
            except RuntimeError:  # Exactly singular.
                self.stable = False
            else:  # A positive v with M v < v proves it.
                self.stable = bool((self._rest.solve(np.ones(size - head), "T") > 0.5).all())

    def solve(self, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        """``p`` with ``p = M p + b``, or with ``M.T``. `b` may have several columns."""
        p = np.array(b, float)
        if transpose:
            for rows, block in self._levels:
                p += block.T @ p[rows]
        if self._rest is not None:
            # The factors are those of the transpose, which a row-major matrix gives for free.
            p[self._head :] = self._rest.solve(p[self._head :], "N" if transpose else "T")
        if not transpose:
            for rows, block in reversed(self._levels):
                p[rows] += block @ p
        return p


# Fewer states than this are not worth a sparse product of their own.
_LEVEL = 32


def _levels(matrix: sp.csr_array) -> list[slice]:
    """Runs of leading states such that all from a run onward read only states after that run."""
    size, filled = matrix.shape[0], np.flatnonzero(np.diff(matrix.indptr))
    first = np.full(size, size)
    if filled.size:
        first[filled] = np.minimum.reduceat(matrix.indices, matrix.indptr[filled])
    onward = np.minimum.accumulate(first[::-1])[::-1]
    levels, start = [], 0
    while start < size and onward[start] >= min(start + _LEVEL, size):
        levels.append(slice(start, int(onward[start])))
        start = levels[-1].stop
    return levels


def _factor(matrix: sp.csr_array) -> SuperLU:
    options = {"SymmetricMode": True, "Equil": False}
    return splu(
        matrix.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options
    )
