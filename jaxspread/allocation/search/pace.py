"""The work of a batch of runs, reckoned from its cases so that it is the same on any machine."""

import numpy as np

from jaxspread.network import Network
from jaxspread.network.front import Front
from jaxspread.risk.objectives.expected_cost import ExpectedCost

# Nominal seconds of one core: for a call, for each node or rate that it handles, and for a run.
_CALL, _ITEM, _RUN = 3e-4, 2e-8, 8e-8
# For a case, and for each edge or contact out of it; and the factor on both for gains.
_FINAL_SIZE, _FIRST_PASSAGE, _CONTACTS = (1.5e-8, 4e-9, 2.2), (8e-8, 1e-8, 4.0), (1e-7, 5e-8, 1.7)
# Beyond this many edges the tables leave the cache, and each case takes longer.
_CACHED = 100_000
# The mean size of an outbreak is taken over about this many of the last runs.
_MEMORY = 200
# The gains of a fire time each subtree again, and the subtrees deepen with its size.
_FLAT_FIRE, _DEEPENING = 30.0, 0.8
# Subtrees are thinned above this size, or above this share of the outbreak if that is more. On
# real fires a threshold of 50 cost far more in noise than it saved in time.
_THIN, _THIN_SHARE = 300.0, 0.25


class Pace:
    """A model of the sampler's speed on one problem.

    Args:
        net, goal: what is simulated.
        exact: whether the sampler follows edges, as it does where gains are exact, or contacts.
        handled: how many rates are laid out anew for each call.

    Attributes:
        cases: the mean number of cases in the last runs.
        sites_an_edge: how many sites the sampler must look up for each edge.
    """

    def __init__(self, net: Network, goal: ExpectedCost, exact: bool, handled: int) -> None:
        self.cases, self.sites_an_edge, self._seen = 1.0, 0.0, 0
        self._call = _CALL + _ITEM * (net.n + handled)
        self._far = max(len(net.source) / _CACHED, 1.0) ** 0.25
        self._front = isinstance(goal.model, Front)
        if exact:
            timed = self._front or goal.until < np.inf or goal.discount_rate > 0
            self._costs = _FIRST_PASSAGE if timed else _FINAL_SIZE
            out = np.bincount(net.source, minlength=net.n).astype(float)
        else:
            self._costs, (beta, delta) = _CONTACTS, net.rates()
            lasts = 1 / np.maximum(delta.mean(0), 1 / min(goal.until, 1e6))
            out = np.bincount(net.source, beta.mean(0), net.n) * lasts
            out += 0.1 * np.minimum(lasts / (net.interval or np.inf), net.snapshots)
        # An outbreak finds the nodes with many edges more often than the others.
        self._out = float(out @ out / out.sum()) if out.any() else 0.0

    @property
    def thin(self) -> float:
        """The size above which the sampler times only some subtrees again."""
        return max(_THIN, _THIN_SHARE * self.cases)

    def work(self, runs: float, gains: bool) -> float:
        """The work of a call like the last ones."""
        return self._call + runs * self._run(self.cases, gains)

    def runs(self, work: float, gains: bool) -> float:
        """The inverse of `work`, but never so few that the call itself is most of it."""
        return max(work - self._call, min(work, self._call)) / self._run(self.cases, gains)

    def record(self, cases: np.ndarray, gains: bool) -> float:
        """The work of the call that gave these `cases`, which the next is then taken to be like."""
        mean, trust = float(cases.mean()), len(cases) / (len(cases) + self._seen)
        self.cases += trust * (mean - self.cases)
        self._seen = min(self._seen + len(cases), _MEMORY)
        return self._call + len(cases) * self._run(mean, gains)

    def _run(self, cases: float, gains: bool) -> float:
        case, edge, more = self._costs
        each = (case + edge * self._out) * (1 + self.sites_an_edge / 2) * self._far
        if self._front:
            more = max(more, (min(cases, 2.5 * self.thin) / _FLAT_FIRE) ** _DEEPENING)
        return (_RUN + cases * each) * (more if gains else 1.0)
