"""Plans for `ExpectedCost`, against the master equation, closed forms and fresh simulation."""

import time

import jax.numpy as jnp
import numpy as np
import pytest

import jaxspread as js
from jaxspread.allocation.search import strategy
from jaxspread.risk.objective import Objective
from tests.support import outcomes

QUICK = js.Search(effort=0.2)
# A known source, then a hub with three leaves; and beside the hub one more leaf.
TREE = js.Network([0, 1, 1, 1, 0], [1, 2, 3, 4, 5], 3.0, 1.0, labels="shabcz")
FROM_ROOT = js.ExpectedCost(1.0, {"s": 1})


def vaccines(net, price=1.0, **options):
    return js.Resources(groups=js.Groups.vaccination(net, price), **{"model": "whole"} | options)


def bought(plan):
    return tuple(np.flatnonzero(plan.group_spend).tolist())


def agrees(plan, truth, errors=4.0):
    return abs(plan.risk - truth) <= errors * plan.risk_error + 1e-12


def simulated(plan, goal):
    """Whether the plan's own network, on other runs, has the plan's risk."""
    other = goal.sampler(plan.network, 99).sample(20_000)
    return abs(other.value - plan.risk) <= 4 * np.hypot(other.error, plan.risk_error)


def test_a_tree_by_hand():
    plan = js.allocate(TREE, FROM_ROOT, vaccines(TREE), 1, solver=QUICK)
    assert (plan.status, plan.solver, bought(plan), plan.gap) == ("heuristic", "Search", (1,), 1)
    assert agrees(plan, 1 + 0.75) and plan.beta.tolist() == [0, 3, 3, 3, 3]
    benefit = plan.benefit
    assert abs(benefit.averted - 0.75 * (1 + 3 * 0.75)) < 4 * benefit.averted_error
    assert benefit.reached[1] == 0 and benefit.reached_without[1] == pytest.approx(0.75, abs=0.01)
    assert "±" in repr(plan)


def test_efficacy_prices_and_forbidden_sites():
    plan = js.allocate(TREE, FROM_ROOT, vaccines(TREE, efficacy=0.9), 1, solver=QUICK)
    assert plan.beta[0] == pytest.approx(0.3) and plan.network.closed is None
    assert agrees(plan, 1.75 + 0.3 / 1.3 * 3.25)
    dear = vaccines(TREE, [1, 2, 1, 1, 1, 1])
    assert bought(js.allocate(TREE, FROM_ROOT, dear, 1.5, solver=QUICK)) == (5,)
    barred = vaccines(TREE, nodes={"a", "b"})
    assert bought(js.allocate(TREE, FROM_ROOT, barred, 3, solver=QUICK)) == (2, 3)


def test_a_closed_node_starts_no_outbreak_unless_it_is_known():
    anywhere = js.ExpectedCost(1.0, {"s": 1, "h": 3})
    plan = js.allocate(TREE, anywhere, vaccines(TREE), 1, solver=QUICK)
    assert bought(plan) == (1,) and agrees(plan, 1.75 / 4) and simulated(plan, anywhere)
    cells = js.Resources(groups=js.Groups.cells(TREE), model="whole")
    isolated = js.allocate(TREE, FROM_ROOT, cells, 1, solver=QUICK)
    assert bought(isolated) == (0,) and isolated.risk == 1


def test_a_surplus_is_left_and_no_budget_buys_nothing():
    plan = js.allocate(TREE, FROM_ROOT, vaccines(TREE), 100, solver=QUICK)
    assert bought(plan) == (1, 5) and plan.risk == 1
    for limits in ({"budget": 0}, {"budget": 0.5}, {"budget": 9, "max_sites": 0}):
        idle = js.allocate(TREE, FROM_ROOT, vaccines(TREE), **limits, solver=QUICK)
        assert idle.spent == 0 == idle.benefit.averted


def test_caps():
    plan = js.allocate(TREE, FROM_ROOT, vaccines(TREE), risk_cap=2, solver=QUICK)
    assert bought(plan) == (1,)
    assert js.allocate(TREE, FROM_ROOT, vaccines(TREE), risk_cap=5, solver=QUICK).spent == 0
    with pytest.raises(js.AllocationError, match="buying everything leaves 1") as caught:
        js.allocate(TREE, FROM_ROOT, vaccines(TREE), risk_cap=0.5, solver=QUICK)
    assert caught.value.status == "infeasible" and caught.value.least_risk == 1
    short = js.allocate(TREE, FROM_ROOT, vaccines(TREE), 1, risk_cap=1.2, solver=QUICK, throw=False)
    assert short.status == "failed" and np.isnan(short.risk)

    # One edge is open with probability b / (1 + b), so a cap of 0.2 needs b = 1 / 4.
    edge, far = js.Network([0], [1], 4.0, 1.0), js.ExpectedCost([0, 1], [1, 0])
    cut = js.allocate(edge, far, js.Resources(1e-3), risk_cap=0.2)
    assert np.log(16) < cut.spent < 1.04 * np.log(16) and cut.risk <= 0.2


