"""The gradient and Fisher information of a calibration, at a cost linear in the edges."""

from dataclasses import dataclass

import numpy as np

from jaxspread.learning.arrow import Arrow, Blocks
from jaxspread.learning.jacobian import own_effects, pull, push
from jaxspread.learning.likelihood import SHAPE, Evaluation
from jaxspread.learning.problem import Problem

# The most entries of a dense Jacobian: chosen freely, and held when there is no other way.
_DENSE_ENTRIES, _MOST_ENTRIES = 2e7, 2.5e8
_MOST_SHARED = 5_000
# A hub's parameters are cut into blocks of this size.
_LARGEST_BLOCK = 512


@dataclass(frozen=True, eq=False)
class Information:
    """Derivatives of the negative log-likelihood, without the prior.

    Unless `exact`, `matrix` leaves out how one node's parameters bear on another's means.
    """

    problem: Problem
    theta: np.ndarray
    point: Evaluation
    gradient: np.ndarray
    matrix: Arrow
    exact: bool

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The product with the whole information."""
        if self.exact:
            return self.matrix.times(vector)
        model = self.problem.model
        moved = np.asarray(push(model, self.theta, vector[None]))[..., 0]
        shape = self.problem.mask(*SHAPE.values()) * self.point.shape_information
        return np.asarray(pull(model, self.theta, self.point.weight * moved)) + shape * vector


def information(problem: Problem, theta: np.ndarray, point: Evaluation, dense: int) -> Information:
    """Treat up to `dense` parameters as one block, and more than that node by node."""
    model, free = problem.model, problem.free
    whole = len(theta) <= dense and len(theta) * model.values.size <= _DENSE_ENTRIES
    owner = np.where(whole, -1, problem.parameters.owner)
    # Fixed parameters keep their columns when few, so that fixing some compiles nothing new.
    shared = np.flatnonzero(owner < 0)
    columns = _columns(problem, theta, shared)
    root = np.sqrt(point.weight)
    gradient = np.zeros(len(theta))
    gradient[shared] = np.tensordot(point.slope, columns, 3)
    columns = columns * root[..., None]
    flat = columns.reshape(root.size, len(shared))
    shape = problem.mask(*SHAPE.values())
    corner = flat.T @ flat + np.diag(shape[shared] * point.shape_information)

    blocks, local = [], free & (owner >= 0)
    exact = not local.any() or not _coupled(problem, theta, local)
    if local.any():
        effects = np.asarray(own_effects(model, theta, point.states, np.maximum(owner, 0)))
        exact &= np.bincount(owner[local]).max() <= _LARGEST_BLOCK
        for index in _blocks(np.flatnonzero(local), owner[local]):
            nodes = owner[index[:, 0]]
            own = effects[:, index].transpose(1, 2, 0, 3)
            gradient[index] = np.einsum("bdtk,tbk->bd", own, point.slope[:, nodes])
            own = (own * root[:, nodes].transpose(1, 0, 2)[:, None]).reshape(*index.shape, -1)
            border = columns[:, nodes].transpose(1, 0, 2, 3)
            border = border.reshape(len(nodes), own.shape[2], len(shared))
            blocks.append(Blocks(index, own @ own.mT, own @ border))
    if not exact:
        gradient = np.asarray(pull(model, theta, point.slope))
    gradient = free * (gradient + shape * point.shape_slope)
    matrix = Arrow(len(theta), blocks, shared, corner)
    return Information(problem, theta, point, gradient, matrix, bool(exact))


def _columns(problem: Problem, theta: np.ndarray, which: np.ndarray) -> np.ndarray:
    """Columns of the Jacobian of the means, a few at a time."""
    model = problem.model
    if len(which) > _MOST_SHARED or len(which) * model.values.size > _MOST_ENTRIES:
        raise ValueError(
            f"{len(which):,} parameters shared between nodes, over {model.values.size:,} "
            f"observations, pass the limits of {_MOST_SHARED:,} and of {_MOST_ENTRIES:,.0f} for "
            "their product. Use fewer groups or parameters, per='edge', or a shorter record."
        )
    result = np.empty((*model.values.shape, len(which)))
    if not len(which):
        return result
    work = max(model.values.size, model.beta.size, len(theta))
    for chunk in np.array_split(
        np.arange(len(which)), min(len(which), 1 + len(which) * work // 2**22)
    ):
        directions = np.zeros((len(chunk), len(theta)))
        directions[np.arange(len(chunk)), which[chunk]] = 1.0
        result[..., chunk] = push(model, theta, directions)
    return result


def _coupled(problem: Problem, theta: np.ndarray, local: np.ndarray) -> bool:
    """Whether a node's own parameters move its state, and so its neighbours' means."""
    model = problem.model
    later = np.logical_or.accumulate(model.scored[::-1].any(1, keepdims=True))[::-1]
    if (~model.seen[:-1] & later[1:]).any():
        return True
    if model.kind == "counts":
        return bool((local & problem.mask("delta_factor")).any())
    return bool((theta[problem.mask("gain")] < 1).any())


def _blocks(index: np.ndarray, owner: np.ndarray) -> list[np.ndarray]:
    """The parameters grouped by owner: one ``(blocks, size)`` table for each size."""
    order = np.argsort(owner, kind="stable")
    index, owner = index[order], owner[order]
    position = np.arange(len(owner)) - np.searchsorted(owner, owner)
    starts = np.flatnonzero(position % _LARGEST_BLOCK == 0)
    sizes = np.diff(starts, append=len(owner))
    return [index[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]
