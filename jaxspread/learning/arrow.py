"""Symmetric matrices with one small block per node and a dense border of shared parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

# With the diagonal scaled to one, an eigenvalue below this is rounding, not information.
_NULL = 1e-12


class Blocks(NamedTuple):
    """All blocks of one size: their parameters, their matrices and their border."""

    members: np.ndarray
    matrix: np.ndarray
    border: np.ndarray


class Arrow(NamedTuple):
    """Positive semidefinite, and zero in the rows that neither `blocks` nor `shared` name."""

    size: int
    blocks: list[Blocks]
    shared: np.ndarray
    corner: np.ndarray

    def diagonal(self) -> np.ndarray:
        result = np.zeros(self.size)
        result[self.shared] = self.corner.diagonal()
        for index, matrix, _ in self.blocks:
            result[index] = matrix.diagonal(axis1=1, axis2=2)
        return result

    def times(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros(self.size)
        shared = vector[self.shared]
        result[self.shared] = self.corner @ shared
        for index, matrix, border in self.blocks:
            result[index] = np.einsum("bij,bj->bi", matrix, vector[index]) + border @ shared
            result[self.shared] += np.tensordot(vector[index], border, 2)
        return result

    def dense(self) -> "Arrow":
        """The same matrix as one corner."""
        whole = np.zeros((self.size, self.size))
        whole[np.ix_(self.shared, self.shared)] = self.corner
        for index, matrix, border in self.blocks:
            whole[index[:, :, None], index[:, None]] = matrix
            whole[index[:, :, None], self.shared] = whole[self.shared, index[:, :, None]] = border
        return Arrow(self.size, [], np.arange(self.size), whole)

    def _normalised(self, keep: np.ndarray, extra: np.ndarray) -> tuple["Arrow", np.ndarray]:
        """The `keep` rows, with `extra` on the diagonal, scaled to a unit diagonal."""
        diagonal = self.diagonal() + extra
        keep = keep & (diagonal > 0)
        scale = keep / np.sqrt(np.where(keep, diagonal, 1.0))

        def scaled(index: np.ndarray, matrix: np.ndarray) -> np.ndarray:
            result = matrix * scale[index][..., :, None] * scale[index][..., None, :]
            np.einsum("...ii->...i", result)[...] = 1.0
            return result

        blocks = [
            Blocks(i, scaled(i, matrix), border * scale[i][..., None] * scale[self.shared])
            for i, matrix, border in self.blocks
        ]
        return Arrow(self.size, blocks, self.shared, scaled(self.shared, self.corner)), scale

    def _eliminated(self, inverses: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        """How the blocks follow the shared parameters, and the Schur complement."""
        follow = [inverse @ b.border for inverse, b in zip(inverses, self.blocks, strict=True)]
        schur = self.corner.copy()
        for block, moved in zip(self.blocks, follow, strict=True):
            schur -= np.tensordot(block.border, moved, ((0, 1), (0, 1)))
        return follow, schur

    def log_determinant(self, keep: np.ndarray, extra: np.ndarray) -> float:
        """That of the `keep` rows, with `extra` added to the diagonal."""
        arrow, scale = self._normalised(keep, extra)
        schur = arrow._eliminated([np.linalg.inv(block.matrix) for block in arrow.blocks])[1]
        parts = [np.linalg.slogdet(m)[1].sum() for m in (schur, *(b.matrix for b in arrow.blocks))]
        return float(sum(parts) - 2 * np.log(scale[scale > 0]).sum())

    def solver(self, keep: np.ndarray, extra: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Solve the `keep` rows with `extra` added to the diagonal; other unknowns are zero."""
        arrow, scale = self._normalised(keep, extra)
        inverses = [np.linalg.inv(block.matrix) for block in arrow.blocks]
        follow, schur = arrow._eliminated(inverses)
        factors = scipy.linalg.lu_factor(schur, check_finite=False)

        def solve(right: np.ndarray) -> np.ndarray:
            right, result = scale * right, np.zeros(self.size)
            shared = right[self.shared]
            for block, moved in zip(self.blocks, follow, strict=True):
                shared = shared - np.tensordot(right[block.members], moved, 2)
            result[self.shared] = shared = scipy.linalg.lu_solve(factors, shared, 0, False, False)
            for block, inverse, moved in zip(self.blocks, inverses, follow, strict=True):
                own = np.einsum("bij,bj->bi", inverse, right[block.members])
                result[block.members] = own - moved @ shared
            return scale * result

        return solve

    def inverse_root(
        self, keep: np.ndarray, extra: np.ndarray
    ) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray, int]:
        """Find ``R`` with ``R Rᵀ`` a generalised inverse.

        Also returns which rows the null space touches, its part in the shared rows, and the rank.
        """
        arrow, scale = self._normalised(keep, extra)
        parts = [_split(block.matrix) for block in arrow.blocks]
        follow, schur = arrow._eliminated([root @ root.mT for root, _ in parts])
        root, null = _split(schur)
        loading = np.zeros(self.size)
        loading[self.shared] = (null**2).sum(-1)
        nullity = loading.sum()
        entries = [(self.shared[:, None], self.shared, root)]
        for block, (own, own_null), moved in zip(self.blocks, parts, follow, strict=True):
            rows = block.members[..., None]
            entries += [(rows, block.members[:, None], own), (rows, self.shared, -moved @ root)]
            loading[block.members] = (own_null**2).sum(-1) + ((moved @ null) ** 2).sum(-1)
            nullity += (own_null**2).sum()
        flat = [[a.ravel() for a in np.broadcast_arrays(*entry)] for entry in entries]
        rows, columns, values = map(np.concatenate, zip(*flat, strict=True))
        result = scipy.sparse.csr_array((scale[rows] * values, (rows, columns)), (self.size,) * 2)
        result.eliminate_zeros()
        rank = np.count_nonzero(scale) - round(nullity)
        null = (null * (np.abs(null) > 1e-6))[:, null.any(0)] * scale[self.shared, None]
        unseen = np.flatnonzero((keep & (scale == 0))[self.shared])
        moves = np.zeros((self.size, null.shape[1] + len(unseen)))
        moves[self.shared, : null.shape[1]] = null
        moves[self.shared[unseen], null.shape[1] + np.arange(len(unseen))] = 1.0
        return result, keep & ((scale == 0) | (loading > 1e-8)), moves, rank


def _split(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A root of the pseudo-inverse and a basis of the null space, both padded with zeros."""
    values, vectors = np.linalg.eigh(matrix)
    null = (values < _NULL)[..., None, :]
    return ~null * vectors / np.sqrt(np.maximum(values, _NULL))[..., None, :], null * vectors
