"""Choosing among decisions on common runs, by racing (Maron and Moore 1997)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxspread.allocation.search.oracle import PlanOracle, standard_error

# A decision drops out once it is behind the leader by this many standard errors.
_BEHIND = 3.0
# A difference below this share of the value is not worth more runs.
_INDIFFERENT = 1e-3
# Rare outbreaks can carry most of the cost, so errors from fewer runs than this are not trusted.
_TRUSTED = 2000
# A rival takes over if it is ahead by this many standard errors, at one of so many looks.
_CLEARLY, _LOOKS = 1.0, 3
# Exact values are trusted to this share, so that rounding cannot swap back and forth.
_ROUNDING = 1e-9


class Ranked(NamedTuple):
    x: np.ndarray
    value: float


def distinct(decisions: Sequence[np.ndarray]) -> list[np.ndarray]:
    """`decisions` without repeats, in their order."""
    seen: dict[bytes, np.ndarray] = {}
    for x in decisions:
        used = np.flatnonzero(x)
        seen.setdefault(used.tobytes() + x.ravel()[used].tobytes(), x)
    return list(seen.values())


def race(oracle: PlanOracle, decisions: Sequence[np.ndarray], work: float) -> list[Ranked]:
    """`decisions` from the best to the worst. Of equal ones the earlier comes first.

    Each round spends the same work on fewer decisions, as in successive halving, and drops as well
    those that are clearly behind.
    """
    alive = distinct(decisions)
    rounds = 1 if oracle.exact else int(np.ceil(np.log2(len(alive)))) + 2
    costs, out = [np.zeros(0)] * len(alive), list[Ranked]()
    for turn in range(rounds):
        count = oracle.affordable(work / rounds / len(alive))
        runs = oracle.fresh(min(count, max(2 * _TRUSTED, 4 * len(costs[0]))))
        costs = [np.r_[old, oracle.costs(x, runs)] for x, old in zip(alive, costs, strict=True)]
        values = np.array([cost.mean() for cost in costs])
        order = np.argsort(values, kind="stable")
        kept = order[: max(len(order) // 2, min(3, rounds - turn))]
        settled = oracle.exact or oracle.effort.overdue or turn == rounds - 1
        if not settled and len(costs[0]) >= _TRUSTED:
            best = order[0]
            errors = np.array([standard_error(costs[k] - costs[best]) for k in kept])
            close = values[kept] - values[best] <= _BEHIND * errors
            kept, errors = kept[close], errors[close]
            settled = errors.max() <= _INDIFFERENT * values[best] / 2
        kept = kept[:0] if settled else np.sort(kept)
        out = [Ranked(alive[k], values[k]) for k in order if k not in kept] + out
        if settled:
            break
        alive, costs = [alive[k] for k in kept], [costs[k] for k in kept]
    return out


def challenge(
    oracle: PlanOracle, x: np.ndarray, rivals: Sequence[np.ndarray], work: float
) -> np.ndarray:
    """The best of `rivals` if it clearly beats `x`, and else `x`.

    Most changes to a good plan make it a little worse, so taking each that seems better by chance
    would wander downhill.
    """
    if not (rivals := distinct([x, *rivals])[1:]):
        return x
    rival = rivals[0]
    if len(rivals) > 1:
        rival, work = race(oracle, rivals, work / 2)[0].x, work / 2
    saving = np.zeros(0)
    for _ in range(_LOOKS):
        runs = oracle.fresh(oracle.affordable(work / _LOOKS / 2))
        own = oracle.costs(x, runs)
        saving = np.r_[saving, own * (1 - _ROUNDING) - oracle.costs(rival, runs)]
        error = standard_error(saving)
        if oracle.exact or not -error < saving.mean() < _BEHIND * error:
            break
    return rival if saving.mean() > _CLEARLY * error else x