def test_the_worst_share_guards_against_a_rare_disaster():
    net = js.Network([0, 0], [1, 2], [9.0, 0.02], 1.0)
    for share, site in ((1.0, 1), (0.02, 2)):
        goal = js.ExpectedCost([0, 1, 20], [1, 0, 0], worst_share=share)
        assert bought(js.allocate(net, goal, vaccines(net), 1, solver=QUICK)) == (site,)


def test_each_run_takes_a_draw_by_its_weight():
    net, goal = js.Network([0, 0], [1, 2], 1.0, 1.0), js.ExpectedCost([0, 1, 1], [1, 0, 0])
    for resources in (vaccines(net), js.Resources(model="whole"), js.Resources(1e-4)):
        draws = js.Draws([[9, 0], [0, 9]], weights=[1, 4])
        plan = js.allocate(net, goal, resources, 1, uncertainty=draws, solver=QUICK)
        assert plan.beta[1] < plan.beta[0] == 1
        assert agrees(plan, 0.2 * 0.9 + 0.8 * (1 - 1 / (1 + 9 * plan.beta[1])))
    with pytest.raises(ValueError, match="one number for each of the 2 draws"):
        js.Draws([[9, 0], [0, 9]], weights=[1])


@pytest.mark.parametrize(
    "objective", [js.Risk([0, 1, 1], [1, 0, 0], 1.0, "total"), js.GrowthRate()]
)
def test_weights_are_as_good_as_repeats_in_a_convex_mean(objective):
    net, rows = js.Network([0, 0, 1, 2], [1, 2, 0, 0], 1.0, 2.0), [[3, 1, 1, 1], [1, 2, 1, 1]]
    weighted = js.Draws([*rows, [9] * 4], aggregate="mean", weights=[1, 3, 0])
    repeated = js.Draws([rows[0]] + 3 * [rows[1]], aggregate="mean")
    a, b = (
        js.allocate(net, objective, js.Resources(1e-3), 1, uncertainty=u)
        for u in (weighted, repeated)
    )
    assert a.status == "optimal" and a.risk == pytest.approx(b.risk, abs=1e-5)


def test_doses_are_whole_and_go_to_those_not_yet_immune(tmp_path):
    people = np.array([100, 400, 1000])
    net = js.Network([0, 1, 2], [0, 1, 2], [4.0, 0.2, 0.2], 1.0, population=people)
    goal = js.ExpectedCost(1.0, [0.02, 0, 0], sources="each", immune=[0.255, 0, 0])
    doses = vaccines(net, people, model="doses", efficacy=0.9)
    some = js.allocate(net, goal, doses, 30.5, solver=QUICK)
    assert some.doses.tolist() == [30, 0, 0] and some.spent == pytest.approx(30)
    assert some.beta[0] == pytest.approx(4 * (1 - 0.9 * 30 / 74)) and simulated(some, goal)
    assert js.allocate(net, goal, doses, 500, solver=QUICK).doses.tolist() == [74, 0, 0]
    back = js.load(js.save(tmp_path / "plan.npz", some))
    assert js.plan_table(back, net)["doses"].tolist() == [30]
    assert back.benefit.averted == some.benefit.averted


def test_doses_for_individuals_may_end_with_a_share():
    plan = js.allocate(TREE, FROM_ROOT, vaccines(TREE, model="doses"), 1.5, solver=QUICK)
    assert plan.group_spend == pytest.approx([0, 1, 0, 0, 0, 0.5], abs=0.02) and plan.doses is None


@pytest.mark.parametrize("efficacy", [1.0, 0.75])
def test_a_vaccine_lowers_infection_from_outside(efficacy):
    net = js.Network([0], [1], 0.0, 1.0, background=[0.1, 0.4])
    goal = js.ExpectedCost(1.0, 0.0, until=2.0, sources="each")
    plan = js.allocate(net, goal, vaccines(net, efficacy=efficacy), 1, solver=QUICK)
    left = np.array([0.1, 0.4 * (1 - efficacy)])
    assert plan.network.background == pytest.approx(left)
    assert agrees(plan, -np.expm1(-2 * left).sum())


def test_stages_follow_the_contacts_as_they_open():
    # Nobody recovers. The cheap node is exposed in the first day, and the dear one in the second.
    net = js.Network(
        [0, 0], [1, 2], [[5.0, 0], [0, 5.0]], 0.0, interval=1.0, background=[0, 0, 0.1]
    )
    goal = js.ExpectedCost([0, 1, 2], [1, 0, 0], until=2.0, stages=2)
    plan = js.allocate(net, goal, vaccines(net), 1, solver=QUICK)
    assert plan.group_spend.tolist() == [[0, 1, 0], [0, 0, 1]]
    assert agrees(plan, -2 * np.expm1(-0.1)) and simulated(plan, goal)
    assert js.plan_table(plan, net, goal)["stage"].tolist() == [1, 2]


