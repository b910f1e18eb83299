"""Surveillance: how long each node can be left unwatched."""

import numpy as np
from numpy.typing import ArrayLike

from jaxspread._checks import is_traced, scalar
from jaxspread.network import Network
from jaxspread.network.labels import per_node
from jaxspread.risk import impact
from jaxspread.risk.objective import Objective, check_fits


def revisit_intervals(
    net: Network, objective: Objective, risk_cap: float, outbreak_rate: ArrayLike
) -> np.ndarray:
    """The longest time between visits to each node that keeps its risk within a cap.

    Outbreaks start at a node at a steady rate, and a visit finds and ends any that has started. A
    time ``t`` after a visit, the node's risk is ``(1 - exp(-outbreak_rate * t)) * impact``. Somers
    and Manchester's papers on stages and on temporal networks name this use of the impact.

    Args:
        net: the network; a plan's `network` gives the intervals after spending.
        objective: a `Risk` or a `StagedRisk`, for the impact. Its own `outbreak` has no part.
        risk_cap: the most risk that any one node may carry.
        outbreak_rate: the outbreaks that start at each node, per unit time.

    Returns:
        For each node, the interval. It is infinite where no visit is ever needed, and 0 where an
        outbreak can start and its impact is infinite.

    >>> from jaxspread import Risk
    >>> net, risk = Network([0], [1], beta=1.0, delta=0.5), Risk([0, 1], 0.0, 0.5)
    >>> revisit_intervals(net, risk, risk_cap=0.5, outbreak_rate=[0.1, 0.0]).round(3).tolist()
    [6.931, inf]
    """
    if is_traced(net, objective, risk_cap, outbreak_rate):
        raise ValueError("revisit_intervals runs on the host: call it outside jit, vmap and grad.")
    objective = check_fits(net, objective)
    cap = float(scalar("risk_cap", risk_cap, open_low=True))
    rate = per_node("outbreak_rate", outbreak_rate, net, missing=0)
    harm = np.asarray(impact(net, objective), float)
    watched, intervals = (harm > cap) & (rate > 0), np.full(net.n, np.inf)
    intervals[watched] = -np.log1p(-cap / harm[watched]) / rate[watched]
    return intervals
