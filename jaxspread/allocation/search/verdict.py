"""What a decision achieves, on runs that no search has seen."""

from typing import NamedTuple

import numpy as np

from jaxspread.allocation.plan import HEURISTIC, Benefit
from jaxspread.allocation.search.market import Market
from jaxspread.allocation.search.oracle import standard_error
from jaxspread.allocation.search.trials import Trials
from jaxspread.allocation.solution import Solution

# No search gets this far in its numbering of the runs, and nor does `evaluate`.
UNSEEN = 2**44
LEAST_RUNS, MOST_RUNS = 16, 100_000
# Under a time limit, runs are made in this many parts, of which the first is made in any case.
_PARTS = 16


class _Measured(NamedTuple):
    """For each run, its term of the value and its cases; and the share that reached each node."""

    terms: np.ndarray
    cases: np.ndarray
    reached: np.ndarray


def _measure(trials: Trials, decisions: list[np.ndarray], runs: int) -> list[_Measured]:
    """The same unseen outbreaks under each of `decisions`. A deadline may leave fewer of them."""
    parts = 1 if trials.effort.deadline is None else _PARTS
    size, samples = max(-(-runs // parts), LEAST_RUNS), []
    for start in range(0, runs, size):
        numbers = range(UNSEEN + start, UNSEEN + min(start + size, runs))
        samples.append([trials.charged(x, numbers, ["reached"]) for x in decisions])
        if trials.effort.elapsed >= 1:
            break
    return [
        _Measured(
            trials.terms(np.concatenate([part.cost for part in own])),
            np.concatenate([part.cases for part in own]),
            np.average([part.reached for part in own], 0, [len(part.cost) for part in own]),
        )
        for own in zip(*samples, strict=True)
    ]


def judged(trials: Trials, market: Market, x: np.ndarray, runs: int) -> Solution:
    """The solution that buys `x`, with its value and benefit from `runs` unseen runs."""
    planned, untouched = _measure(trials, [x, market.nothing], runs)
    averted = untouched.terms - planned.terms
    benefit = Benefit(
        runs=len(averted),
        risk_without=float(untouched.terms.mean()),
        averted=float(averted.mean()),
        averted_error=standard_error(averted),
        cases=float(planned.cases.mean()),
        cases_without=float(untouched.cases.mean()),
        cases_averted_error=standard_error(untouched.cases - planned.cases),
        reached=planned.reached,
        reached_without=untouched.reached,
    )
    return Solution(
        space=market.space,
        x=x,
        value=float(planned.terms.mean()),
        gap=1.0,  # Nothing is proven but that no cost is below 0.
        code=HEURISTIC,
        error=standard_error(planned.terms),
        benefit=benefit,
        doses=market.doses(x, trials.problem.clock is not None),
        closed=trials.closed(x) if market.space.cost_model.shares else None,
    )
