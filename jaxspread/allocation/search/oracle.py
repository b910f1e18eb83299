"""What a search asks about decisions."""

from typing import NamedTuple

import numpy as np

from jaxspread.allocation.search.effort import Effort

# A site that is bought for certain shows no gain, so gains are taken where it fails this often.
LEAK = 0.03


class Gains(NamedTuple):
    """The value of a decision, and how fast it falls with each entry.

    For a whole site that is not bought, `gain` is what buying it would save.
    """

    value: float
    gain: np.ndarray


class PlanOracle:
    """Measures decisions, and charges the work to `effort`.

    Attributes:
        exact: whether one run gives the value, with no noise.
        unbiased: whether the gains of whole sites are right on average. If not, they only rank.
    """

    effort: Effort
    exact: bool = False
    unbiased: bool = False

    def fresh(self, runs: int) -> range:
        """The numbers of runs that have not been used yet."""
        return range(runs)

    def costs(self, x: np.ndarray, runs: range) -> np.ndarray:
        """One number for each run, whose mean is the value of the allowed decision `x`."""
        raise NotImplementedError

    def gains(self, x: np.ndarray, runs: int) -> Gains:
        """The gains from fresh runs. Here whole sites may be bought in part."""
        raise NotImplementedError

    def affordable(self, work: float, gains: bool = False) -> int:
        """How many runs one call can make for `work`, going by the last calls; at least 1."""
        return 1

    def work_of(self, runs: int, gains: bool = False, calls: int = 1) -> float:
        """The work of `runs` runs in all, made in so many `calls`."""
        raise NotImplementedError

    def least_work(self, gains: bool = False) -> float:
        """The work of the smallest call that is of any use."""
        return self.work_of(self.affordable(0.0, gains), gains)


def standard_error(values: np.ndarray) -> float:
    """That of the mean of `values`; 0 for the one value of an exact oracle."""
    return float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else 0.0
