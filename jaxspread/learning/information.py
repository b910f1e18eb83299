"""The gradient and Fisher information of a calibration, at a cost linear in the edges."""

from dataclasses import dataclass, replace

import numpy as np

from jaxspread.learning.arrow import Arrow, Blocks
from jaxspread.learning.jacobian import own_effects, pull, push
from jaxspread.learning.likelihood import SHAPES, Evaluation
from jaxspread.learning.problem import Problem

# The most entries of a dense Jacobian: chosen freely, and held when there is no other way.
_DENSE_ENTRIES, _MOST_ENTRIES = 2e7, 2.5e8
_MOST_SHARED = 5_000
# A hub's parameters are cut into blocks of this size.
_LARGEST_BLOCK = 512
# A secant update is skipped if the step met less than this share of the expected curvature.
_LEAST_CURVATURE = 0.01
# Up to this many parameters of single nodes, their whole Jacobian costs little more than the rest.
_FEW_LOCAL = 32
# The directions in each pass of a model that is not plain, which takes seconds to compile.
_CHUNK = 8


@dataclass(frozen=True, eq=False)
class Information:
    """Derivatives of the negative log-likelihood, without the prior.

    Unless `exact`, `matrix` leaves out how one node's parameters bear on another's means. If
    `secant`, it is a guess that changes in the gradient correct, and is good for steps only.
    """

    problem: Problem
    theta: np.ndarray
    point: Evaluation
    gradient: np.ndarray
    matrix: Arrow
    exact: bool
    secant: bool = False

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The product with the whole information."""
        if self.exact:
            return self.matrix.times(vector)
        model = self.problem.model
        moved = np.asarray(push(model, self.theta, vector[None]))[..., 0]
        result = np.array(pull(model, self.theta, self.point.weight * moved))
        shape = self.problem.mask(*SHAPES)
        result[shape] += self.point.shape_information @ vector[shape]
        return result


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
    if model.plain:
        gradient[shared] = np.tensordot(point.slope, columns, 3)
    columns *= root[..., None]
    flat = columns.reshape(root.size, len(shared))
    shape, corner = problem.mask(*SHAPES), flat.T @ flat
    corner[np.ix_(shape[shared], shape[shared])] += point.shape_information

    blocks, local = [], free & (owner >= 0)
    exact = not local.any() or not _coupled(problem, theta, local)
    if local.any():
        if model.plain:
            effects = np.asarray(own_effects(model, theta, point.states, np.maximum(owner, 0)))
        else:
            effects = _own_columns(problem, theta, local)
        exact &= np.bincount(owner[local]).max() <= _LARGEST_BLOCK
        for index in _blocks(np.flatnonzero(local), owner[local]):
            nodes = owner[index[:, 0]]
            own = effects[:, index].transpose(1, 2, 0, 3)
            gradient[index] = np.einsum("bdtk,tbk->bd", own, point.slope[:, nodes])
            own = (own * root[:, nodes].transpose(1, 0, 2)[:, None]).reshape(*index.shape, -1)
            border = columns[:, nodes].transpose(1, 0, 2, 3)
            border = border.reshape(len(nodes), own.shape[2], len(shared))
            blocks.append(Blocks(index, own @ own.mT, own @ border))
    if model.plain:
        gradient = gradient if exact else np.array(pull(model, theta, point.slope))
        gradient[shape] += point.shape_slope
    else:
        gradient = point.gradient
    matrix = Arrow(len(theta), blocks, shared, corner)
    return Information(problem, theta, point, free * gradient, matrix, bool(exact))


def for_steps(problem: Problem, theta: np.ndarray, point: Evaluation, dense: int) -> Information:
    """`information`, or for many nodes a cheaper start for `by_secant`, taken node by node."""
    local = np.count_nonzero(problem.parameters.owner >= 0)
    if point.gradient is None or len(theta) > dense or local <= _FEW_LOCAL:
        return information(problem, theta, point, dense)
    info = information(problem, theta, point, 0)
    return replace(info, matrix=info.matrix.dense(), exact=True, secant=True)


def by_secant(info: Information, theta: np.ndarray, point: Evaluation) -> Information | None:
    """`info` at a new point by a BFGS update, which needs no Jacobian; None if there is none.

    Near the optimum this also learns the curvature that the Fisher information leaves out.
    """
    problem = info.problem
    if point.gradient is None or len(info.matrix.shared) < len(theta):
        return None
    step, gradient = theta - info.theta, problem.free * point.gradient
    prior = np.diag(problem.surprise(theta)[1] ** 2)
    curvature = info.matrix.corner + prior
    expected, found = problem.free * (curvature @ step), gradient - info.gradient + prior @ step
    if not step @ found > _LEAST_CURVATURE * (step @ expected) > 0:
        return None
    change = np.outer(found, found) / (step @ found)
    change -= np.outer(expected, expected) / (step @ expected)
    matrix = info.matrix._replace(corner=info.matrix.corner + change)
    return replace(info, theta=theta, point=point, gradient=gradient, matrix=matrix, secant=True)


def _own_columns(problem: Problem, theta: np.ndarray, local: np.ndarray) -> np.ndarray:
    """`own_effects` for any model: one pass moves one parameter of every node at once."""
    model, index = replace(problem.model, alone=np.asarray(True)), np.flatnonzero(local)
    index = index[np.argsort(problem.parameters.owner[index], kind="stable")]
    owner = problem.parameters.owner[index]
    turn = np.arange(len(owner)) - np.searchsorted(owner, owner)
    effects = np.zeros((len(model.values), len(theta), model.values.shape[2]))
    for first in range(0, turn.max() + 1, _CHUNK):
        now = (first <= turn) & (turn < first + _CHUNK)
        directions = np.zeros((_CHUNK, len(theta)))
        directions[turn[now] - first, index[now]] = 1.0
        moved = np.asarray(push(model, theta, directions))
        effects[:, index[now]] = moved.swapaxes(2, 3)[:, owner[now], turn[now] - first]
    return effects


def _columns(problem: Problem, theta: np.ndarray, which: np.ndarray) -> np.ndarray:
    """Columns of the Jacobian of the means, a few at a time."""
    model = problem.model
    if len(which) > _MOST_SHARED or len(which) * model.values.size > _MOST_ENTRIES:
        raise ValueError(
            f"{len(which):,} parameters shared between nodes, over {model.values.size:,} "
            f"observations, pass the limits of {_MOST_SHARED:,} and of {_MOST_ENTRIES:,.0f} for "
            "their product. Use fewer groups or parameters, per='edge', or a shorter record."
        )
    rows, nodes, outbreaks = model.values.shape
    result = np.empty((rows, nodes + model.filtered, outbreaks, len(which)))
    if not len(which):
        return result
    work = max(model.values.size, model.beta.size, len(theta))
    size = -(-len(which) // min(len(which), 1 + len(which) * work // 2**22))
    size = size if model.plain else _CHUNK
    for first in range(0, len(which), size):
        # Every chunk has the same size, so that they share one compilation.
        chunk = which[first : first + size]
        directions = np.zeros((size, len(theta)))
        directions[np.arange(len(chunk)), chunk] = 1.0
        moved = np.asarray(push(model, theta, directions))
        result[..., first : first + size] = moved[..., : len(chunk)]
    return result


def _coupled(problem: Problem, theta: np.ndarray, local: np.ndarray) -> bool:
    """Whether a node's own parameters move its state, and so its neighbours' means."""
    model = problem.model
    later = np.logical_or.accumulate(model.scored[::-1].any(1, keepdims=True))[::-1]
    if not model.plain or (~model.seen[:-1] & later[1:]).any():
        return True
    if model.kind == "counts":
        return bool((local & problem.mask("delta_factor", "earlier")).any())
    return bool((theta[problem.mask("gain")] < 1).any())


def _blocks(index: np.ndarray, owner: np.ndarray) -> list[np.ndarray]:
    """The parameters grouped by owner: one ``(blocks, size)`` table for each size."""
    order = np.argsort(owner, kind="stable")
    index, owner = index[order], owner[order]
    position = np.arange(len(owner)) - np.searchsorted(owner, owner)
    starts = np.flatnonzero(position % _LARGEST_BLOCK == 0)
    sizes = np.diff(starts, append=len(owner))
    return [index[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]
