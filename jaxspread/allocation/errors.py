"""Why there is no plan, and what to do about it."""

import numpy as np

from jaxspread.allocation.plan import FAILED, INFEASIBLE, STATUSES
from jaxspread.allocation.solution import Solution
from jaxspread.solvers.solver import Solver

_FIGURES = 6  # Of a discount in a message.


class AllocationError(ValueError):
    """There is no plan to give.

    Attributes:
        status: ``"infeasible"`` or ``"failed"``.
        least_risk: where a risk cap cannot be met, the least risk that can; else NaN.
    """

    def __init__(self, message: str, status: str = "failed", least_risk: float = np.nan) -> None:
        super().__init__(message)
        self.status, self.least_risk = status, least_risk


class Unsupported(ValueError, TypeError):
    """The solver that was asked for does not take this kind of problem."""


def failure(solution: Solution, solver: Solver, cap: float | None, staged: bool) -> AllocationError:
    """The error for a `solution` that is no plan."""
    limits = "budget and the bounds" if solution.space.budgets else "bounds"
    discount = _discount(solution.finite_discount, staged)
    if solution.message:
        message = solution.message
    elif solution.code == FAILED:
        reached = "found no plan that could be certified"
        if solver.tol < solution.gap < 1:
            reached = f"reached a gap of {solution.gap:.2g}, not {solver.tol:g}"
        remedies = ["give the solver a larger tol", *solver.remedies]
        if cap is not None:
            remedies.append("raise risk_cap if it is close to the least attainable risk")
        if solution.finite_discount is not None:
            reached, remedies[0] = "found no plan of finite risk", f"use {discount}"
        message = f"{solver.name} {reached}. You can {', or '.join(remedies)}."
    elif np.isfinite(solution.value):
        message = (
            f"risk_cap {cap:.9g} cannot be met: the least that the {limits} allow is "
            f"{solution.risk:.9g}, to a gap of {solution.gap:.1g}. Raise risk_cap, or widen them."
        )
    else:
        message = (
            "The risk is infinite whatever is bought: spread outruns the discount. "
            f"Use {discount}, or widen the {limits}."
        )
    least = float(solution.risk) if solution.code == INFEASIBLE else np.nan
    return AllocationError(message, STATUSES[solution.code], least)


def _discount(value: float | None, staged: bool) -> str:
    """A discount that works, rounded to the side on which it still does."""
    if value is None:
        return "a stronger discount"
    unit = 10.0 ** (np.floor(np.log10(value)) + 1 - _FIGURES) if value > 0 else 1.0
    if staged:
        return f"a discount below {np.floor(value / unit) * unit:.{_FIGURES}g}"
    return f"a discount_rate above {np.ceil(max(value, 0) / unit) * unit:.{_FIGURES}g}"
