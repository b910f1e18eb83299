"""How much work a search may do, and has done.

Work is counted from the runs and their cases, in nominal seconds of one core, and never read from
a clock. So a key gives the same plan on any machine. Only a deadline looks at the time.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

# The shares of the time allowed after which the search, and then the choice of a winner, must end.
_SEARCH_ENDS, _CHOICE_ENDS = 0.8, 0.9
# The time allowed must hold at least this many calls.
_CALLS = 30
_TICKS = 1000


@dataclass
class Effort:
    """An account of work.

    Attributes:
        total: the work that the whole search means to do.
        deadline: the `time.monotonic` by which a plan is due, or None.
        progress: what is told how far the search has come, and of what total.
    """

    total: float = np.inf
    deadline: float | None = None
    progress: Callable[[int, int], object] = lambda done, total: None
    spent: float = 0.0
    began: float = field(default_factory=time.monotonic)

    def charge(self, work: float) -> None:
        self.spent += work
        done = max(self.spent / self.total, self.elapsed)
        self.progress(min(int(_TICKS * done), _TICKS - 1), _TICKS)

    def finish(self) -> None:
        self.progress(_TICKS, _TICKS)

    @property
    def elapsed(self) -> float:
        """The share of the time allowed that has passed: 0 with no deadline."""
        if self.deadline is None:
            return 0.0
        allowed = self.deadline - self.began
        return (time.monotonic() - self.began) / allowed if allowed > 0 else np.inf

    def moment(self, share: float) -> float | None:
        """The `time.monotonic` by which this share of the time allowed has passed, if any is."""
        return None if self.deadline is None else self.began + share * (self.deadline - self.began)

    @property
    def longest_call(self) -> float:
        """The most work for one call, which cannot be cut short."""
        return np.inf if self.deadline is None else (self.deadline - self.began) / _CALLS

    @property
    def late(self) -> bool:
        """Whether it is time to stop looking for plans."""
        return self.elapsed >= _SEARCH_ENDS

    @property
    def overdue(self) -> bool:
        """Whether it is time to stop choosing among them."""
        return self.elapsed >= _CHOICE_ENDS

    def hurry(self, since: float) -> float:
        """The share of the search's time that has passed, of what was left when `since` had."""
        if self.deadline is None:
            return 0.0
        return (self.elapsed - since) / (_SEARCH_ENDS - since) if since < _SEARCH_ENDS else 1.0
