"""Progress, and plans that are cut short. The clock is a counter, so nothing here is timed."""

from itertools import count

import numpy as np
import pytest

import jaxspread as js
from jaxspread.allocation.convex.watch import Watch
from tests.support.by_hand import dense_risk, dense_value

LAND = js.generate_landscape(6, 7)
NET, CUTS = LAND.network, js.Resources(1e-4)
RISK = js.Risk(LAND.cost, LAND.outbreak)
DRAWS = js.Draws(NET.beta * np.random.default_rng(0).uniform(0.7, 1, (3, len(NET.beta))))
CASES = {
    "budget": (RISK, {"budget": 3.0}),
    "cap": (RISK, {"risk_cap": 0.5 * dense_risk(NET, RISK)}),
    "growth": (js.GrowthRate(), {"budget": 3.0}),
    "draws": (RISK, {"budget": 3.0, "uncertainty": DRAWS}),
    "sites": (RISK, {"budget": 3.0, "max_sites": 3}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "solver", [js.InteriorPoint(), pytest.param(js.FirstOrder(1e-6), marks=pytest.mark.slow)]
)
def test_a_plan_that_is_cut_short_is_valid_and_its_gap_holds(monkeypatch, case, solver):
    objective, given = CASES[case]
    told, free = [], {name: value for name, value in given.items() if name != "max_sites"}
    best = js.allocate(NET, objective, CUTS, **free)
    js.allocate(NET, objective, CUTS, **given, solver=solver, progress=lambda *a: told.append(a))
    assert told == sorted(set(told)) and told[-1] == (100, 100) and len(told) > 1
    statuses = set()
    for looks in (0, 3, 9, 30):
        clock = count()
        monkeypatch.setattr(Watch, "expired", property(lambda _, c=clock, n=looks: next(c) >= n))
        plan = js.allocate(NET, objective, CUTS, **given, solver=solver, time_limit=1, throw=False)
        statuses.add(plan.status)
        if not plan.ok:
            assert case == "cap" and "time_limit" in plan.message
            continue
        drawn = "uncertainty" in given
        truth = (
            dense_value(NET, objective, DRAWS, plan)
            if drawn
            else dense_risk(plan.network, objective)
        )
        assert plan.risk == pytest.approx(truth, rel=1e-7)
        assert plan.spent <= given.get("budget", np.inf) and plan.sites <= given.get(
            "max_sites", 1e9
        )
        assert plan.risk <= given.get("risk_cap", np.inf) * (1 + 1e-12)
        shift = NET.delta.max() * (case == "growth")
        ours, least = ((p.spent if case == "cap" else p.risk + shift) for p in (plan, best))
        assert ours * (1 - plan.gap) <= least * (1 + 1e-9)
        assert (plan.status == "optimal") == (plan.gap <= solver.tol)
    assert "heuristic" in statuses
