"""The settings of the search on simulated outbreaks. The method is in `allocation/search/`."""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from jaxspread._checks import scalar, whole
from jaxspread._keys import seed_of
from jaxspread.solvers.solver import Solver

_MOST_EFFORT = 1e4


@dataclass(frozen=True)
class Search(Solver):
    """A heuristic search on simulated outbreaks, and the default for `ExpectedCost`.

    It starts from the convex plan and the rules of thumb, descends on Monte Carlo and mean-field
    gradients, polishes by swaps, and picks the winner on fresh runs. No optimum is claimed. The
    gains of whole sites come from dominator trees (Xie et al. 2023, "Minimizing the influence of
    misinformation via vertex blocking").

    Args:
        key: a seed or a JAX key. The same key gives the same plan, whatever the number of cores.
        effort: a factor on how many outbreaks are simulated, and so on the time taken.
        runs: how many fresh outbreaks give the plan's `risk`. By default as many as the effort
            allows, up to 100,000.
        connect: how much more a whole site is worth if it touches others that are bought, as a
            share of a typical site's worth. It needs `Groups.adjacent`.

    >>> Search(key=7, effort=0.5)
    Search(key=7, effort=0.5, runs=None, connect=0.0)
    """

    family = "search"
    tol: ClassVar[float] = 0.0  # type: ignore[misc]

    key: int | Array = 0
    effort: float = 1.0
    runs: int | None = None
    connect: float = 0.0

    def __post_init__(self) -> None:
        seed_of(self.key)
        effort = scalar("effort", self.effort, 0, _MOST_EFFORT, open_low=True)
        object.__setattr__(self, "effort", float(effort))
        object.__setattr__(self, "connect", float(scalar("connect", self.connect)))
        if self.runs is not None:
            object.__setattr__(self, "runs", whole("runs", self.runs, 2))
