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
    coupling: np.ndarray
    entries: np.ndarray
    places: np.ndarray


class Blocks:
    """Factors ``H = cuts.T @ diag(weights) @ cuts + diag(diagonal)``, which is block diagonal.

    The inverse is kept as ``root.T @ root``. Multiplied out, it would lose its small eigenvalues.

    Args:
        group, cut_group: the block of each variable and of each cut, both in ascending order.
        coupling: how each variable bears on those of the outer system.
    """

    def __init__(
        self, cuts: sp.csr_array, group: np.ndarray, cut_group: np.ndarray, coupling: sp.csr_array
    ) -> None:
        sizes, counts = np.bincount(group), np.bincount(cut_group, minlength=group[-1] + 1)
        first, first_cut = np.cumsum(sizes) - sizes, np.cumsum(counts) - counts
        lengths = 1 + np.arange(len(group)) - first[group]
        start = np.r_[0, np.cumsum(lengths)]
        columns = np.arange(start[-1]) + np.repeat(first[group] - start[:-1], lengths)
        self._root = sp.csr_array((np.zeros(start[-1]), columns, start))
        self._root_t, self._size = self._root.T, coupling.shape[1]

        # Number the outer variables that each group touches from 0.
        owner = np.repeat(group, np.diff(coupling.indptr))
        touched, local = np.unique(owner * self._size + coupling.indices, return_inverse=True)
        reach = np.bincount(touched // self._size, minlength=len(sizes))
        first_touched, outer = np.cumsum(reach) - reach, np.r_[touched % self._size, 0]
        coupling = sp.csr_array(
            (coupling.data, local - first_touched[owner], coupling.indptr), coupling.shape
        )
        offset = np.repeat(first[cut_group], np.diff(cuts.indptr))
        cuts = sp.csr_array((cuts.data, cuts.indices - offset, cuts.indptr), cuts.shape)

        kind = np.ceil(4 * np.log2(sizes + 4)) * 64 + np.ceil(np.log2(counts + 1))
        self._buckets, keys = [], []
        for members in (np.flatnonzero(kind == each) for each in np.unique(kind)):
            variables = _padded(first[members], sizes[members], len(group))
            rows = _padded(first_cut[members], counts[members], len(cut_group))
            reached = outer[_padded(first_touched[members], reach[members], len(touched))]
            width, real = variables.shape[1], variables < len(group)
            entries = np.flatnonzero(real[:, :, None] & np.tri(width, dtype=bool))
            places = (start[variables][:, :, None] + np.arange(width)).ravel()[entries]
            dense = _dense(cuts, rows, width), _dense(coupling, variables, reached.shape[1])
            self._buckets.append(_Bucket(variables, rows, *dense, entries, places))
            keys.append((reached[:, :, None] * self._size + reached[:, None]).ravel())
        pattern, self._slots = np.unique(np.concatenate(keys), return_inverse=True)
        self._pattern = np.divmod(pattern, self._size)

    def factor(self, weights: np.ndarray, diagonal: np.ndarray, scale: np.ndarray) -> sp.coo_array:
        """Factor ``H``, and return ``C.T @ inv(H) @ C`` for ``C = diag(scale) @ coupling``.

        Raises ``LinAlgError`` if rounding has made a block indefinite.
        """
        root, diagonal, scale = (
            np.r_[np.sqrt(weights), 0.0],
            np.r_[diagonal, 1.0],
            np.r_[scale, 0.0],
        )
        products = []
        for variables, cuts, matrix, coupling, entries, places in self._buckets:
            weighted = matrix * root[cuts][..., None]
            blocks = weighted.mT @ weighted
            own = np.einsum("bii->bi", blocks)
            own += diagonal[variables] + 1e-14 * own
            factors = np.linalg.cholesky(blocks)
            for factor in factors:
                dtrtri(factor.T, overwrite_c=True)
            self._root.data[places] = factors.ravel()[entries]
            half = (factors * scale[variables][:, None]) @ coupling
            products.append((half.mT @ half).ravel())
        values = np.bincount(self._slots, np.concatenate(products))
        return sp.coo_array((values, self._pattern), (self._size, self._size))

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._root_t @ (self._root @ right)


def _dense(matrix: sp.csr_array, rows: np.ndarray, width: int) -> np.ndarray:
    """The first `width` columns of a padded table of rows."""
    result, real = np.zeros((*rows.shape, width)), rows < matrix.shape[0]
    result[real] = matrix[rows[real]][:, :width].toarray()
    return result


def _padded(first: np.ndarray, sizes: np.ndarray, filler: int) -> np.ndarray:
    offset = np.arange(sizes.max())
    return np.where(offset < sizes[:, None], first[:, None] + offset, filler)


def saddle_solver(
    curvatures: list[sp.sparray], border: sp.csr_array, corner: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with ``[[sum(curvatures), border.T], [border, -diag(corner)]]``."""
    size = border.shape[1]
    side, diagonal = border.tocoo(), np.arange(size + len(corner))
    own = np.r_[sum(part.diagonal() for part in curvatures) * (1 + 1e-14) + 1e-100, -corner]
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


def scaled(matrix: sp.csr_array, factors: np.ndarray) -> sp.csr_array:
    """`matrix` with each row multiplied by its factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """``a @ b``, without waking the threads of BLAS for it."""
    return float(np.einsum("i,i", a, b))
