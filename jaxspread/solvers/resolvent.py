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
        rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
        head = int(matrix.indices[matrix.indices < rows].min(initial=size))
        self._head = head = head if head > size // 8 else 0
        whole = sp.eye_array(size, format="csr") - matrix
        try:
            if 0 < head < size:
                self._first = _factor(whole[:head, :head], "NATURAL")
                self._across = matrix[:head, head:]
                self._rest = _factor(whole[head:, head:], "MMD_AT_PLUS_A")
            else:
                self._head, self._rest = 0, _factor(whole, "NATURAL" if head else "MMD_AT_PLUS_A")
        except RuntimeError:  # Exactly singular.
            self.stable = False
        else:  # A positive v with M v < v proves it.
            self.stable = bool((self.solve(np.ones(size)) > 0.5).all())

    def solve(self, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        """``p`` with ``p = M p + b``, or with ``M.T``."""
        head, b = self._head, np.asarray(b, float)
        # The factors are those of the transpose, which a row-major matrix gives for free.
        mode = "N" if transpose else "T"
        if not head:
            return self._rest.solve(b, mode)
        if transpose:
            first = self._first.solve(b[:head], mode)
            return np.r_[first, self._rest.solve(b[head:] + first @ self._across, mode)]
        rest = self._rest.solve(b[head:], mode)
        return np.r_[self._first.solve(b[:head] + self._across @ rest, mode), rest]


def _factor(matrix: sp.csr_array, ordering: str) -> SuperLU:
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix.T, ordering, diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options)
