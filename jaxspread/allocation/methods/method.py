"""The interface of a way to solve a posed problem."""

from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from jaxspread.allocation.problem import AllocationProblem, Feature
from jaxspread.allocation.solution import Solution
from jaxspread.solvers.solver import Solver

Settings = TypeVar("Settings", bound=Solver)


@dataclass(frozen=True)
class Method(Generic[Settings]):
    """An algorithm, under the settings of a solver of its `family`.

    Attributes:
        fallback: what solves the problem instead if this can certify nothing.
        takes: the features that it can solve for, in any combination.
        on_host: whether it solves on the host, where it checks traced values and raises its own
            errors.
    """

    solver: Settings
    fallback: "Method | None" = None
    family: ClassVar[str]
    takes: ClassVar[frozenset[Feature]]
    on_host: ClassVar[bool] = True

    def refusal(self, needs: frozenset[Feature]) -> frozenset[Feature]:
        """Those of a problem's `needs` that keep this method from solving it."""
        return needs - self.takes

    def solve(self, problem: AllocationProblem) -> Solution:
        """The best decision that it can find, or the nearest miss."""
        raise NotImplementedError

    @property
    def allowance(self) -> float:
        """Twice the share of the value that may be given up to leave a surplus unspent."""
        return self.solver.tol

    def cheapest(
        self, problem: AllocationProblem, solution: Solution, cap: float
    ) -> Solution | None:
        """For a `solution` with a `surplus`: the least spending whose value is within `cap`."""
        return None
