"""One small directed network and one set of options, so that tests share compiled code."""

import numpy as np
from scipy.stats import chi2

import jaxspread as js

# A cycle, a one-way detour, a self-loop and a repeated edge.
SOURCE, TARGET = [0, 1, 2, 0, 3, 1, 0], [1, 2, 0, 3, 2, 1, 1]
BETA = np.array([0.6, 0.7, 0.4, 1.5, 0.1, 0.3, 0.4])
DELTA = np.array([0.5, 0.2, 0.9, 0.3])
NET = js.Network(SOURCE, TARGET, BETA, DELTA)
INITIAL = np.array([1, 0.3, 0, 0])
COST = np.array([1.0, 2, 0, 4])
STEP = 0.25


def run(net=NET, initial=INITIAL, **options):
    defaults = {"key": 0, "runs": 40_000, "times": [0, 0.5, 2], "cost": COST, "keep_state": True}
    return js.simulate(net, initial, **(defaults | options))


def p_value(seen, chance):
    """Pearson's test, with the rarest outcomes pooled. An impossible outcome gives 0."""
    expected = chance * seen.sum()
    if seen[chance < 1e-15].any():
        return 0.0
    if chance.max() > 1 - 1e-12:  # One outcome is certain, and no other was seen.
        return 1.0
    order = np.argsort(expected)
    rare = order[: np.searchsorted(np.cumsum(expected[order]), 10) + 1]
    seen, expected = (np.append(np.delete(v, rare), v[rare].sum()) for v in (seen, expected))
    return chi2.sf(((seen - expected) ** 2 / expected).sum(), len(seen) - 1)
