"""Left-looking supernodal ``L D L.T``, for a pattern that has been factored once already.

Neighbouring columns with about the same rows form a dense panel, so that most of the work is matrix
products. There is no pivoting, which a quasi-definite matrix does not need.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from jaxspread._compiling import cached

# The most columns of a panel. A column joins the next if it has this share of that one's rows.
_WIDEST, _ALIKE = 48, 0.85
# The rows that are eliminated together; no fewer than a panel has columns.
_STRIP = 64

_compiled = cached(fastmath={"reassoc", "contract"})
# An index that cannot be negative needs no check, so that loops can be vectorised.
_at = cast(Callable[[int], int], np.uint64)


class _Panels(NamedTuple):
    """Panel ``k`` has the columns from ``first[k]``, the rows from ``rows[start[k]]``, of which its
    own columns are the first, and the values from ``offset[k]``, row by row.
    """

    first: np.ndarray
    start: np.ndarray
    offset: np.ndarray
    rows: np.ndarray
    of_column: np.ndarray


class Supernodal:
    """Factors of matrices with the pattern of `upper`, a triangle. Call `update` before `solve`.

    Args:
        lower: the pattern of ``L`` under its diagonal, with sorted rows.
        order: the row of the matrix that each row of ``L`` stands for.
    """

    def __init__(self, upper: sp.csc_matrix, lower: sp.csc_matrix, order: np.ndarray) -> None:
        self._order, self._panels = order, _panels(lower)
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        ends = place[upper.indices], np.repeat(place, np.diff(upper.indptr))
        where = np.maximum(*ends), np.minimum(*ends)
        entries = sp.csc_array((np.arange(upper.nnz), where), upper.shape)
        self._entries = entries.indptr.astype(np.int64), entries.indices.astype(np.int32)
        self._source = entries.data
        self._values, self._pivots = np.empty(self._panels.offset[-1]), np.empty(len(order))
        self._tallest = int(np.diff(self._panels.start).max())

    def update(self, upper: sp.csc_matrix) -> None:
        links = np.full((3, len(self._panels.first)), -1)
        room = np.zeros(max(self._tallest, _STRIP) * _WIDEST), np.empty(_WIDEST**2)
        matrix = *self._entries, upper.data[self._source]
        place = np.empty(len(self._order), np.int64)
        _factor(*self._panels, *matrix, self._values, self._pivots, links, place, *room)
        if not (np.isfinite(self._pivots).all() and self._pivots.all()):
            raise ValueError("The matrix is not quasi-definite.")

    def solve(self, right: np.ndarray) -> np.ndarray:
        x, result = right[self._order], np.empty(len(right))
        _solve(*self._panels[:4], self._values, self._pivots, x)
        result[self._order] = x
        return result


def _panels(lower: sp.csc_matrix) -> _Panels:
    size, count = lower.shape[0], np.diff(lower.indptr)
    column = np.arange(size)
    # Where a column's first row is the next column, its other rows are among that column's.
    parent = np.where(count > 0, lower.indices[np.minimum(lower.indptr[:-1], lower.nnz - 1)], -1)
    joins = np.r_[False, (parent[:-1] == column[1:]) & (count[:-1] >= _ALIKE * count[1:])]
    run = np.maximum.accumulate(np.where(joins, 0, column))
    opens = (column - run) % _WIDEST == 0
    first = np.r_[np.flatnonzero(opens), size]
    width, below = np.diff(first), lower[:, first[1:] - 1]
    height = width + np.diff(below.indptr)
    start, of_column = np.r_[0, np.cumsum(height)], np.cumsum(opens) - 1
    own, rows = np.zeros(start[-1], bool), np.empty(start[-1], np.int32)
    own[start[of_column] + column - first[of_column]] = True
    rows[own], rows[~own] = column, below.indices
    return _Panels(first, start, np.r_[0, np.cumsum(height * width)], rows, of_column)


@_compiled
def _eliminate(
    values: np.ndarray,
    base: int,
    height: int,
    width: int,
    pivots: np.ndarray,
    left: int,
    square: np.ndarray,
    strip: np.ndarray,
) -> None:
    """Factor one panel in place, a strip of rows at a time, which is turned to run down columns."""
    if width == 1:
        pivots[left] = values[base]
        for i in range(1, height):
            values[_at(base + i)] /= pivots[left]
        return
    for top in range(0, height, _STRIP):
        tall = min(_STRIP, height - top)
        for i in range(tall):
            for j in range(width):
                strip[_at(j * _STRIP + i)] = values[_at(base + (top + i) * width + j)]
        for j in range(width):
            for c in range(j):
                if top == 0:
                    square[_at(j * width + c)] = strip[_at(c * _STRIP + j)] / pivots[left + c]
                factor = square[_at(j * width + c)]
                for i in range(_STRIP):
                    strip[_at(j * _STRIP + i)] -= factor * strip[_at(c * _STRIP + i)]
            if top == 0:
                pivots[left + j] = strip[_at(j * _STRIP + j)]
        for j in range(width):
            share = 1 / pivots[left + j]
            for i in range(tall):
                values[_at(base + (top + i) * width + j)] = strip[_at(j * _STRIP + i)] * share


@_compiled
def _subtract(
    update: np.ndarray,
    tall: int,
    wide: int,
    rows: np.ndarray,
    top: int,
    place: np.ndarray,
    values: np.ndarray,
) -> None:
    """Take an `update` off a panel. Its rows and its columns are the `rows` from `top`."""
    solid = rows[top + wide - 1] - rows[top] == wide - 1
    for i in range(tall):
        row = place[_at(rows[_at(top + i)])]
        if solid:
            row += rows[top]
            for j in range(wide):
                values[_at(row + j)] -= update[_at(i * wide + j)]
        else:
            for j in range(wide):
                values[_at(row + rows[_at(top + j)])] -= update[_at(i * wide + j)]


@_compiled
def _factor(
    first: np.ndarray,
    start: np.ndarray,
    offset: np.ndarray,
    rows: np.ndarray,
    of_column: np.ndarray,
    pointers: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    values: np.ndarray,
    pivots: np.ndarray,
    links: np.ndarray,
    place: np.ndarray,
    product: np.ndarray,
    scaled: np.ndarray,
) -> None:
    """Each finished panel waits in a list, at the next panel that it has rows in."""
    head, following, reached = links[0], links[1], links[2]
    for k in range(len(first) - 1):
        left, width, height = first[k], first[k + 1] - first[k], start[k + 1] - start[k]
        for at in range(offset[k], offset[k + 1]):
            values[_at(at)] = 0.0
        for i in range(height):
            place[_at(rows[_at(start[k] + i)])] = offset[k] + i * width - left
        for j in range(left, left + width):
            for entry in range(pointers[j], pointers[j + 1]):
                values[_at(place[_at(indices[_at(entry)])] + j)] = data[_at(entry)]

        # The panel itself comes last in its list, when all that updates it has done so.
        other = head[k] if head[k] >= 0 else k
        while True:
            after, top, end = following[other], reached[other], start[other + 1]
            if other == k:
                bottom = start[k] + width
                _eliminate(values, offset[k], height, width, pivots, left, scaled, product)
            else:
                bottom, depth = top, first[other + 1] - first[other]
                while bottom < end and rows[_at(bottom)] < left + width:
                    bottom += 1
                base, own = offset[other] + (top - start[other]) * depth, first[other]
                tall, wide = end - top, bottom - top
                if depth == 1:
                    for j in range(wide):
                        factor, column = values[_at(base + j)] * pivots[own], rows[_at(top + j)]
                        for i in range(j, tall):
                            at = place[_at(rows[_at(top + i)])] + column
                            values[_at(at)] -= factor * values[_at(base + i)]
                else:
                    block = values[base : base + tall * depth].reshape(tall, depth)
                    for j in range(wide):
                        for c in range(depth):
                            scaled[_at(j * depth + c)] = block[j, c] * pivots[_at(own + c)]
                    update = product[: tall * wide].reshape(tall, wide)
                    np.dot(block, scaled[: wide * depth].reshape(wide, depth).T, update)
                    _subtract(product, tall, wide, rows, top, place, values)
            if bottom < end:
                target = of_column[_at(rows[_at(bottom)])]
                reached[other], following[other], head[target] = bottom, head[target], other
            if other == k:
                break
            other = after if after >= 0 else k


@_compiled
def _solve(
    first: np.ndarray,
    start: np.ndarray,
    offset: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    pivots: np.ndarray,
    x: np.ndarray,
) -> None:
    for k in range(len(first) - 1):
        left, width = first[k], first[k + 1] - first[k]
        for i in range(1, start[k + 1] - start[k]):
            total, row = 0.0, offset[k] + i * width
            for c in range(min(i, width)):
                total += values[_at(row + c)] * x[_at(left + c)]
            x[_at(rows[_at(start[k] + i)])] -= total
    for j in range(len(x)):
        x[j] /= pivots[j]
    for k in range(len(first) - 2, -1, -1):
        left, width = first[k], first[k + 1] - first[k]
        for i in range(start[k + 1] - start[k] - 1, 0, -1):
            known, row = x[_at(rows[_at(start[k] + i)])], offset[k] + i * width
            for c in range(min(i, width)):
                x[_at(left + c)] -= values[_at(row + c)] * known
