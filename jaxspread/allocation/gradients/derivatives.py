"""First and second derivatives of a solve in either mode, on the host.

The optimality conditions give exact products with the transposed Jacobian. Forward mode takes one
of those for each output that can move. Second derivatives are extrapolated differences of these
exact first ones, and are given only where two step lengths agree.
"""

from collections.abc import Callable

import numpy as np

from jaxspread.allocation.errors import AllocationError
from jaxspread.allocation.gradients.host import Solved, output_shapes
from jaxspread.allocation.gradients.setting import Arguments, CallbackSetting
from jaxspread.allocation.gradients.store import KEPT, key_of
from jaxspread.allocation.plan import FAILED

# The greatest share by which a step changes any argument, in the order in which they are tried.
_STEPS = (1e-4, 3e-6, 2e-3, 1e-7)
# Two estimates must agree to the first share of their size, or to the second share of the first
# derivative's size for each unit of relative change. That is the noise of a derivative that is 0.
_AGREE, _NOISE = 1e-4, 1e-6
# The most entries of a Jacobian that are kept for further directions: 80 MB.
_MOST_ENTRIES = 10_000_000


class Derivatives:
    """The allocation at `arguments`, as a function of those that are named in `varied`.

    Args:
        near: a solve of a like problem, to start from.
    """

    def __init__(
        self,
        setting: CallbackSetting,
        arguments: Arguments,
        varied: tuple[str, ...],
        near: Solved | None = None,
    ) -> None:
        self.setting, self.arguments, self.varied, self.near = setting, arguments, varied, near
        # NaN is what comes from an earlier failure. It fails its own item alone.
        self.void = not setting.throw and any(np.isnan(v).any() for v in arguments.values())
        self.known: Solved | None = None
        self._rows: dict[tuple, Arguments] = {}

    @property
    def solved(self) -> Solved:
        if self.known is None:
            kept = KEPT.use(key_of(self.setting, self.arguments))
            self.known = kept or Solved(self.setting, self.arguments, self.near)
        return self.known

    def outputs(self, keep: bool) -> Arguments:
        """The solve's own arrays. With `keep`, it waits in the store for its derivatives."""
        if self.void:
            return self._no_outputs() | {"code": np.float64(FAILED)}
        self.known = Solved(self.setting, self.arguments, self.near)
        if keep:
            KEPT.put(key_of(self.setting, self.arguments), self.solved)
        return self.solved.outputs()

    def pull(self, cotangents: Arguments, along: Arguments | None = None) -> Arguments:
        """The gradient of the weighted outputs; or its derivative `along` a direction."""
        fill = _trivial(cotangents, along)
        if fill is not None or self.void:
            KEPT.use(key_of(self.setting, self.arguments))  # It need wait no longer.
            return {name: np.full(self.arguments[name].shape, fill or 0.0) for name in self.varied}
        if along is None:
            found = self.solved.gradient(cotangents)
            return {name: found[name] for name in self.varied}
        found = self._differenced(lambda point: point.pull(cotangents), along)
        if any(np.isnan(part).any() for part in found.values()):
            raise AllocationError(
                "This result has no second derivative here that can be computed: its gradient "
                "jumps, as it does at a tie between plans. Build the layer with smoothing."
            )
        return found

    def push(self, change: Arguments, along: Arguments | None = None) -> Arguments:
        """How the outputs move with a `change`; or the derivative of that `along` a direction.

        An output that has no second derivative is NaN, since the others may be all that is wanted.
        """
        found, fill = self._no_outputs(), _trivial(change, along)
        if fill is not None or self.void:
            return {name: part + (fill or 0.0) for name, part in found.items()}
        if along is not None:
            return self._differenced(lambda point: point.push(change), along)
        for name, index in self._moving():
            row = self._row(name, index)
            found[name][index] = sum(np.vdot(row[key], change[key]) for key in self.varied)
        return found

    def _no_outputs(self) -> Arguments:
        return {name: np.zeros(shape) for name, shape in output_shapes(self.setting).items()}

    def _moving(self) -> list[tuple[str, tuple[int, ...]]]:
        """The outputs that have derivatives. A site with no spending stays without."""
        used = [tuple(index) for index in np.argwhere(self.solved.outputs()["x"])]
        return [
            ("risk", ()),
            ("spent", ()),
            *((name, at) for name in ("x", "money") for at in used),
        ]

    def _row(self, name: str, index: tuple[int, ...]) -> Arguments:
        if (row := self._rows.get((name, index))) is None:
            unit = self._no_outputs()
            unit[name][index] = 1.0
            row = self.pull(unit)
            if len(self._rows) * sum(part.size for part in row.values()) < _MOST_ENTRIES:
                self._rows[name, index] = row
        return row

    def _differenced(
        self, first: Callable[["Derivatives"], Arguments], along: Arguments
    ) -> Arguments:
        """The derivative of `first`. An argument at the end of its range is stepped inwards."""
        here = first(self)
        total = {name: np.zeros(part.shape) for name, part in here.items()}
        outward = {
            name: np.where(way < 0, self.arguments[name] == 0, self._at_top(name))
            for name, way in along.items()
        }
        for sign in (1, -1):
            way = {
                name: sign * part * (outward[name] == (sign < 0)) for name, part in along.items()
            }
            if self.solved.solution.ok and any(part.any() for part in way.values()):
                slope = self._one_sided(first, here, way)
                total = {name: part + sign * slope[name] for name, part in total.items()}
        return total

    def _at_top(self, name: str) -> np.ndarray:
        return (self.arguments[name] > 1 - 4 * max(_STEPS)) & (name == "outbreak")

    def _one_sided(
        self, first: Callable[["Derivatives"], Arguments], here: Arguments, way: Arguments
    ) -> Arguments:
        pace = max(np.abs(part / _sizes(self.arguments[name])).max() for name, part in way.items())
        found: Arguments = {}
        for share in _STEPS:
            step = share / pace
            points = [self._moved(way, step * count) for count in (1, 2, 4)]
            if not all(point.solved.solution.ok for point in points):
                continue
            there = [first(point) for point in points]
            for name in here.keys() - found.keys():
                one, two, four = ((each[name] - here[name]) / step for each in there)
                # Both are of second order, and the first has a quarter of the second's error.
                fine, coarse = 2 * one - two / 2, two - four / 4
                allowed = _AGREE * np.abs(fine).max() + _NOISE * pace * np.abs(here[name]).max()
                if np.abs(fine - coarse).max() <= allowed:
                    found[name] = fine + (fine - coarse) / 3
            if len(found) == len(here):
                break
        return {name: found.get(name, np.nan * part) for name, part in here.items()}

    def _moved(self, way: Arguments, step: float) -> "Derivatives":
        moved = {name: self.arguments[name] + step * part for name, part in way.items()}
        return Derivatives(self.setting, self.arguments | moved, self.varied, self.solved)


def _sizes(value: np.ndarray) -> np.ndarray:
    """What counts as a change of 100% in each entry. A zero goes by the least of the others."""
    size = np.abs(value)
    return np.where(size > 0, size, size[size > 0].min() if size.any() else 1.0)


def _trivial(*factors: Arguments | None) -> float | None:
    """The value of a product with these factors, if one is not finite or is 0."""
    given = [factor.values() for factor in factors if factor is not None]
    if not all(np.isfinite(part).all() for parts in given for part in parts):
        return np.nan
    return None if all(any(part.any() for part in parts) for parts in given) else 0.0
