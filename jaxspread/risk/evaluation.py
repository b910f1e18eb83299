"""The value of an objective, the impact of each node, and the weakest discount that works."""

from jax import Array

from jaxspread._checks import is_traced
from jaxspread.network import Network
from jaxspread.risk.linear_model import solve_recurrence
from jaxspread.risk.objective import Objective, check_fits


def impact(net: Network, objective: Objective) -> Array:
    """The discounted cost of an outbreak that starts at each node: ``p`` in Somers and Manchester.

    The work is done in 64 bits and rounded to JAX's precision. It runs under jit, vmap and grad;
    where a plain call would raise, a traced one gives NaN.

    Args:
        net: the network.
        objective: a `Risk`, `StagedRisk` or `GrowthRate`.

    Returns:
        An ``(n,)`` array. It is ``inf`` at exactly those nodes from which spread outruns the
        discount and meets a cost. For `GrowthRate` it is the leading eigenvector: the long-run size
        of an outbreak from each node, relative to the largest.

    >>> from jaxspread import Risk
    >>> net = Network([0], [1], beta=2.0, delta=0.5)
    >>> impact(net, Risk(cost=[0, 1], outbreak=1, discount_rate=1.5)).tolist()
    [0.5, 0.5]
    """
    objective = check_fits(net, objective)
    return solve_recurrence(net, objective.linear(net, "impact"), by_node=True)


def evaluate(
    net: Network, objective: Objective, key: Array | int | None = None, runs: int | None = None
) -> Array:
    """The value of `objective` on `net`. It runs under jit, vmap and grad.

    Args:
        net: the network, such as a plan's.
        objective: what to evaluate. Each objective names its paper.
        key: for `ExpectedCost`, a JAX key or a seed; 0 by default.
        runs: for `ExpectedCost`, how many outbreaks to simulate; 10,000 by default.

    Returns:
        A scalar. Risk is ``inf``, with gradient 0, if an outbreak can start at a node of infinite
        `impact`; `least_discount` then says which discount would do.

    >>> from jaxspread import Risk
    >>> net = Network([0], [1], beta=2.0, delta=0.5)
    >>> float(evaluate(net, Risk(cost=[0, 1], outbreak=1, discount_rate=1.5, aggregate="total")))
    1.0
    """
    objective = check_fits(net, objective)
    return objective.value(net, key, runs)


def least_discount(net: Network, objective: Objective) -> float:
    """The limit of the discounts under which the risk is finite; the limit itself is not.

    Only spread that an outbreak can reach, and that can reach a cost, counts.

    Args:
        net: the network.
        objective: a `Risk` or `StagedRisk`, whose own discount plays no part.

    Returns:
        For `Risk`, what `discount_rate` must be above; for `StagedRisk`, what `discount` must be
        below. A negative rate, or an infinite factor, means that no discount is needed.

    >>> from jaxspread import Risk
    >>> round(least_discount(Network([0, 1], [1, 0], beta=2.0, delta=0.5), Risk(1, 1)), 6)
    1.5
    """
    objective = check_fits(net, objective)
    if is_traced(net, objective):
        raise ValueError("least_discount needs concrete values; under jit use GrowthRate.")
    return objective.least_discount(net)
