"""The system that is left of a Newton step once the blocks of the picks are eliminated."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtrs

# Up to this many unknowns, dense factors are the faster.
_DENSE = 500
# A diagonal is raised by about its own rounding, and kept from 0.
_RAISE, _LEAST_PIVOT = 1 + 1e-14, 1e-100

Map = Callable[[np.ndarray], np.ndarray]


def saddle_solver(
    curvatures: tuple[sp.sparray, sp.sparray], border: sp.csr_array, corner: np.ndarray
) -> Map:
    """Solves with ``[[sum(curvatures), border.T], [border, -diag(corner)]]``."""
    if sum(border.shape) <= _DENSE:
        # The sparse factors can go on where rounding has made the curvature indefinite.
        with suppress(np.linalg.LinAlgError):
            return _dense(
                curvatures[0].toarray() + curvatures[1].toarray(), border.toarray(), corner
            )
    return _sparse(curvatures, border, corner)


def _dense(top: np.ndarray, side: np.ndarray, corner: np.ndarray) -> Map:
    np.fill_diagonal(top, _raised(top.diagonal()))
    root, size = _cholesky(top), len(top)
    half = dtrtrs(root, side.T, lower=True)[0]
    schur = _cholesky(half.T @ half + np.diag(corner))

    def solve(right: np.ndarray) -> np.ndarray:
        first = dtrtrs(root, right[:size], lower=True)[0]
        last = dpotrs(schur, first @ half - right[size:], lower=True)[0]
        return np.concatenate([dtrtrs(root, first - half @ last, lower=True, trans=1)[0], last])

    return solve


def _sparse(
    curvatures: tuple[sp.sparray, sp.sparray], border: sp.csr_array, corner: np.ndarray
) -> Map:
    size = border.shape[1]
    side, diagonal = border.tocoo(), np.arange(size + len(corner))
    own = np.r_[_raised(curvatures[0].diagonal() + curvatures[1].diagonal()), -corner]
    entries = [(diagonal, diagonal, own), (side.col, size + side.row, side.data)]
    for part in map(sp.coo_array, curvatures):
        above = part.row < part.col
        entries.append((part.row[above], part.col[above], part.data[above]))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    upper = sp.csc_matrix((values, (rows, columns)))
    factors, lower = qdldl.Solver(upper, upper=True), upper.T

    def solve(right: np.ndarray) -> np.ndarray:
        result = factors.solve(right)
        return result + factors.solve(right - upper @ result - lower @ result + own * result)

    return solve


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    root, failed = dpotrf(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return root


def _raised(diagonal: np.ndarray) -> np.ndarray:
    """Keeps rounding from making a pivot zero."""
    return diagonal * _RAISE + _LEAST_PIVOT
