"""The time that a solve has, and how far it has got."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

_PERCENT = 100
OUT_OF_TIME = "No plan was found within time_limit. Raise it, or give the solver a larger tol."


@dataclass(frozen=True, eq=False)
class Watch:
    """A deadline and a progress report, for a whole solve or for a `part` of one.

    Attributes:
        deadline: a `time.monotonic`, or None.
        span: the shares of the whole at which this part starts and ends.
    """

    deadline: float | None = None
    report: Callable[[int, int], object] | None = None
    span: tuple[float, float] = (0.0, 1.0)
    _told: list[int] = field(default_factory=lambda: [-1], repr=False)

    @property
    def expired(self) -> bool:
        return self.deadline is not None and time.monotonic() >= self.deadline

    def part(self, start: float, end: float) -> "Watch":
        return replace(self, span=(self._of_whole(start), self._of_whole(end)))

    def tell(self, share: float) -> None:
        """Report that this share of the part is done. A report never goes back."""
        done = int(_PERCENT * self._of_whole(share))
        if self.report is not None and done > self._told[0]:
            self._told[0] = done
            self.report(done, _PERCENT)

    def closing(self, gap: float, tol: float) -> None:
        """Report by the digits of the gap, which solvers gain at a fairly even pace."""
        self.tell(0.99 * np.log(np.clip(gap, tol, 1.0)) / np.log(tol) if gap < 1 else 0.0)

    def _of_whole(self, share: float) -> float:
        return self.span[0] + share * (self.span[1] - self.span[0])
