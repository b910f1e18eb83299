"""The linear system of one interior-point step, with its pattern fixed once."""

import numpy as np
import scipy.sparse as sp

from jaxspread.solvers.geometric_program import GeometricProgram
from jaxspread.solvers.linalg.ldl import Factors

# A linear constraint with more entries than this keeps a row of its own rather than fill the rest.
SHORT = 4
# Keeps the pivot of a variable that nothing bears on from being 0.
LEAST_PIVOT = 1e-100


class NewtonSystem:
    """Linearised optimality conditions, in ``z`` and a multiplier and a slack for each term.

    The finite bounds are appended to the terms of the form as linear constraints, lower bounds
    first. With ``share`` a term's multiplier over its constraint's, the conditions are::

        c + F.T @ multipliers = 0,    slack = log(share) - (F @ z + g),    multipliers * slack = mu

    Eliminating multipliers and slacks leaves the quasi-definite ``[[F.T D F, J.T], [J, -E]]``, with
    one extra row per long or curved constraint. Its entries are linear in ``D``, so one sparse
    product fills it.
    """

    def __init__(self, form: GeometricProgram) -> None:
        n = len(form.c)
        self.lower, self.upper = np.flatnonzero(form.lo > -np.inf), np.flatnonzero(form.hi < np.inf)
        bounded = np.r_[self.lower, self.upper]
        signs = np.r_[-np.ones(len(self.lower)), np.ones(len(self.upper))]
        bounds = sp.csr_array((signs, bounded, np.arange(len(signs) + 1)), (len(signs), n))
        self.F = sp.vstack([form.F, bounds], format="csr")
        self.F.sum_duplicates()
        self.Ft = self.F.T.tocsr()
        self.g = np.r_[form.g, form.lo[self.lower], -form.hi[self.upper]]
        self.row = np.r_[form.row, len(form.sizes) + np.arange(len(signs))]
        self.curved = np.bincount(self.row)[self.row] > 1
        self.curved_terms = np.flatnonzero(self.curved)
        self.curved_rows = self.row[self.curved_terms]
        entries = np.diff(self.F.indptr)
        self._long = np.flatnonzero(~self.curved & (entries > SHORT))
        kept = self.curved.copy()
        kept[self._long] = True
        terms = np.flatnonzero(kept)
        place = np.cumsum(np.diff(self.row[terms], prepend=-1) != 0) - 1
        extra = int(place.max(initial=-1)) + 1
        self._sum = sp.csr_array((np.ones(len(terms)), (place, terms)), (extra, len(kept)))
        self._place = np.full(len(kept), extra)
        self._place[terms] = place
        self._lay_out(n + extra, entries)
        self._factors: Factors | None = None

    def _lay_out(self, size: int, entries: np.ndarray) -> None:
        """Find the upper triangle's pattern, and the map from ``D`` to its entries."""
        F, n = self.F, self.F.shape[1]
        term = np.repeat(np.arange(len(entries)), entries)
        partners = F.indptr[term + 1] - np.arange(F.nnz)
        partners[np.isin(term, self._long)] = 0
        a = np.repeat(np.arange(F.nnz), partners)
        b = a + np.arange(len(a)) - np.repeat(np.cumsum(partners) - partners, partners)
        j = np.flatnonzero(self._place[term] < size - n)
        diagonal = np.arange(size)
        rows = np.r_[F.indices[a], F.indices[j], diagonal]
        columns = np.r_[F.indices[b], n + self._place[term[j]], diagonal].astype(np.int64)
        keys, slot = np.unique(columns * size + rows, return_inverse=True)
        values = np.r_[F.data[a] * F.data[b], F.data[j]]
        where = slot[: len(values)], np.r_[term[a], term[j]]
        self._fill = sp.csr_array((values, where), (len(keys), len(entries)))
        self._diagonal = slot[len(values) :]
        starts = np.searchsorted(keys, np.arange(size + 1) * size)
        self._matrix = sp.csc_matrix((np.ones(len(keys)), keys % size, starts), (size, size))

    def factor(self, multipliers: np.ndarray, slack: np.ndarray, damping: float = 0.0) -> None:
        """Linearise at `multipliers` and `slack`."""
        n = self.F.shape[1]
        self.multipliers, self.slack = multipliers, slack
        self._d = d = multipliers / (self.curved + slack)
        d[self._long] = multipliers[self._long]
        data = self._fill @ d
        data[self._diagonal[:n]] = data[self._diagonal[:n]] * (1 + damping) + LEAST_PIVOT
        data[self._diagonal[n:]] = -(self._sum @ (d * (slack + damping)))
        self._matrix.data = data
        if self._factors is None:
            self._factors = Factors(self._matrix)
        else:
            self._factors.update(self._matrix)

    def solve(
        self, dual: np.ndarray, h: np.ndarray, refine: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The changes ``dz`` and ``dmultipliers`` that satisfy the linearised conditions::

            F.T @ dmultipliers = -dual
            dlog(share) + slack / multipliers * dmultipliers - F @ dz = h

        The map from ``(-dual, h)`` to ``(dz, dmultipliers)`` is its own transpose up to the
        sign of ``dz``, so the same call gives derivatives of a solution in either mode.
        """
        assert self._factors is not None, "factor comes first"
        n, d, long = len(dual), self._d, self._long
        change, moved, dz = d * h, h, np.zeros(n)
        right = self._sum @ change
        change[long] = 0.0
        w = np.zeros(len(right) + 1)
        for attempt in range(refine + 1):
            if attempt:
                pull = moved - self.slack * w[self._place]
                right = self._sum @ (d * pull)
            step = self._factors.solve(-np.concatenate([dual + self.Ft @ change, right]))
            dz += step[:n]
            w[:-1] += step[n:]
            moved = self.F @ dz + h
            change = d * (moved + w[self._place])
            change[long] = d[long] * w[self._place[long]]
        return dz, change
