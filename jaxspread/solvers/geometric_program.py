"""A geometric program in convex form, and what a solver returns for it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxspread.solvers.solver import Solver

# No smaller gap can be shown, since a risk is itself computed to about this.
LEAST_TOL = 1e-12


@dataclass(frozen=True, eq=False)
class GeometricProgram:
    """Minimise ``c @ z`` subject to ``logsumexp(F @ z + g) <= 0`` by rows and ``lo <= z <= hi``.

    Each row of `F` is a term; `row` gives its constraint and counts up from 0 without gaps.
    A constraint with one term is linear.
    """

    c: np.ndarray
    F: sp.csr_array
    g: np.ndarray
    row: np.ndarray
    lo: np.ndarray
    hi: np.ndarray

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of terms in each constraint."""
        return np.bincount(self.row)

    def values(self, z: np.ndarray) -> np.ndarray:
        """The left side of each constraint."""
        return np.logaddexp.reduceat(self.F @ z + self.g, np.cumsum(self.sizes) - self.sizes)


class Start(NamedTuple):
    """A guess, which need not be feasible.

    Attributes:
        z: the variables.
        row_multipliers: one for each constraint; infinite leaves a linear one to its slack.
        weights: for each linear constraint, how much of the whole it bears on, from 0 to 1.
        gap: about how far the objective is from the optimum.
        resume: an iterate under the same constraints, to try going on from first.
    """

    z: np.ndarray
    row_multipliers: np.ndarray
    weights: np.ndarray
    gap: float = 1.0
    resume: "Iterate | None" = None


class Iterate(NamedTuple):
    """A solver's answer so far. Nothing in it is trusted until it has been certified.

    Attributes:
        z: the variables.
        multipliers: the multiplier of each term. Those of a constraint sum to its multiplier.
        lower, upper: the multipliers of the bounds.
        gap: the solver's own estimate of its error in the objective.
        steps: iterations so far.
        point: the interior-point method's `NewtonSystem`, and the multipliers and slacks at which
            to factor it. It holds the factors of the step before, until the next step.
    """

    z: np.ndarray
    multipliers: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    gap: float
    steps: int
    point: Any = None


class ConicSolver(Solver):
    """A back end for the geometric program.

    Attributes:
        path_following: whether its iterates lie near the central path and can stop at any accuracy.
        differentiable: whether an iterate's `point` gives its derivatives.
    """

    family = "conic"
    remedies: ClassVar[tuple[str, ...]] = ("use the default solver, InteriorPoint",)
    path_following: ClassVar[bool] = False
    differentiable: ClassVar[bool] = False

    def iterates(self, form: GeometricProgram, start: Start) -> Iterator[Iterate]:
        """Yield answers until the caller is content, or no better one can be found."""
        raise NotImplementedError

    def at(self, tol: float) -> "ConicSolver":
        """The solver at another tolerance, if its work depends on that."""
        return self
