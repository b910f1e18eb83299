"""A batch of solves or derivatives on the host, shared among the cores."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from jaxspread.allocation.gradients.derivatives import Derivatives
from jaxspread.allocation.gradients.host import output_shapes
from jaxspread.allocation.gradients.setting import Arguments, CallbackSetting
from jaxspread.dynamics.progress import cores

Shapes = tuple[tuple[str, tuple[int, ...]], ...]

# Smaller solves spend their time in the interpreter, where threads only wait for each other.
_LEAST_THREADED = 15_000


class Packing(NamedTuple):
    """How the arguments lie in two flat vectors: those that are constants, and those traced."""

    setting: CallbackSetting
    fixed: Shapes
    varied: Shapes

    @property
    def outputs(self) -> Shapes:
        return tuple(output_shapes(self.setting).items())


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
    factors = tuple(np.broadcast_to(part, (*batch, part.shape[-1])) for part in factors)
    kinds = [layout.outputs] * pulls + [layout.varied] * (len(factors) - pulls)
    shapes = layout.varied if pulls else layout.outputs
    constants, names = named(layout.fixed, fixed), tuple(name for name, _ in layout.varied)
    result = np.zeros((len(point_of), width(shapes)))

    def work(chain: np.ndarray) -> None:
        near = None
        for k in chain:
            arguments = constants | named(layout.varied, points[k])
            point = Derivatives(layout.setting, arguments, names, near)
            for item in np.flatnonzero(point_of == k):
                at = np.unravel_index(item, batch)
                given = [named(kind, part[at]) for kind, part in zip(kinds, factors, strict=True)]
                found = (
                    (point.pull if pulls else point.push)(*given) if given else point.outputs(keep)
                )
                result[item] = np.concatenate([np.ravel(found[name]) for name, _ in shapes])
            near = point.known or near

    graph = layout.setting.graph
    threaded = graph.n + len(graph.source) >= _LEAST_THREADED
    # In order of size, a sweep over budgets or over a factor on the rates takes small steps.
    order = np.argsort(points.sum(1), kind="stable")
    _each(work, np.array_split(order, max(min(cores() if threaded else 1, len(order)), 1)))
    return result.reshape(*batch, width(shapes))


def _each(work: Callable[[np.ndarray], None], chains: list[np.ndarray]) -> None:
    if len(chains) == 1:
        return work(chains[0])
    with ThreadPoolExecutor(len(chains)) as pool:
        list(pool.map(work, chains))
