"""A quick upper bound on growth, for choosing a discount without compiling anything."""

import numpy as np
import scipy.sparse as sp

from jaxspread.network import Network
from jaxspread.risk.objective import Objective, check_fits
from jaxspread.risk.timeline import step_rates

_STEPS = 200


def growth_bound(net: Network, objective: Objective | None = None) -> float:
    """A rate that the linear model never outgrows in the long run, over the objective's tail.

    For any positive ``p``, the largest ``(A p) / p`` bounds the spectral radius of ``A``
    (Collatz and Wielandt). Some steps of power iteration make the bound close.
    """
    if objective is None:
        (beta, delta), rows = net.rates(), np.zeros(1, int)
        fastest = delta.max() + np.bincount(net.source, beta[0], 1).max()
        step = 1 / fastest if fastest else 1.0
    else:
        objective = check_fits(net, objective)
        recurrence = objective.linear(net, "A bound on growth")
        assert recurrence.clock is not None
        timeline, step = recurrence.timeline(net), recurrence.clock.step
        if timeline.loop is None:
            return -np.inf
        (beta, delta), rows = step_rates(net, timeline), timeline.snapshot[timeline.loop :]
    shape = net.n, net.n
    spread = {k: sp.csr_array((step * beta[k], (net.source, net.target)), shape) for k in set(rows)}
    p, least = np.ones(net.n), np.inf
    for _ in range(max(_STEPS // len(rows), 8)):
        before, gain = p, 0.0
        for k in rows[::-1]:
            # The floor keeps p positive, and can only raise the bound.
            p = np.maximum(spread[k] @ p + (1 - step * delta[k]) * p, 1e-200)
            gain += np.log(p.max())
            p /= p.max()
        least = min(least, (gain + np.log((p / before).max())) / len(rows))
    return float((np.expm1(least) if objective is None else least) / step)
