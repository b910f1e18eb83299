"""The matrix-free solver's settings.

The method is in three modules: `first_order_region` (what may be bought), `first_order_descent`
(the search and its certificate) and `first_order_implicit` (derivatives of the answer).
"""

from dataclasses import dataclass

from jaxspread._checks import scalar, whole


@dataclass(frozen=True)
class FirstOrder:
    """A matrix-free solver, wholly in JAX, for large or hub-heavy networks and for accelerators.

    It takes `Risk` and `StagedRisk`, and runs under jit, vmap and grad. Its memory is linear in the
    edges. The first call on a graph compiles for a few seconds.

    Args:
        tol: the relative gap that the certificate must show.
        max_steps: the most evaluations of the objective and its gradient.
    """

    tol: float = 1e-3
    max_steps: int = 10_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", float(scalar("tol", self.tol, 1e-9, 0.5)))
        object.__setattr__(self, "max_steps", whole("max_steps", self.max_steps, 1))

    @property
    def name(self) -> str:
        return "FirstOrder"
