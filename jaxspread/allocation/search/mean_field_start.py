"""A start from the gradient of the mean field.

That gradient is smooth, and near the truth where outbreaks are large, which is just where each run
is dear and its gradient noisy. It misses that small outbreaks die out, so it is only a start.
"""

import jax
import numpy as np

from jaxspread.allocation.search.descent import Continuation, descend
from jaxspread.allocation.search.exact import Differentiated
from jaxspread.allocation.search.market import Market
from jaxspread.allocation.search.rates import PlannedRates
from jaxspread.allocation.search.trials import Trials
from jaxspread.dynamics import Compartments, mean_field
from jaxspread.network import Network

# With fewer cases in a run than this, chance matters too much for the mean field to help.
_LEAST_CASES = 200
# An outbreak with no deadline is followed for this many generations.
_GENERATIONS = 40
# A step is this share of the time to the fastest event.
_STEP = 0.5
# Nominal seconds for each rate in each step, and for the step itself.
_RATE, _TURN = 1e-8, 5e-6
_STEPS, _LEAST_STEPS, _POINTS = 150, 20, 40


def mean_field_plan(trials: Trials, market: Market, cases: float, work: float) -> np.ndarray | None:
    """The decision that is best for the mean field, or None where that would not help.

    Args:
        cases: the mean number of cases with no plan.
    """
    problem, goal = trials.problem, trials.goal
    model = goal.model
    if trials.sampler.exact_gains or cases < _LEAST_CASES or not isinstance(model, Compartments):
        return None
    if model.infectious_shape % 1 or model.latent_shape % 1:
        return None
    draws = trials.draws()
    weights = draws.pop("weights", None)
    means = {name: np.average(rate, 0, weights)[None] for name, rate in draws.items()}  # type: ignore[arg-type]
    rates = PlannedRates(problem, market.space, means)
    (beta, delta, outside), net = rates(market.nothing), rates.base

    recovery = market.space.ceilings(delta).max() * model.infectious_shape
    force = max(np.bincount(net.target, row, net.n).max() for row in np.atleast_2d(beta[0]))
    waits = (model.latent / model.latent_shape, model.immunity)
    force += 0 if outside is None else outside.max()
    fastest = max(recovery, force, *(1 / wait for wait in waits if wait))
    until = goal.until
    if until == np.inf:
        until = _GENERATIONS * (model.latent + 1 / (delta.mean() or fastest))
    step = min(_STEP / fastest, until / _POINTS)
    if net.temporal and net.interval is not None:
        step = net.interval / np.ceil(net.interval / step)
    each = until / step * (_TURN + _RATE * (len(net.source) + net.n))
    if 2 * each * _LEAST_STEPS > work:
        return None

    cost, outbreak = goal.node_values(problem.net)
    people = np.ones(net.n) if net.population is None else net.population
    start = np.array([outbreak, np.broadcast_to(goal.exposed, net.n)])
    if goal.sources == "one":
        start = start / start.sum() / people
    times = step * np.unique(np.round(np.linspace(0, until / step, _POINTS + 1)))
    discount = np.exp(-goal.discount_rate * times)

    def value(planned: Network) -> jax.Array:
        options = {"immune": goal.immune, "exposed": start[1], "return_cases": True}
        infectious, infected = mean_field(planned, start[0], times, model, step, **options)
        if goal.per == "time":
            return jax.numpy.trapezoid(discount * (infectious @ (cost * people)), times)
        return jax.numpy.diff(infected @ (cost * people), prepend=0.0) @ discount

    oracle = Differentiated(rates, value, each, trials.effort)
    return descend(oracle, market, market.evenly(), Continuation(work, _STEPS))
