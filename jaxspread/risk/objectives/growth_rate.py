"""The growth rate of the linear model."""

from jaxspread.network import Network
from jaxspread.risk.objective import Objective
from jaxspread.risk.recurrence import Recurrence


class GrowthRate(Objective):
    """The largest real eigenvalue of ``B - diag(delta)``. Every outbreak dies out below 0.

    It is below 0 exactly when the reproduction number is below 1. The spectral radius of Han et al.
    (data-driven robust allocation) is one plus it.

    >>> from jaxspread import evaluate
    >>> round(float(evaluate(Network([0, 1], [1, 0], beta=2.0, delta=0.5), GrowthRate())), 6)
    1.5
    """

    def recurrence(self, net: Network) -> Recurrence:
        return Recurrence("growth")
