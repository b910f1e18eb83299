"""The linear algebra of the dualised programme: dense blocks by node, then one sparse system."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg.lapack import dtrtri


class _Bucket(NamedTuple):
    """Groups of about one size, padded with the index past the last variable or cut."""

    variables: np.ndarray
    cuts: np.ndarray
    matrix: np.ndarray
    entries: np.ndarray
    places: np.ndarray


class Blocks:
    """Inverts ``cuts.T @ diag(weights) @ cuts + diag(diagonal)``, which is block diagonal.

    The inverse is ``root.T @ root``. Multiplied out, it would lose its small eigenvalues.

    Args:
        group, cut_group: the block of each variable and of each cut, both in ascending order.
    """

    def __init__(self, cuts: sp.csr_array, group: np.ndarray, cut_group: np.ndarray) -> None:
        sizes, counts = np.bincount(group), np.bincount(cut_group, minlength=group[-1] + 1)
        first, first_cut = np.cumsum(sizes) - sizes, np.cumsum(counts) - counts
        lengths = 1 + np.arange(len(group)) - first[group]
        start = np.r_[0, np.cumsum(lengths)]
        columns = np.arange(start[-1]) + np.repeat(first[group] - start[:-1], lengths)
        self.root = sp.csr_array(
            (np.zeros(start[-1]), columns.astype(np.int32), start.astype(np.int32))
        )
        self._root_t = self.root.T
        kind = np.ceil(4 * np.log2(sizes + 4)) * 64 + np.ceil(np.log2(counts + 1))
        self._buckets = []
        for members in (np.flatnonzero(kind == each) for each in np.unique(kind)):
            variables = _padded(first[members], sizes[members], len(group))
            rows = _padded(first_cut[members], counts[members], len(cut_group))
            width, real = variables.shape[1], variables < len(group)
            chosen = rows[rows < len(cut_group)]
            part = cuts[chosen]
            column = part.indices - np.repeat(first[cut_group[chosen]], np.diff(part.indptr))
            matrix = np.zeros((*rows.shape, width))
            matrix[rows < len(cut_group)] = sp.csr_array(
                (part.data, column, part.indptr), (len(chosen), width)
            ).toarray()
            entries = np.flatnonzero(real[:, :, None] & np.tri(width, dtype=bool))
            places = (start[variables][:, :, None] + np.arange(width)).ravel()[entries]
            self._buckets.append(_Bucket(variables, rows, matrix, entries, places))

    def factor(self, weights: np.ndarray, diagonal: np.ndarray) -> None:
        """Set `root`. Raises ``LinAlgError`` if rounding has made a block indefinite."""
        root, diagonal = np.r_[np.sqrt(weights), 0.0], np.r_[diagonal, 1.0]
        for variables, cuts, matrix, entries, places in self._buckets:
            weighted = matrix * root[cuts][..., None]
            blocks = weighted.mT @ weighted
            own = np.einsum("bii->bi", blocks)
            own += diagonal[variables] + 1e-14 * own
            factors = np.linalg.cholesky(blocks)
            for factor in factors:
                dtrtri(factor.T, overwrite_c=True)
            self.root.data[places] = factors.ravel()[entries]

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._root_t @ (self.root @ right)


def _padded(first: np.ndarray, sizes: np.ndarray, filler: int) -> np.ndarray:
    offset = np.arange(sizes.max())
    return np.where(offset < sizes[:, None], first[:, None] + offset, filler)


def saddle_solver(
    curvature: sp.csr_array, border: sp.csr_array, corner: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with ``[[curvature, border.T], [border, -diag(corner)]]``."""
    top, side, size = curvature.tocoo(), border.tocoo(), curvature.shape[0]
    diagonal = np.arange(size + len(corner))
    rows = np.r_[top.row, side.col, size + side.row, diagonal]
    columns = np.r_[top.col, size + side.row, side.col, diagonal]
    values = np.r_[top.data, side.data, side.data, 1e-14 * curvature.diagonal() + 1e-100, -corner]
    whole = sp.csc_matrix((values, (rows, columns)))
    sparse = qdldl.Solver(sp.triu(whole, format="csc"), upper=True)

    def solve(right: np.ndarray) -> np.ndarray:
        result = sparse.solve(right)
        return result + sparse.solve(right - whole @ result)

    return solve


def scaled(matrix: sp.csr_array, factors: np.ndarray) -> sp.csr_array:
    """`matrix` with each row multiplied by its factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """``a @ b``, without waking the threads of BLAS for it."""
    return float(np.einsum("i,i", a, b))
