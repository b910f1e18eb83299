"""The closed loop against the package's rollouts, and what it does with awkward input."""

import copy
import dataclasses
import pickle
import tracemalloc

import jax
import numpy as np
import pytest

import jaxspread as js
from tests.support.closed_loop import case


def total(cost, **options):
    defaults = {"step": 0.1, "stages": 1, "aggregate": "total"}
    return js.StagedRisk(cost, 0.0, **(defaults | options))


PAIR = js.Network([0, 1], [1, 0], 2.0, 0.5, labels=["a", "b"])
CUT = js.Resources(beta_min=1e-3)


@pytest.mark.parametrize("model", ["sis", "sir"])
def test_the_states_are_the_mean_field_under_the_rates_that_were_bought(model):
    problem = case(2, "routes", "periodic", per_stage=2, n=10)
    h, steps = problem.objective.step, 6
    net = problem.net.replace(background=[[0.1] * 10, [0.0] * 10], background_interval=3 * h)
    options = {"model": model, "history": True}
    trace = js.control(net, *problem.arguments[1:], problem.initial, 1.0, steps, **options)
    snapshot = net.snapshot_index(np.arange(2 * steps) // round(net.interval / h))
    pairs = np.unique(np.sort([net.source, net.target], 0), axis=1).shape[1]
    assert trace.group_spend.shape == (pairs,) and trace.group_spend.sum() == pytest.approx(steps)
    # A route costs 2 a unit, and its money shows as half on each direction.
    beta = net.beta[snapshot] * np.exp(-trace.edge_history.cumsum(0).repeat(2, 0))
    bought = net.replace(beta=beta, delta=net.delta[snapshot], interval=h, periodic=False)
    expected = js.mean_field(bought, problem.initial, times=trace.time, step=h, model=model)
    np.testing.assert_allclose(trace.states, expected, atol=2e-6)
    np.testing.assert_allclose(trace.cost, trace.states @ problem.objective.cost)
    np.testing.assert_allclose(trace.infected, trace.states.sum(1))


def test_a_stochastic_run_follows_its_key_and_the_snapshots():
    # Infection is certain along an open edge, and edge 1 -> 2 opens only before edge 0 -> 1.
    net = js.Network([0, 1], [1, 2], [[0, 1], [1, 0], [0, 0]], 0.0)
    objective = total(1.0, step=1.0, discount=0.5)
    trace = js.control(net, objective, CUT, [1, 0, 0], 0.0, 5, key=3, history=True)
    assert trace.states.tolist() == [[1, 0, 0]] * 2 + [[1, 1, 0]] * 3
    guarded = js.control(net, objective, js.Resources(1e-12), [1, 0, 0], 50.0, 5, key=3)
    assert guarded.state.tolist() == [1, 0, 0]

    problem = case(4)
    first, again, other = (
        js.control(*problem.arguments, 0.5, 0.5, 12, key=key, history=True)
        for key in (7, jax.random.key(7), 8)
    )
    assert set(first.states.ravel()) == {0, 1} and (first.gap <= 1e-6).all()
    assert np.array_equal(first.states, again.states)
    assert not np.array_equal(first.states, other.states)


def test_a_stochastic_run_with_populations_is_near_the_mean_field():
    net = PAIR.replace(population=[2e6, 1e6])
    run, field = (
        js.control(net, total(1.0, discount=0.8), CUT, [0.01, 0], 0.1, 20, key=key, model="sir")
        for key in (0, None)
    )
    np.testing.assert_allclose(run.infected, field.infected, rtol=0.04)
    assert field.infected[0] == 2e4 and (run.infected != field.infected).any()


@pytest.mark.parametrize("clock", ["periodic", "forecast"])
def test_simulated_cost_stays_under_the_bound_on_temporal_networks(clock):
    problem = case(4, "both", clock, stages=3)
    net, old, resources = problem.arguments
    initial, h = problem.initial, old.step
    objective = js.StagedRisk(old.cost, initial, h, old.discount, 3, aggregate="total")
    plan = js.allocate(net, objective, resources, 2.0)
    assert js.Controller(net, old, resources, 2.0).step(initial).bound == pytest.approx(plan.risk)
    options = {"times": [80 * h], "step": h, "cost": old.cost, "discount": old.discount}
    runs = js.simulate(plan.network, initial, key=0, runs=20_000, **options)
    assert 0.5 * plan.risk < runs.mean_cost < plan.risk - 3 * runs.cost_error


def test_a_budget_schedule_is_followed_and_looked_ahead_to():
    problem = case(5, stages=3)
    budget = [1.0, 0.0, 2.5, 0.0, 0.0]
    trace = js.control(*problem.arguments, problem.initial, budget, 5)
    np.testing.assert_allclose(trace.spent, budget, rtol=1e-4)
    assert trace.budget.tolist() == budget and trace.estimated_turn is None
    first = js.Controller(*problem.arguments, budget).step(problem.initial)
    planned = first.edge_plan.sum(1) + first.node_plan.sum(1)
    np.testing.assert_allclose(planned, budget[:3], rtol=1e-4)


def test_a_budget_can_make_the_risk_finite_or_else_the_discount_is_named():
    objective = total(1.0, discount=0.95)
    trace = js.control(PAIR, objective, CUT, [1, 0], 2.0, 3)
    assert np.isfinite(trace.bound).all() and (trace.gap <= 1e-6).all()
    controller = js.Controller(PAIR, objective, CUT, 0.2)
    most = 1 / (0.95 + 0.2 * np.exp(-0.1))
    with pytest.raises(js.AllocationError, match=rf"step 0.*discount below {most:.3f}") as caught:
        controller.step([1, 0])
    assert caught.value.status == "infeasible" and controller.trace().steps == 0


def test_steps_before_a_failure_are_kept():
    class Tiring(js.InteriorPoint):
        """Gives up after the first programme."""

        def iterates(self, *arguments):
            calls.append(1)
            return super().iterates(*arguments) if len(calls) == 1 else iter(())

    calls, problem = [], case(2, "reciprocal")
    trace = js.control(*problem.arguments, 0.1, 1.0, 4, solver=Tiring(), throw=False)
    assert trace.steps == 1 and "At step 1" in trace.message and trace.message in repr(trace)
    assert np.isnan(trace.gamma_m) or trace.gamma_m == np.inf


@pytest.mark.parametrize(
    ("net", "cost", "initial", "budget"),
    [
        (PAIR, 0.0, 0.5, 1.0),
        (PAIR, 1.0, 0.0, 1.0),
        (PAIR, 1.0, 1.0, 0.0),
        (PAIR, [0.0, 1.0], [1.0, 0.0], 1e6),
        (PAIR.replace(beta=0.0), 1.0, 0.5, 1.0),
        (js.Network([], [], 1.0, 0.5, n=1), 1.0, 0.5, 1.0),
    ],
)
@pytest.mark.parametrize("stages", [1, 2])
def test_zeros_give_finite_traces(net, cost, initial, budget, stages):
    trace = js.control(net, total(cost, discount=0.8, stages=stages), CUT, initial, budget, 3)
    assert np.isfinite([trace.risk, trace.bound, trace.spent]).all()
    assert (trace.risk <= trace.bound * (1 + 1e-9)).all() and (trace.gap <= 1e-6).all()
    assert trace.spent.sum() <= min(3 * budget, 2 * np.log(2e3) + 1e-9)


def test_what_is_free_is_taken_at_once():
    resources = js.Resources(1e-3, edge_price=[0.0, 1.0])
    for budget in (0.0, 1.0):
        decision = js.Controller(PAIR, total(1.0, discount=0.8), resources, budget).step(0.5)
        np.testing.assert_allclose(decision.beta, [1e-3, 2 * np.exp(-budget)])


def test_units_of_cost_and_time_do_not_change_the_spending():
    problem = case(4, "edges", stages=2)
    net, old, resources = problem.arguments
    hours = net.replace(beta=net.beta / 24, delta=net.delta / 24)
    slower = js.Resources(0.02 / 24, edge_price=resources.edge_price, edges=resources.edges)
    new = total(1e6 * old.cost, step=24 * old.step, discount=old.discount, stages=2)
    one = js.control(net, old, resources, problem.initial, 1.0, 5)
    other = js.control(hours, new, slower, problem.initial, 1.0, 5)
    np.testing.assert_allclose(other.edge_spend, one.edge_spend, atol=1e-4)
    np.testing.assert_allclose(other.bound, 1e6 * one.bound, rtol=1e-6)


def test_a_controller_on_the_same_states_repeats_the_loop_and_survives_a_copy():
    problem, seen = case(5), []
    options = {"history": True, "progress": lambda *counts: seen.append(counts)}
    trace = js.control(*problem.arguments, problem.initial, 1.0, 4, **options)
    assert seen[-4:] == [(1, 4), (2, 4), (3, 4), (4, 4)]
    controller = js.Controller(*problem.arguments, 1.0)
    for k, state in enumerate(trace.states):
        controller = pickle.loads(pickle.dumps(controller)) if k % 2 else copy.deepcopy(controller)
        np.testing.assert_allclose(
            controller.step(state).edge_spend, trace.edge_history[k], atol=1e-3
        )
    rebuilt = type(trace)(**{f.name: getattr(trace, f.name) for f in dataclasses.fields(trace)})
    np.testing.assert_allclose(controller.trace().bound, rebuilt.bound, rtol=1e-5)


def test_a_step_keeps_a_few_numbers_whatever_the_size_of_the_network():
    problem = case(4, n=100)
    controller = js.Controller(*problem.arguments, 0.1)
    arrays, held = [tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)], []
    tracemalloc.start()
    for steps in (5, 20):
        for _ in range(steps):
            controller.step(problem.initial)
        held.append(
            sum(kept.size for kept in tracemalloc.take_snapshot().filter_traces(arrays).traces)
        )
    tracemalloc.stop()
    assert 0 < held[1] < held[0] + 20 * 400  # One state alone would take 800 bytes a step.


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"objective": js.Risk(1, 1)}, TypeError, "needs a StagedRisk"),
        ({"resources": None}, TypeError, "must be a Resources"),
        ({"initial": [0.1, 1.5]}, ValueError, r"initial\[1\] is 1.5"),
        ({"initial": [0.1] * 3}, ValueError, "one entry per node"),
        ({"budget": -1}, ValueError, "budget is -1"),
        ({"budget": [1, 2]}, ValueError, "one entry per step"),
        ({"steps": 0}, ValueError, "steps must be a whole number"),
        ({"epsilon": 0}, ValueError, "epsilon is 0"),
        ({"model": "seir"}, ValueError, "model must be one of"),
        ({"solver": js.FirstOrder()}, TypeError, "InteriorPoint or Cvxpy"),
        (
            {"net": js.Network([0, 1], [2, 2], 8.0, 0.5)},
            ValueError,
            "node 2 .* longest step that works is 0.0625",
        ),
        (
            {
                "objective": total(1.0, stages=2),
                "resources": js.Resources(0.1, edge_price=[[1], [2]]),
            },
            ValueError,
            "Prices that vary by stage",
        ),
    ],
)
def test_bad_input_is_named(change, error, message):
    arguments = {"net": PAIR, "objective": total(1.0), "resources": CUT, "initial": 0.1, "steps": 3}
    with pytest.raises(error, match=message):
        js.control(**(arguments | change))


def test_bad_measurements_and_ignored_options_are_named():
    with pytest.raises(ValueError, match="give model='sir'"):
        js.Controller(PAIR, total(1.0), CUT).step(0.1, removed=0.1)
    with pytest.raises(ValueError, match="more than 1 at node 'b'"):
        js.Controller(PAIR, total(1.0), CUT, model="sir").step(0.6, removed=[0, 0.6])
    with pytest.raises(ValueError, match=r"state\[0\] is nan"):
        js.Controller(PAIR, total(1.0), CUT).step([np.nan, 0])
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.grad(lambda budget: js.control(PAIR, total(1.0), CUT, 0.1, budget).risk[0])(1.0)
    with pytest.warns(UserWarning, match="aggregate='total'"):
        js.Controller(PAIR, total(1.0, aggregate="max"), CUT)
