"""A new objective and a new cost model, defined here alone, work with every method."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxspread as js
from jaxspread.allocation.resources.cost_models import CostModel
from jaxspread.risk.objective import Objective
from jaxspread.risk.recurrence import Recurrence
from tests.support import shapes


class Burden(Objective):
    """Person-time ill after an outbreak at a random person, whose worth halves in `half_life`."""

    people: np.ndarray
    half_life: float

    def recurrence(self, net):
        share = self.people / self.people.sum()
        return Recurrence("total", self.people, share, np.log(2) / self.half_life)


class TwoPowers(CostModel):
    terms = ((0.7, 0.5), (0.3, 1.5))


NET = shapes.network("sparse", 8, seed=1)
PEOPLE = np.random.default_rng(0).uniform(1, 5, 8)
GOAL, LEAST, BUDGET = Burden(PEOPLE, 0.3), 0.02, 0.6
RESOURCES = js.Resources(LEAST, model=TwoPowers())
SOLVERS = [js.InteriorPoint(), js.Cvxpy(), js.CvxpyLayers(), js.FirstOrder(tol=1e-7)]


def burden(beta, people=PEOPLE, half_life=0.3):
    matrix = np.diag(np.log(2) / half_life + NET.delta)
    np.subtract.at(matrix, (NET.source, NET.target), beta)
    return people @ np.linalg.solve(matrix, people) / people.sum()


def money(beta, before=NET.beta):
    def raw(ratio):
        return 0.7 * ratio**0.5 + 0.3 * ratio**1.5 - 1

    return raw(before / beta) / raw(before / LEAST)


def best(scales=(1.0,)):
    """The least worst burden over these multiples of the rates, by SLSQP on dense algebra."""
    rules = [{"type": "ineq", "fun": lambda z: BUDGET - money(NET.beta * np.exp(-z[1:])).sum()}]
    rules += [
        {"type": "ineq", "fun": lambda z, s=s: z[0] - burden(s * NET.beta * np.exp(-z[1:]))}
        for s in scales
    ]
    bounds = [(0, None), *((0, room) for room in np.log(NET.beta / LEAST))]
    start = np.r_[burden(NET.beta), 0 * NET.beta]
    found = minimize(lambda z: z[0], start, bounds=bounds, constraints=rules, tol=1e-12)
    assert found.success
    return found.fun


def check(plan, optimum):
    """The plan is affordable, has the value that it states, and its gap holds."""
    np.testing.assert_allclose(plan.edge_spend, money(plan.beta), atol=1e-10)
    assert plan.spent <= BUDGET and (plan.beta >= LEAST).all()
    assert plan.risk * (1 - plan.gap) <= optimum * (1 + 1e-8) <= plan.risk * (1 + 2e-8)


@pytest.mark.usefixtures("x64")
def test_the_value_needs_only_the_recurrence():
    assert js.evaluate(NET, GOAL) == pytest.approx(burden(NET.beta), rel=1e-10)


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: solver.name)
def test_budgets_and_caps(solver):
    plan = js.allocate(NET, GOAL, RESOURCES, BUDGET, solver=solver)
    assert plan.status == "optimal" and plan.gap <= solver.tol
    assert plan.risk == pytest.approx(burden(plan.beta), rel=1e-9)
    check(plan, best())
    cheapest = js.allocate(NET, GOAL, RESOURCES, risk_cap=best(), solver=solver)
    assert cheapest.spent == pytest.approx(BUDGET, rel=max(solver.tol, 1e-5))


def test_the_methods_that_build_on_those():
    problem, optimum = (NET, GOAL, RESOURCES), best()
    few = js.allocate(*problem, BUDGET, max_sites=3)
    assert few.sites == 3
    smooth = js.AllocationLayer(*problem, smoothing=0.02)(BUDGET)
    for plan in (few, smooth, *(js.baseline(*problem, m, BUDGET) for m in ("uniform", "greedy"))):
        assert plan.status == "heuristic" and plan.spent == pytest.approx(BUDGET)
        check(plan, optimum)
    tilt = np.linspace(0.5, 1.5, len(NET.beta))
    draws = js.Draws([NET.beta * tilt, NET.beta * tilt[::-1]])
    check(js.allocate(*problem, BUDGET, uncertainty=draws), best([tilt, tilt[::-1]]))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "limit", [{"budget": BUDGET}, {"risk_cap": 0.9 * burden(NET.beta)}], ids=str
)
@pytest.mark.parametrize(
    "solver",
    [SOLVERS[0], *(pytest.param(each, marks=pytest.mark.slow) for each in SOLVERS[2:])],
    ids=lambda solver: solver.name,
)
def test_gradients_reach_the_objectives_own_fields(solver, limit):
    marks = np.cos(np.arange(len(NET.beta)))

    def loss(beta, people, half_life, least, solver=solver):
        problem = NET.replace(beta=beta), Burden(people, half_life)
        plan = js.allocate(*problem, js.Resources(least, model=TwoPowers()), **limit, solver=solver)
        return plan.risk + plan.spent + plan.edge_spend @ marks

    at = NET.beta, PEOPLE, np.float64(0.3), np.float64(LEAST)
    sharp = js.InteriorPoint(tol=1e-11)
    for k, slope in enumerate(jax.grad(loss, range(4))(*at)):
        way = at[k] * np.random.default_rng(k).uniform(0.2, 1, np.shape(at[k]))
        low, high = (loss(*at[:k], at[k] + h * way, *at[k + 1 :], sharp) for h in (-1e-4, 1e-4))
        assert np.vdot(slope, way) == pytest.approx((high - low) / 2e-4, rel=5e-3)


def test_terms_that_are_no_posynomial_are_refused():
    class Concave(CostModel):
        terms = ((1.0, -1.0),)

    with pytest.raises(ValueError, match="must be above 0"):
        js.Resources(LEAST, model=Concave())
