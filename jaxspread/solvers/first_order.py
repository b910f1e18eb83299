"""The matrix-free solver's settings."""

from dataclasses import dataclass

from jaxspread._checks import scalar, whole


@dataclass(frozen=True)
class FirstOrder:
    """A matrix-free solver, wholly in JAX, for large or hub-heavy networks and for accelerators.

    Args:
        tol: the relative gap that the certificate must show.
        max_steps: the most evaluations of the objective and its gradient.
    """

    tol: float = 1e-3
    max_steps: int = 20_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", float(scalar("tol", self.tol, 1e-9, 0.5)))
        object.__setattr__(self, "max_steps", whole("max_steps", self.max_steps, 1))
