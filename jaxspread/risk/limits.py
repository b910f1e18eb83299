"""The weakest discount and the longest step that a network allows. These run on the host."""

import equinox as eqx
import jax
import numpy as np

from jaxspread._checks import is_traced
from jaxspread.network import Network
from jaxspread.risk.evaluation import evaluate
from jaxspread.risk.objectives import GrowthRate, Risk, StagedRisk, check_fits, node_values


def longest_step(net: Network) -> float:
    """The longest step in which no recovery or infection has a probability above 1."""
    fastest = max(float(np.max(rate, initial=0)) for rate in (net.beta, net.delta))
    return 1 / fastest if fastest else np.inf


def least_discount(net: Network, objective: Risk | StagedRisk) -> float:
    """The limit of the discounts under which the risk is finite; the limit itself is not.

    For `Risk`, `discount_rate` must be above it; for `StagedRisk`, `discount` must be below it.
    Only spread that an outbreak can reach, and that can reach a cost, counts. A negative rate, or
    an infinite factor, means that the risk is finite with no discount at all.
    """
    check_fits(net, objective)
    if is_traced(net, objective):
        raise ValueError("least_discount needs concrete values; under jit use GrowthRate.")
    with jax.enable_x64(True):
        if isinstance(objective, Risk):
            return _relevant_growth(net, *node_values(net, objective))
        if not objective.tail:
            return np.inf
        if net.temporal or net.delta.max() * objective.step >= 1:
            return _bisect(net, objective)
        gain = 1 + objective.step * _relevant_growth(net, *node_values(net, objective))
        return 1 / gain if gain >= 1 else np.inf


def _relevant_growth(net: Network, cost: np.ndarray, outbreak: np.ndarray) -> float:
    """The growth rate among the nodes that lie between an outbreak and a cost."""
    beta, delta = net.beta.reshape(-1), net.delta.reshape(-1)
    source, target = net.source[beta > 0], net.target[beta > 0]
    relevant = _reached(source, target, outbreak > 0) & _reached(target, source, cost > 0)
    if not relevant.any():
        return -np.inf
    beta = beta * (relevant[net.source] & relevant[net.target])
    delta = np.where(relevant, delta, delta[relevant].max())
    return float(evaluate(Network(net.graph, None, beta, delta), GrowthRate()))


def _reached(source: np.ndarray, target: np.ndarray, start: np.ndarray) -> np.ndarray:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    n, first = len(start), np.flatnonzero(start)
    ends = np.r_[source, np.full(len(first), n)], np.r_[target, first]
    matrix = csr_array((np.ones(len(ends[0])), ends), (n + 1, n + 1))
    reached = np.zeros(n + 1, bool)
    reached[breadth_first_order(matrix, n, return_predecessors=False)] = True
    return reached[:n]


def _bisect(net: Network, objective: StagedRisk) -> float:
    """The largest discount factor found to give a finite risk, to seven digits."""

    def finite(discount: float) -> bool:
        trial = eqx.tree_at(lambda o: o.discount, objective, np.asarray(discount))
        return bool(np.isfinite(evaluate(net, trial)))

    low, high = 0.0, 1.0
    if finite(high):
        return np.inf
    while high - low > 1e-7 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if finite(middle) else (low, middle)
    return low
