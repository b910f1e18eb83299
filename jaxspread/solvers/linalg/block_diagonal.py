"""The block-diagonal part of the dualised programme: one small dense matrix for each node."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtrtri

# The largest factor by which a subtraction may magnify rounding.
_MOST_LOSS = 1e9


class _Stacks:
    """A vector laid out as one stack of columns for each bucket.

    Args:
        tables: for each bucket, the entries of each of its groups, padded with `size`.
    """

    def __init__(self, tables: list[np.ndarray], size: int) -> None:
        entries = np.concatenate(tables, None)
        self._place, self._flat = np.argsort(entries)[:size], np.zeros(len(entries))
        parts = np.split(self._flat, np.cumsum([table.size for table in tables])[:-1])
        self.stacks = [p.reshape(*t.shape, 1) for p, t in zip(parts, tables, strict=True)]

    def load(self, vector: np.ndarray, padding: float = 0.0) -> list[np.ndarray]:
        self._flat.fill(padding)
        self._flat[self._place] = vector
        return self.stacks

    def read(self) -> np.ndarray:
        return self._flat[self._place]

    def matrices(
        self, matrix: sp.csr_array, column: np.ndarray, tables: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Dense blocks of a `matrix` that has a row for each entry of the vector.

        Args:
            column: for each entry of `matrix`, its column within its block.
            tables: for each bucket, a table as wide as its blocks.
        """
        sizes, widths = [stack.size for stack in self.stacks], [table.shape[1] for table in tables]
        start = np.r_[0, np.repeat(widths, sizes).cumsum()]
        flat = np.zeros(start[-1])
        flat[np.repeat(start[self._place], np.diff(matrix.indptr)) + column] = matrix.data
        parts = np.split(flat, start[np.cumsum(sizes)[:-1]])
        return [p.reshape(*s.shape[:2], -1) for p, s in zip(parts, self.stacks, strict=True)]


class BlockDiagonal:
    """Products with `cuts`, and solves with ``H = cuts.T @ diag(weights) @ cuts + diag(diagonal)``.

    Groups of about one size share a bucket.

    Args:
        group, cut_group: the block of each variable and of each cut, both in ascending order.
        coupling: how each variable bears on those of the outer system.
    """

    def __init__(
        self, cuts: sp.csr_array, group: np.ndarray, cut_group: np.ndarray, coupling: sp.csr_array
    ) -> None:
        sizes, counts = np.bincount(group), np.bincount(cut_group, minlength=group[-1] + 1)
        first, first_cut = np.cumsum(sizes) - sizes, np.cumsum(counts) - counts

        # Number the variables of each group, and the outer ones that it touches, from 0.
        own = cuts.indices - np.repeat(first[cut_group], np.diff(cuts.indptr))
        owner, size = np.repeat(group, np.diff(coupling.indptr)), coupling.shape[1]
        touched, local = np.unique(owner * size + coupling.indices, return_inverse=True)
        reach = np.bincount(touched // size, minlength=len(sizes))
        first_touched, outer = np.cumsum(reach) - reach, np.r_[touched % size, 0]

        kind = np.ceil(4 * np.log2(sizes + 4)) * 64 + np.ceil(np.log2(counts + 1))
        buckets = [np.flatnonzero(kind == each) for each in np.unique(kind)]
        variables = [_padded(first[b], sizes[b], len(group)) for b in buckets]
        rows = [_padded(first_cut[b], counts[b], len(cut_group)) for b in buckets]
        reached = [outer[_padded(first_touched[b], reach[b], len(touched))] for b in buckets]
        self._variables, self._rows = _Stacks(variables, len(group)), _Stacks(rows, len(cut_group))
        self._cuts = self._rows.matrices(cuts, own, variables)
        self._coupling = self._variables.matrices(coupling, local - first_touched[owner], reached)
        self._roots: list[tuple[float, np.ndarray]] = []
        pairs = [np.broadcast_arrays(table[:, :, None], table[:, None]) for table in reached]
        where = [np.concatenate(side, None, dtype=np.int32) for side in zip(*pairs, strict=True)]
        self._outer = sp.coo_array((np.zeros(len(where[0])), where), (size, size))

    def times(self, vector: np.ndarray) -> np.ndarray:
        """``cuts @ vector``."""
        stacks = self._variables.load(vector), self._rows.stacks
        for cuts, stack, result in zip(self._cuts, *stacks, strict=True):
            np.matmul(cuts, stack, out=result)
        return self._rows.read()

    def transposed_times(self, vector: np.ndarray) -> np.ndarray:
        """``cuts.T @ vector``."""
        stacks = self._rows.load(vector), self._variables.stacks
        for cuts, stack, result in zip(self._cuts, *stacks, strict=True):
            np.matmul(cuts.mT, stack, out=result)
        return self._variables.read()

    def factor(
        self, weights: np.ndarray, diagonal: np.ndarray, scale: np.ndarray
    ) -> tuple[sp.coo_array, np.ndarray]:
        """Factor ``H``. Raises ``LinAlgError`` if rounding has made a block indefinite.

        Returns `outer`, which the next call overwrites, and `direct`. For ``C = diag(scale) @
        coupling``, ``C.T @ inv(H) @ C`` is ``outer + C.T @ diag(direct) @ C``.
        """
        stacks = self._rows.load(np.sqrt(weights)), self._variables.load(diagonal, 1.0)
        self._roots.clear()
        for cuts, weight, stack in zip(self._cuts, *stacks, strict=True):
            stack[:], sign, root = _inverse(cuts * weight, stack)
            self._roots.append((sign, root))
        self._direct = self._variables.read()
        rest, scales = self._outer.data, self._variables.load(scale)
        for (sign, root), stack, coupling in zip(self._roots, scales, self._coupling, strict=True):
            half = (root * stack.mT) @ coupling
            count, _, reach = half.shape
            products, rest = rest[: count * reach**2], rest[count * reach**2 :]
            np.matmul(sign * half.mT, half, out=products.reshape(count, reach, reach))
        return self._outer, self._direct

    def solve(self, right: np.ndarray) -> np.ndarray:
        for (sign, root), stack in zip(self._roots, self._variables.load(right), strict=True):
            np.matmul(root.mT, sign * (root @ stack), out=stack)
        return self._variables.read() + self._direct * right


def _inverse(cuts: np.ndarray, diagonal: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Invert each ``cuts.T @ cuts + diag(diagonal)``, as ``diag(direct) + sign * root.T @ root``.

    Multiplied out, the inverse would lose its small eigenvalues.
    """
    if 1.2 * cuts.shape[1] < cuts.shape[2]:
        # With few cuts Woodbury's identity is cheaper, until its subtraction loses too much.
        reduced = cuts / diagonal.mT
        small = reduced @ cuts.mT
        if small.max() < _MOST_LOSS:
            return 1 / diagonal, -1.0, _inverse_root(small, 1.0) @ reduced
    return np.zeros_like(diagonal), 1.0, _inverse_root(cuts.mT @ cuts, diagonal[..., 0])


def _inverse_root(blocks: np.ndarray, diagonal: np.ndarray | float) -> np.ndarray:
    own = np.einsum("bii->bi", blocks)
    own += diagonal + 1e-14 * own
    roots = np.linalg.cholesky(blocks.mT)
    for root in roots:
        dtrtri(root.T, overwrite_c=True)
    return roots


def _padded(first: np.ndarray, sizes: np.ndarray, filler: int) -> np.ndarray:
    offset = np.arange(sizes.max())
    return np.where(offset < sizes[:, None], first[:, None] + offset, filler)
