"""A batch of solves or derivatives on the host, shared among the cores."""

import pickle
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from jaxspread.allocation.gradients.derivatives import Derivatives
from jaxspread.allocation.gradients.host import output_shapes
from jaxspread.allocation.gradients.setting import Arguments, CallbackSetting
from jaxspread.allocation.gradients.store import KEPT, key_of
from jaxspread.allocation.gradients.workers import processes, shared

Shapes = tuple[tuple[str, tuple[int, ...]], ...]

# About the seconds of a solve, and for each node and edge at each stage.
_PER_SOLVE, _PER_TERM = 0.01, 1e-5
# A process is worth its memory only for a share of this many seconds.
_LEAST_SHARE = 0.25


class Packing(NamedTuple):
    """How the arguments lie in two flat vectors: those that are constants, and those traced."""

    setting: CallbackSetting
    fixed: Shapes
    varied: Shapes

    @property
    def outputs(self) -> Shapes:
        return tuple(output_shapes(self.setting).items())

    def arguments(self, fixed: np.ndarray, varied: np.ndarray) -> Arguments:
        return named(self.fixed, fixed) | named(self.varied, varied)

    def __reduce__(self) -> tuple:
        import cloudpickle

        return _unpacked, (cloudpickle.dumps(tuple(self)),)


@lru_cache(8)
def _unpacked(pickled: bytes) -> Packing:
    """A worker finds its kept solves by their setting, parts of which compare by identity."""
    return Packing(*pickle.loads(pickled))


def width(shapes: Shapes) -> int:
    return sum(int(np.prod(shape)) for _, shape in shapes)


def named(shapes: Shapes, flat: np.ndarray) -> Arguments:
    """The arrays that lie one after another in `flat`, which may be traced."""
    ends = np.cumsum([0, *(int(np.prod(shape)) for _, shape in shapes)]).tolist()
    parts = zip(shapes, ends, ends[1:], strict=False)
    return {name: flat[start:end].reshape(shape) for (name, shape), start, end in parts}


def evaluate_batch(
    layout: Packing,
    pulls: bool,
    keep: bool,
    fixed: np.ndarray,
    varied: np.ndarray,
    *factors: np.ndarray,
) -> np.ndarray:
    """A derivative of the solve times `factors`. Their leading axes broadcast with `varied`.

    Args:
        pulls: whether the first factor weighs the outputs, so that the result is a gradient.
            Every other factor is a change of the arguments.
        keep: with no factors, whether the solves are to wait for their derivatives.
    """
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in (varied, *factors)))
    points = varied.reshape(-1, varied.shape[-1])
    point_of = np.broadcast_to(np.arange(len(points)).reshape(varied.shape[:-1]), batch).ravel()
    flat = [np.broadcast_to(part, (*batch, part.shape[-1])) for part in factors]
    setting = layout.setting
    terms = (setting.graph.n + len(setting.graph.source)) * setting.shape[0]
    seconds = len(points) * (_PER_SOLVE + _PER_TERM * terms)
    count = max(min(processes(), len(points), int(seconds / _LEAST_SHARE)), 1)
    # From the largest down, a sweep over budgets or over a factor on the rates takes small steps,
    # and each plan's working set holds the next one's.
    chains = np.array_split(np.argsort(-points.sum(1), kind="stable"), count)
    tasks, items, here = [], [], []
    for chain in chains:
        items.append(np.flatnonzero(np.isin(point_of, chain)))
        given = [part[np.unravel_index(items[-1], batch)] if batch else part[None] for part in flat]
        uses = [np.flatnonzero(point_of[items[-1]] == k) for k in chain]
        tasks.append(partial(_chain, layout, pulls, keep, fixed, points[chain], uses, given))
        first = layout.arguments(fixed, points[chain[0]]) if count > 1 and factors else None
        here.append(first is not None and key_of(setting, first) in KEPT.solves)
    result = np.zeros((len(point_of), width(layout.varied if pulls else layout.outputs)))
    for at, found in zip(items, shared(tasks, here), strict=True):
        result[at] = found
    return result.reshape(*batch, result.shape[1])


def _chain(
    layout: Packing,
    pulls: bool,
    keep: bool,
    fixed: np.ndarray,
    points: np.ndarray,
    uses: list[np.ndarray],
    factors: list[np.ndarray],
) -> np.ndarray:
    """Solve at each of `points` in turn, for the rows of `factors` that it `uses`."""
    kinds = [layout.outputs] * pulls + [layout.varied] * (len(factors) - pulls)
    shapes, names = layout.varied if pulls else layout.outputs, tuple(dict(layout.varied))
    result, near = np.zeros((sum(map(len, uses)), width(shapes))), None
    for varied, rows in zip(points, uses, strict=True):
        point = Derivatives(layout.setting, layout.arguments(fixed, varied), names, near)
        for row in rows:
            given = [named(kind, part[row]) for kind, part in zip(kinds, factors, strict=True)]
            found = (point.pull if pulls else point.push)(*given) if given else point.outputs(keep)
            result[row] = np.concatenate([np.ravel(found[name]) for name, _ in shapes])
        near = point.known or near
    return result
