"""What every public solver has in common."""

from typing import ClassVar


class Solver:
    """The settings that a user passes as ``solver=``. They select a method of their `family`.

    Attributes:
        tol: the relative optimality gap at which a plan counts as optimal.
        remedies: what to try after a failure, beyond a larger `tol`.
    """

    family: ClassVar[str]
    remedies: ClassVar[tuple[str, ...]] = ()
    tol: float

    @property
    def name(self) -> str:
        """What a plan calls it."""
        return type(self).__name__
