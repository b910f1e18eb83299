"""One small linear programme per node: its worst incoming rates within a box and some cuts."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

# Nodes share a HiGHS model up to this many entries: calls cost more below it, and pivots above.
_CHUNK = 2_000
TOLERANCE = 1e-9


class RowProgrammes:
    """Maximise over ``low <= beta <= high`` and ``cuts @ beta <= bound``, node by node.

    The programmes are in ``z = (beta - low) / (high - low)``, with rows and costs scaled to one, so
    that tolerances are relative. Each solve starts from the basis of the one before.
    """

    def __init__(
        self,
        target: np.ndarray,
        n: int,
        low: np.ndarray,
        high: np.ndarray,
        cuts: sp.csr_array,
        bound: np.ndarray,
    ) -> None:
        self.target, self.n, self.low, self.width = target, n, low, high - low
        node = target[cuts.indices[cuts.indptr[:-1]]]
        order = np.argsort(node, kind="stable")
        matrix = sp.csr_array(cuts.multiply(self.width))[order]
        scale = 1 / np.maximum(abs(matrix).sum(1), 1e-300)
        self.matrix = sp.csr_array(matrix.multiply(scale[:, None]))
        self.bound = np.clip((bound - cuts @ low)[order], -2 / scale, 2 / scale) * scale
        self.node = node[order]

    @cached_property
    def _chunks(self) -> list["_Chunk"]:
        entries = np.bincount(self.node, np.diff(self.matrix.indptr), self.n)
        chunk = np.where(entries > 0, (np.cumsum(entries) - entries) // _CHUNK, -1)
        by_chunk = np.argsort(chunk[self.target], kind="stable")
        sorted_chunks = chunk[self.target][by_chunk], chunk[self.node]
        numbers = np.unique(chunk[chunk >= 0])
        ends = [np.searchsorted(c, [numbers, numbers + 1]).T for c in sorted_chunks]
        place, chunks = np.zeros(len(self.target), np.int32), []
        for columns, rows in zip(*ends, strict=True):
            edges, rows = by_chunk[slice(*columns)], slice(*rows)
            place[edges] = np.arange(len(edges))
            part = self.matrix[rows]
            shape = part.shape[0], len(edges)
            part = sp.csr_array((part.data, place[part.indices], part.indptr), shape=shape)
            chunks.append(_Chunk(edges, rows, part, self.bound[rows]))
        return chunks

    def maximise(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates that make each node's sum of ``weight * beta`` largest, and a bound on it.

        The bound comes from the multipliers, so it holds however roughly they were found.
        """
        cost, scale = weight * self.width, np.zeros(self.n)
        np.maximum.at(scale, self.target, cost)
        cost = cost / np.where(scale > 0, scale, 1.0)[self.target]
        z, multiplier = np.ones(len(cost)), np.zeros(len(self.bound))
        for chunk in self._chunks:
            z[chunk.edges], multiplier[chunk.rows] = chunk.maximise(cost[chunk.edges])
        unpaid = np.maximum(cost - multiplier @ self.matrix, 0)
        gain = self._sum(unpaid) + np.bincount(self.node, multiplier * self.bound, self.n)
        return self.low + self.width * z, self._sum(weight * self.low) + scale * gain

    def highest(self) -> np.ndarray:
        """Each edge's largest rate."""
        result, pending = self.low + self.width, self.width > 0
        pending &= self.maximise(1 / np.where(pending, self.width, 1.0))[0] < result
        while pending.any():
            edges = np.flatnonzero(pending)
            edges = edges[np.unique(self.target[edges], return_index=True)[1]]
            beta, most = self.maximise(np.bincount(edges, minlength=len(result)).astype(float))
            result[edges] = np.clip(most[self.target[edges]], self.low[edges], result[edges])
            pending[edges] = False
            pending &= beta < result  # A vertex has many other edges at their prior limits too.
        return result

    def empty(self) -> np.ndarray:
        """The nodes for which no rates meet all cuts."""
        found = [np.zeros(0, int)]
        for chunk in self._chunks:
            nodes, member = np.unique(self.node[chunk.rows], return_inverse=True)
            found.append(nodes[chunk.excess(member) > TOLERANCE])
        return np.concatenate(found)

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.target, values, self.n)


class _Chunk:
    def __init__(
        self, edges: np.ndarray, rows: slice, matrix: sp.csr_array, bound: np.ndarray
    ) -> None:
        self.edges, self.rows, self.matrix, self.bound = edges, rows, matrix, bound
        self._model: Any = None
        self._last = np.ones(len(edges))

    def maximise(self, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solution and the cuts' multipliers."""
        if self._model is None:
            self._model = _model(self.matrix, self.bound + TOLERANCE, np.ones(len(cost)))
        elif not cost.any():
            return self._last, np.zeros(len(self.bound))
        z, dual = _solve(self._model, -cost)
        self._last = np.clip(z, 0, 1)
        return self._last, np.maximum(-dual, 0)

    def excess(self, member: np.ndarray) -> np.ndarray:
        """For each node, the least by which its cuts must give way."""
        columns, nodes = len(self.edges), member.max() + 1
        give = sp.csr_array((-np.ones(len(member)), (np.arange(len(member)), member)))
        matrix = sp.hstack([self.matrix, give], format="csr")
        model = _model(matrix, self.bound, np.r_[np.ones(columns), np.full(nodes, 4.0)])
        return _solve(model, np.r_[np.zeros(columns), np.ones(nodes)])[0][columns:]


def _model(matrix: sp.csr_array, bound: np.ndarray, upper: np.ndarray) -> Any:
    import highspy

    model = highspy.Highs()
    options: dict[str, bool | float | str] = {
        "output_flag": False,
        "presolve": "off",
        "solver": "simplex",
        "simplex_scale_strategy": 0,
        "small_matrix_value": 1e-12,
        "primal_feasibility_tolerance": TOLERANCE,
        "dual_feasibility_tolerance": TOLERANCE,
    }
    for option in options.items():
        model.setOptionValue(*option)
    model.addVars(len(upper), np.zeros(len(upper)), upper)
    entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    model.addRows(len(bound), np.full(len(bound), -np.inf), bound, *entries)
    return model


def _solve(model: Any, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    import highspy

    model.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
    # Successive rows of a record are nearly parallel, which now and then defeats one method.
    for remedy in ({}, {"simplex_scale_strategy": 2}, {"simplex_strategy": 4}, {"solver": "ipm"}):
        if remedy:
            model.clearSolver()
            model.setOptionValue(*next(iter(remedy.items())))
        model.run()
        if model.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            solution = model.getSolution()
            return np.array(solution.col_value), np.array(solution.row_dual)
    raise ValueError(
        f"A node's worst rates could not be found (HiGHS: {model.getModelStatus().name}): the set "
        "is empty, or too thin to tell. Build it with a larger noise bound."
    )