def test_a_key_repeats_and_progress_is_told():
    net, goal, resources, limits = outcomes.mixed(0)
    told = []
    a, b, c = (
        js.allocate(
            net,
            goal,
            resources,
            **limits,
            solver=js.Search(key, 0.1),
            progress=lambda *p: told.append(p),
        )
        for key in (3, 3, 4)
    )
    assert bought(a) == bought(b) and a.risk == b.risk != c.risk
    assert told[-1][0] == told[-1][1] > told[0][0]


def test_a_time_limit_cuts_a_long_search_short():
    net, goal, resources, limits = outcomes.mixed(12)
    began = time.process_time()
    plan = js.allocate(net, goal, resources, **limits, solver=js.Search(effort=1e4), time_limit=0.5)
    # Without the limit it would take hours.
    assert time.process_time() - began < 60 and 0 < plan.spent <= limits["budget"]
    assert plan.benefit.averted > 0


@pytest.mark.parametrize("model", ["sir", js.Front()])
def test_the_gap_in_a_lake_is_closed(model):
    net, town, ignitions, gap = outcomes.lake(15)
    goal = js.ExpectedCost(town, ignitions, model, until=np.inf if model == "sir" else 60.0)
    cells = js.Resources(groups=js.Groups.cells(net), model="whole")
    plan = js.allocate(net, goal, cells, 1, solver=js.Search(effort=0.05))
    assert bought(plan) == (gap,) and plan.risk == 0 < plan.benefit.risk_without


def test_an_objective_with_only_a_value():
    class Squares(Objective):
        def value(self, net, key=None, runs=None):
            return jnp.sum(net.beta**2)

    net = js.Network([0, 0, 0], [1, 2, 3], [4.0, 2.0, 0.1], 1.0)
    plan = js.allocate(net, Squares(), js.Resources(1e-3), np.log(8), solver=js.Search(effort=0.5))
    assert plan.beta == pytest.approx([1, 1, 0.1], rel=0.02) and plan.risk_error == 0


def test_what_has_no_effect_is_refused():
    with pytest.raises(ValueError, match="efficacy has no effect"):
        js.Resources(1e-3, efficacy=0.5)
    with pytest.raises(ValueError, match="connect has no effect"):
        js.allocate(TREE, FROM_ROOT, vaccines(TREE), 1, solver=js.Search(connect=1))
    with pytest.raises(ValueError, match="use Search"):
        js.allocate(TREE, FROM_ROOT, vaccines(TREE), 1, solver=js.InteriorPoint())
    with pytest.raises(ValueError, match="effort is 0"):
        js.Search(effort=0)


def check_small(seeds):
    """The numbers of plans within 1% of the best, and of intervals that cover the truth."""
    near = covered = 0
    for seed in seeds:
        (net, goal, resources, limits), exact = outcomes.enumerable(seed)
        plan = js.allocate(net, goal, resources, **limits, solver=js.Search(seed))
        near += exact[bought(plan)] <= 1.01 * min(exact.values())
        covered += agrees(plan, exact[bought(plan)], 1.96)
    return near, covered


def test_small_problems_against_the_master_equation():
    assert check_small(range(3))[0] == 3


@pytest.mark.slow
def test_a_hundred_small_problems():
    near, covered = check_small(range(100))
    assert near >= 95 and covered >= 89  # 95% intervals cover fewer once in 230 times.


@pytest.mark.slow
def test_small_problems_without_listing_their_plans(monkeypatch):
    monkeypatch.setattr(strategy, "_MOST_LISTED", 0)
    assert check_small(range(20))[0] >= 19


@pytest.mark.parametrize(
    "seed",
    [pytest.param(k, marks=[pytest.mark.slow] * (k not in (1, 3, 8))) for k in (*range(24), 65)],
)
def test_no_rule_does_better(seed):
    net, goal, resources, limits = outcomes.mixed(seed)
    plan = js.allocate(net, goal, resources, **limits, solver=js.Search(effort=0.3))
    table = js.compare(net, goal, resources, **limits, plans=plan, runs=8000, level=0.999)
    assert (table["high"] >= 0).all(), table
    assert (
        np.atleast_2d(plan.edge_spend).sum(1) + np.atleast_2d(plan.node_spend).sum(1)
        <= limits["budget"] * (1 + 1e-11)
    ).all()
    assert table["sites"].max() <= limits.get("max_sites", np.inf)
    assert "uncertainty" in limits or simulated(plan, goal)


def test_where_outbreaks_stay_small_it_agrees_with_the_convex_plan():
    net, goal, _, _ = outcomes.mixed(3)
    net, cuts = net.replace(beta=net.beta / 3), js.Resources(1e-3)
    outbreak = goal.outbreak / goal.outbreak.sum()
    risk = js.Risk(goal.cost, outbreak, 5.0, "total")
    convex = js.allocate(net, risk, cuts, 6)
    goal = js.ExpectedCost(goal.cost, outbreak, per="time", discount_rate=5.0)
    plan = js.allocate(net, goal, cuts, 6)
    assert float(js.evaluate(plan.network, risk)) <= 1.002 * convex.risk
    assert plan.risk == pytest.approx(convex.risk, rel=0.02)
    assert np.minimum(plan.edge_spend, convex.edge_spend).sum() >= 0.8 * 6
