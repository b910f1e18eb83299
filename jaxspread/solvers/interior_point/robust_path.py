"""An interior-point method for a geometric program whose coefficients an adversary picks.

Some terms are scaled by ``floor + width * pick``, where each row's picks lie in a polytope
``G @ pick <= b``. The row's worst case is replaced by its dual, as in Han et al.::

    sum(floor * exp(a)) + b @ price <= 1,    G.T @ price = width * exp(a),    price >= 0

with ``a = F @ z + g``. The picks are the multipliers of the equality, over that of the row. Each
Newton step eliminates a row's prices and picks as one dense block, which leaves a system in ``z``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxspread.solvers.geometric_program import GeometricProgram, Iterate
from jaxspread.solvers.linalg.block_diagonal import BlockDiagonal
from jaxspread.solvers.linalg.saddle import saddle_solver

_CORRECTIONS = 2


class Picks(NamedTuple):
    """Variables in [0, 1] with ``cuts @ pick <= bound``, grouped by `row` in ascending order.

    Attributes:
        row, cut_row: the row of the form that each pick, and each cut, belongs to.
        term: the term that each pick scales, or -1.
        width: the share of that term which a pick of 0 takes away.
    """

    row: np.ndarray
    term: np.ndarray
    width: np.ndarray
    cuts: sp.csr_array
    bound: np.ndarray
    cut_row: np.ndarray


class _Step(NamedTuple):
    """Changes of `z` and the picks; then relative ones, of the rows followed by the cuts."""

    z: np.ndarray
    pick: np.ndarray
    primal: np.ndarray
    dual: np.ndarray

    def lengths(self, margin: float = 0.0) -> np.ndarray:
        """How far, up to 1, `primal` and `dual` can go and keep a share `margin` of each value."""
        return 1 / np.maximum(np.array([self.primal.min(), self.dual.min()]) / (margin - 1), 1)

    def shares(self, lengths: np.ndarray) -> np.ndarray:
        """What is left of each product of `primal` and `dual` after going so far."""
        return (1 + lengths[0] * self.primal) * (1 + lengths[1] * self.dual)


class RobustPath:
    """The current point. `primal` holds the rows' slacks and then the prices. `dual` holds their
    partners: the rows' multipliers, and then the cuts' slacks times their row's multiplier.
    """

    def __init__(
        self, form: GeometricProgram, picks: Picks, z: np.ndarray, guess: np.ndarray
    ) -> None:
        self.form, self.picks, count = form, picks, len(picks.row)
        self.lower, self.upper = np.flatnonzero(form.lo > -np.inf), np.flatnonzero(form.hi < np.inf)
        unit = sp.eye_array(len(form.c), format="csr")
        self.F = sp.vstack([form.F, -unit[self.lower], unit[self.upper]], format="csr")
        self.g = np.r_[form.g, form.lo[self.lower], -form.hi[self.upper]]
        self.row = np.r_[form.row, len(form.sizes) + np.arange(len(self.g) - len(form.g))]
        self.rows = self.row[-1] + 1
        self.curved = (np.bincount(self.row) > 1) | (np.bincount(picks.row, None, self.rows) > 0)
        # Linear rows with few entries are folded into the curvature.
        self.kept = self.curved | (np.bincount(self.row, np.diff(self.F.indptr)) > 4)
        tied = np.flatnonzero(picks.term >= 0)
        where = tied, picks.term[tied]
        self.widths = sp.csr_array((picks.width[tied], where), (count, len(self.g)))
        self.floor = 1 - self.widths.sum(0)
        self.b = np.r_[picks.bound, np.ones(count), np.zeros(count)]
        self.cut_row = np.r_[picks.cut_row, picks.row, picks.row]
        rows = np.unique(picks.row)
        groups = np.searchsorted(rows, picks.row), np.searchsorted(rows, picks.cut_row)
        self.blocks = BlockDiagonal(picks.cuts, *groups, self.widths @ self.F)
        self.Ft, self.widths_t = self.F.T.tocsr(), self.widths.T
        # Each step fills these two patterns afresh.
        self._weighted = self.Ft.copy()
        self._kept_rows = sp.csr_array(
            (np.ones(len(self.row)), (self.row, np.arange(len(self.row))))
        )[self.kept]
        self._begin(z, guess)

    def _begin(self, z: np.ndarray, guess: np.ndarray) -> None:
        """Start from `z`, which need not be feasible, and a `guess` at the rows' multipliers."""
        self.z, self.pick, self.steps = z, np.full(len(self.picks.row), 0.5), 0
        size = 1 + np.bincount(self.cut_row, None, self.rows)
        mu, exponent = 1 / size.sum(), self.F @ self.z + self.g
        room = np.maximum(-np.bincount(self.row, exponent), 1e-3)
        guess = np.r_[guess, np.zeros(self.rows - len(guess))]
        multiplier = np.where(self.curved, guess + mu * size, guess + mu / room)
        slack = np.maximum(self.b - self._limits(self.pick), 0.02)
        self.dual = np.r_[multiplier, multiplier[self.cut_row] * slack]
        self.primal = mu / self.dual
        self.primal[: self.rows] = np.where(self.curved, self.primal[: self.rows], room)
        self._measure()

    def _limits(self, pick: np.ndarray) -> np.ndarray:
        """``G @ pick``: the cuts, then both sides of the box."""
        return np.concatenate([self.blocks.times(pick), pick, -pick])

    def _paid(self, price: np.ndarray) -> np.ndarray:
        """``G.T @ price``."""
        count = len(self.picks.bound)
        upper, lower = price[count:].reshape(2, -1)
        return self.blocks.transposed_times(price[:count]) + upper - lower

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.row, values, self.rows)

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cut_row, values, self.rows)

    def _measure(self) -> None:
        (slack, price), rows = np.split(self.primal, [self.rows]), self.rows
        multiplier, curved = self.dual[:rows], self.curved[self.row]
        exponent = self.F @ self.z + self.g
        self.size = np.exp(exponent * curved)
        self.share = (self.floor + self.widths_t @ self.pick) * self.size
        self.multipliers = multiplier[self.row] * self.share
        self.slack = self.dual[rows:] / multiplier[self.cut_row]
        self.room = self.b - self._limits(self.pick)
        self.gain = self.widths @ self.size
        self.unpaid = self.gain - self._paid(price)
        self.force = self.form.c + self.Ft @ self.multipliers
        worst = self._sum(self.floor * self.size) + self._by_row(self.b * price)
        self.excess = slack + np.where(self.curved, worst - 1, self._sum(exponent))
        self.gap = float(self.primal @ self.dual)
        self.residual = float(
            multiplier @ np.abs(self.excess)
            + multiplier[self.picks.row] @ np.abs(self.unpaid)
            + (multiplier[self.cut_row] * price) @ np.abs(self.room - self.slack)
            + np.abs(self.force) @ np.minimum(self.form.hi - self.form.lo, 1.0)
        )

    def iterate(self) -> Iterate:
        terms, (lower, upper) = len(self.form.g), np.zeros((2, len(self.z)))
        lower[self.lower], upper[self.upper] = np.split(self.multipliers[terms:], [len(self.lower)])
        error = self.gap + self.residual
        return Iterate(self.z, self.multipliers[:terms], lower, upper, error, self.steps)

    def worst_sums(self, z: np.ndarray) -> np.ndarray:
        """A proven bound on the sum of each curved row at `z`, whatever is picked."""
        size, picks = np.exp((self.F @ z + self.g) * self.curved[self.row]), self.picks
        price = self.primal[self.rows :][: len(picks.bound)]
        unpaid = np.maximum(self.widths @ size - price @ picks.cuts, 0)
        paid = np.bincount(picks.cut_row, price * picks.bound, self.rows)
        return self._sum(self.floor * size) + paid + np.bincount(picks.row, unpaid, self.rows)

    def advance(self) -> bool:
        """Take a step, or say that none can be found."""
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                self._move(*self._direction())
        except (FloatingPointError, np.linalg.LinAlgError, RuntimeError, ValueError):
            return False
        return bool(np.isfinite(self.residual))

    def _direction(self) -> tuple[_Step, float]:
        """Mehrotra's step with Gondzio's corrections, and how far to stay off the boundary."""
        newton, product = self._newton(), self.primal * self.dual
        step = newton(-np.ones(len(product)))
        left = product @ step.shares(step.lengths())
        # Products that fall faster than the residuals leave the point at the boundary.
        centring = max((left / self.gap) ** 3, min(0.02 * self.residual / self.gap, 0.5))
        centre = centring * self.gap / len(product) / product
        aim = centre - 1 - step.primal * step.dual
        step = newton(aim)
        for _ in range(_CORRECTIONS):
            lengths = step.lengths()
            if lengths.min() > 0.9:
                break
            # Bring back the products that a longer step would take far from the centre.
            shares = step.shares(np.minimum(lengths + 0.3, 1))
            aim = aim + np.maximum(np.clip(shares, centre / 10, 10 * centre) - shares, -10 * centre)
            corrected = newton(aim)
            if corrected.lengths().sum() < lengths.sum():
                break
            step = corrected
        return step, np.clip(centring, 0.005, 0.1)

    def _move(self, step: _Step, margin: float) -> None:
        forward, back = step.lengths(margin)
        # An exponential is far from its tangent beyond a change of about 1.
        forward = min(forward, 1 / max(np.abs(self.F @ step.z)[self.curved[self.row]].max(), 1))
        self.z = self.z + forward * step.z
        self.pick = self.pick + back * step.pick / (1 + back * step.dual[self.picks.row])
        self.primal = self.primal * (1 + forward * step.primal)
        self.dual = self.dual * (1 + back * step.dual)
        self.steps += 1
        self._measure()

    def _newton(self) -> Callable[[np.ndarray], _Step]:
        """The step that changes each product of `primal` and `dual` by a given share."""
        rows, own, count = self.rows, self.picks.row, len(self.picks.bound)
        (slack, price), multiplier = np.split(self.primal, [rows]), self.dual[:rows]
        weight, outside = price / self.slack, self.room - self.slack
        boxed, scale = weight[count:].reshape(2, -1).sum(0), np.sqrt(multiplier[own])
        scale *= self.size[self.picks.term]
        picked, direct = self.blocks.factor(weight[:count], boxed, scale)
        inverse = self.blocks.solve
        pull = self._paid(weight * self.room)
        follow = inverse(pull)
        give = slack + self._by_row(weight * (self.room - self._limits(follow)) ** 2)
        slope, on_term = self.share + self.size * (self.widths_t @ follow), multiplier[self.row]

        folded = ~self.kept[self.row]
        diagonal = on_term * np.where(
            folded, 1 / give[self.row], self.share * self.curved[self.row]
        )
        diagonal += self.widths_t @ (self.picks.width * scale**2 * direct)
        self._weighted.data = self.Ft.data * diagonal[self.Ft.indices]
        self._kept_rows.data = (on_term * slope)[self._kept_rows.indices]
        curvature, border = (picked, self._weighted @ self.F), self._kept_rows @ self.F
        solve = saddle_solver(curvature, border, (multiplier * give)[self.kept])

        def step(aim: np.ndarray) -> _Step:
            shift = price * aim[rows:] - weight * outside
            free = inverse(self.unpaid - self._paid(shift))
            wanted = self.excess + slack * aim[:rows] + self._by_row(self.room * shift)
            wanted += np.bincount(own, self.pick * self.unpaid + pull * free, rows)
            push = on_term * (
                self.size * (self.widths_t @ free) + folded * (wanted / give)[self.row]
            )
            found = solve(-np.r_[self.force + self.Ft @ push, (multiplier * wanted)[self.kept]])
            dz = found[: len(self.z)]
            change = self.F @ dz
            growth = (self._sum(slope * change) + wanted) / give
            growth[self.kept] = found[len(self.z) :]
            pick = free + inverse(self.widths @ (self.size * change)) + follow * growth[own]
            spare = outside - self._limits(pick) + growth[self.cut_row] * self.room
            dual = np.r_[growth, spare / self.slack]
            return _Step(dz, pick, aim - dual, dual)

        return step
