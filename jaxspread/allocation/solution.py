"""What a method returns, and the two steps that every solution then goes through."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from jaxspread._checks import Floats, is_traced
from jaxspread.allocation.plan import FAILED, INFEASIBLE, OPTIMAL, Benefit, Prevented
from jaxspread.allocation.resources.space import DecisionSpace
from jaxspread.network import Network

# A gap within this share of the tolerance is that of a solution sharpened for its derivatives.
_SHARP = 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """An allowed decision with its true value, and what is known of it. Numbers may be traced.

    Attributes:
        x: the decision, in `space`.
        value: the objective plus `shift`, which makes a growth rate positive.
        gap: the relative optimality gap of `value` or, under a cap, of the spending.
        code: an index into `STATUSES`. If it says that there is no plan, `x` is the nearest miss:
            of least value, or of least growth where every value is infinite.
        surplus: whether some of the money may have bought nothing.
        finite_discount: where the value is infinite, a discount past which it would not be.
        message: why there is no plan, where that does not follow from the rest.
        worst: under uncertain rates, the untouched network that attains `value`.
        money, spent: the spending by site and in all, where a method has their derivatives.
        error, benefit, doses: as `Plan`'s `risk_error`, `benefit` and `doses`.
        prevented: as in `Plan`.
        closed: which nodes the plan keeps from starting an outbreak, if it keeps any.
    """

    space: DecisionSpace
    x: Floats
    value: Floats
    shift: float = 0.0
    gap: Floats = np.inf
    code: Floats = FAILED
    surplus: bool = False
    finite_discount: float | None = None
    message: str = ""
    worst: Network | None = None
    money: Floats | None = None
    spent: Floats | None = None
    error: float = 0.0
    benefit: Benefit | None = None
    doses: np.ndarray | None = None
    closed: np.ndarray | None = None
    prevented: Prevented | None = None

    @property
    def ok(self) -> bool:
        return self.code < INFEASIBLE

    @property
    def risk(self) -> Floats:
        return self.value - self.shift

    def with_(self, **changes: object) -> Self:
        return replace(self, **changes)  # type: ignore[arg-type]


Found = TypeVar("Found", bound=Solution)


def relative_gap(lower: float, size: float) -> float:
    """The share of `size` by which the `lower` bound is below it."""
    return float(np.clip(1 - lower / size, 0.0, 1.0)) if size else 0.0


def return_surplus(
    solution: Found, tol: float, allowance: float, cheapest: Callable[[float], Found | None]
) -> Found:
    """Leave unspent the money that buys nothing, as it does once a maximum no longer falls.

    The plan becomes the cheapest one whose value is under a cap just above the least. The cap is a
    fixed share above it where the gap is negligible, so that the plan is smooth in the arguments.

    Args:
        tol: the gap that the result must still be within.
        allowance: twice the greatest share of the value that may be given up.
        cheapest: the least spending under a cap on the value, or None if it is not found.
    """
    if not solution.surplus:
        return solution
    spare = tol if solution.gap <= _SHARP * tol else tol - solution.gap
    margin = min(allowance, spare) / 2
    found = cheapest(solution.value * (1 + margin))
    if found is None:
        return solution.with_(surplus=False)
    gap = relative_gap(solution.value * (1 - solution.gap), found.value)
    return found.with_(gap=gap, code=OPTIMAL, surplus=False)


def certified(solution: Solution, tol: float) -> Solution:
    """Whatever a method says, a solution is optimal only if its gap is within `tol`."""
    if is_traced(solution.code) or solution.code != OPTIMAL or solution.gap <= tol:
        return solution
    return solution.with_(code=FAILED)
