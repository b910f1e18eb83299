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

    def check_installed(self) -> None:
        """Raise an ImportError if the solver needs a package that is absent."""

    @property
    def name(self) -> str:
        """What a plan calls it."""
        return type(self).__name__
