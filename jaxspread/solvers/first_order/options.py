"""The matrix-free solver's settings.

The method is in `region` (what may be bought), `descent` (the search and its certificate) and
`implicit` (derivatives of the answer).
"""

from dataclasses import dataclass

from jaxspread._checks import scalar, whole
from jaxspread.solvers.solver import Solver

# The certificate rests on solves to 1e-12, which cannot show a much smaller gap than this.
_LEAST_TOL = 1e-9


@dataclass(frozen=True)
class FirstOrder(Solver):
    """A matrix-free solver, wholly in JAX, for large or hub-heavy networks and for accelerators.

    It takes `Risk` and `StagedRisk`, which run under jit, vmap and grad; and outside those also
    `GrowthRate`, `Draws` and few sites. Its memory is linear in the edges. The first call on a
    graph compiles for a few seconds.

    Args:
        tol: the relative optimality gap that the certificate must show.
        max_steps: the most evaluations of the objective and its gradient.

    >>> FirstOrder(tol=1e-2)
    FirstOrder(tol=0.01, max_steps=10000)
    """

    family = "first-order"
    remedies = ("raise max_steps", "use InteriorPoint if the network is small enough")

    tol: float = 1e-3
    max_steps: int = 10_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", float(scalar("tol", self.tol, _LEAST_TOL, 0.5)))
        object.__setattr__(self, "max_steps", whole("max_steps", self.max_steps, 1))
