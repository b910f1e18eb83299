"""From borders or counts of travellers to a network of regions that `calibrate` can fit."""

import numpy as np

from jaxspread.network import Network

# With neither stayers nor populations given, the mean region starts with this share of its
# contacts away from home. A fitted factor on the edges across regions corrects it.
_AWAY = 0.1


def mixing_shares(flows: Network) -> Network:
    """Turn counts of people moving between regions into the shares of their contacts.

    A case in a region does its transmission where that region's people go, in proportion. So a
    case causes as many others wherever it is, and the size of a region does not change its
    reproduction number. Each snapshot, such as a day's movements, gets shares of its own.

    Args:
        flows: a network whose `beta` counts those who go from the source to the target. A
            self-loop counts those who stay. A region without one gets one: for the rest of its
            population, or else for as large a share as stays elsewhere.

    Returns:
        The network with those self-loops, and with rates under which each case causes one more per
        unit of time. Give it to `calibrate`, which fits a factor on them.

    >>> flows = Network([0, 0, 1], [0, 1, 1], beta=[900, 100, 20], delta=0.2)
    >>> mixing_shares(flows).beta
    array([0.9, 0.1, 1. ])
    """
    moving = np.atleast_2d(np.asarray(flows.beta))
    loops = flows.source == flows.target
    lacking = np.setdiff1d(np.arange(flows.n), flows.source[loops])
    leaving = _by_source(flows.source, moving * ~loops, flows.n)
    if flows.population is not None:
        staying = flows.population - leaving
        if (crowded := lacking[(staying[:, lacking] < 0).any(0)]).size:
            raise ValueError(
                f"More people leave {flows.graph.name(crowded[0])} than its population of "
                f"{flows.population[crowded[0]]:g}. Give flows per day, or a self-loop for those "
                "who stay."
            )
    else:
        known = np.delete(leaving, lacking, 1).sum()
        ratio = (moving * loops).sum() / known if known else 1 / _AWAY - 1
        staying = np.broadcast_to(ratio * leaving.mean(0), leaving.shape)
    net = _with_loops(flows, lacking, staying[:, lacking])
    moving = np.atleast_2d(net.beta)
    # Where nobody is counted at all, everybody stays.
    empty = _by_source(net.source, moving, net.n) == 0
    moving = moving + empty[:, net.source] * (net.source == net.target)
    shares = moving / _by_source(net.source, moving, net.n)[:, net.source]
    return _per_case(net.replace(beta=shares.reshape(net.beta.shape)))


def bordering(net: Network) -> Network:
    """`net` with spread within each node, and with each neighbour's case counting alike."""
    lacking = np.setdiff1d(np.arange(net.n), net.source[net.source == net.target])
    return _per_case(_with_loops(net, lacking, np.asarray(net.beta.max(initial=0) or 0.1)))


def _by_source(source: np.ndarray, values: np.ndarray, nodes: int) -> np.ndarray:
    return np.array([np.bincount(source, row, nodes) for row in values])


def _with_loops(net: Network, nodes: np.ndarray, beta: np.ndarray) -> Network:
    old = np.atleast_2d(net.beta)
    beta = np.concatenate([old, np.broadcast_to(beta, (len(old), len(nodes)))], 1)
    return Network(
        np.r_[net.source, nodes],
        np.r_[net.target, nodes],
        beta if net.beta.ndim == 2 else beta[0],
        net.delta,
        net.n,
        net.labels,
        net.population,
        net.positions,
        interval=net.interval,
        periodic=net.periodic,
        background=net.background,
        background_interval=net.background_interval,
    )


def _per_case(net: Network) -> Network:
    """Rates per case at the source, as rates per infected fraction of it."""
    if net.population is None:
        return net
    return net.replace(beta=net.beta * net.population[net.source] / net.population[net.target])
