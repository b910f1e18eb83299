"""The weakest discount and the longest step that a network allows. These run on the host."""

import equinox as eqx
import jax
import numpy as np

from jaxspread.network import Network
from jaxspread.risk.linear_model import solve_recurrence
from jaxspread.risk.recurrence import Recurrence

# The relative accuracy of a limit that is found by bisection; messages show six digits.
_DIGITS = 1e-7


def longest_step(net: Network) -> float:
    """The longest step in which no recovery or infection has a probability above 1."""
    fastest = max(float(np.max(rate, initial=0)) for rate in (net.beta, net.delta))
    return 1 / fastest if fastest else np.inf


def discount_limit(net: Network, recurrence: Recurrence) -> float:
    """The discount rate above which, or the factor below which, the value is finite."""
    clock = recurrence.clock
    if recurrence.growth:
        raise TypeError("A growth rate has no discount. Give a Risk or a StagedRisk.")
    with jax.enable_x64(True):
        if clock is None:
            return _relevant_growth(net, recurrence)
        if not clock.tail:
            return np.inf
        if net.temporal or net.delta.max() * clock.step >= 1:
            return _bisect(net, recurrence)
        gain = 1 + clock.step * _relevant_growth(net, recurrence)
        return 1 / gain if gain >= 1 else np.inf


def _relevant_growth(net: Network, recurrence: Recurrence) -> float:
    """The growth rate among the nodes that lie between an outbreak and a cost."""
    cost, outbreak = recurrence.node_values(net)
    beta, delta = recurrence.transmission * net.beta.reshape(-1), net.delta.reshape(-1)
    source, target = net.source[beta > 0], net.target[beta > 0]
    relevant = _reached(source, target, outbreak > 0) & _reached(target, source, cost > 0)
    if not relevant.any():
        return -np.inf
    beta = beta * (relevant[net.source] & relevant[net.target])
    delta = np.where(relevant, delta, delta[relevant].max())
    return float(
        solve_recurrence(Network(net.graph, None, beta, delta), Recurrence("growth"), False)
    )


def _reached(source: np.ndarray, target: np.ndarray, start: np.ndarray) -> np.ndarray:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    n, first = len(start), np.flatnonzero(start)
    ends = np.r_[source, np.full(len(first), n)], np.r_[target, first]
    matrix = csr_array((np.ones(len(ends[0])), ends), (n + 1, n + 1))
    reached = np.zeros(n + 1, bool)
    reached[breadth_first_order(matrix, n, return_predecessors=False)] = True
    return reached[:n]


def _bisect(net: Network, recurrence: Recurrence) -> float:
    """The largest discount factor found to give a finite risk."""

    def finite(discount: float) -> bool:
        trial = eqx.tree_at(lambda r: r.discount, recurrence, np.asarray(discount))
        return bool(np.isfinite(solve_recurrence(net, trial, by_node=False)))

    low, high = 0.0, 1.0
    if finite(high):
        return np.inf
    while high - low > _DIGITS * high:
        middle = (low + high) / 2
        low, high = (middle, high) if finite(middle) else (low, middle)
    return low
