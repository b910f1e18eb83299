"""Control on few sites, under uncertain rates and at a posynomial cost, against `allocate`."""

import numpy as np
import pytest

import jaxspread as js

LAND = js.generate_landscape(5, 6)
NET, FIRE, CUTS = LAND.network, 0.5 * (LAND.outbreak > 0.3), js.Resources(1e-4)
DRAWN = NET.beta * np.random.default_rng(0).uniform(0.8, 1.2, (3, len(NET.beta)))
SETS = {
    "intervals": js.Intervals(0.8 * NET.beta, 1.2 * NET.beta),
    "worst": js.Draws(np.r_[DRAWN, [NET.beta]]),
    "mean": js.Draws(DRAWN, None, "mean", [1, 2, 5]),
}


def staged(outbreak=FIRE, stages=2):
    return js.StagedRisk(LAND.cost, outbreak, 0.036, 0.85, stages, aggregate="total")


@pytest.mark.parametrize("kind", SETS)
def test_each_step_is_the_robust_plan_on_what_earlier_steps_left(kind):
    controller, left = js.Controller(NET, staged(), CUTS, 1.0, uncertainty=SETS[kind]), 1.0
    for state in (FIRE, FIRE[::-1]):
        now = SETS[kind]
        if kind == "intervals":
            now = js.Intervals(left * now.beta_low, left * now.beta_high)
        else:
            now = js.Draws(left * now.beta, None, now.aggregate, now.weights)
        best = js.allocate(
            NET.replace(beta=left * NET.beta), staged(state + 1e-8), CUTS, 1.0, uncertainty=now
        )
        decision = controller.step(state)
        assert decision.bound == pytest.approx(best.risk, rel=1e-5)
        left = left * np.exp(-decision.edge_spend)
        np.testing.assert_allclose(decision.beta, left * NET.beta)
        assert kind == "mean" or decision.risk <= decision.bound


@pytest.mark.parametrize("uncertainty", [None, SETS["worst"]])
def test_no_step_uses_more_sites_than_allowed(uncertainty):
    free, few = (
        js.control(NET, staged(stages=1), CUTS, FIRE, 4.0, 3, uncertainty=uncertainty, max_sites=m)
        for m in (None, 2)
    )
    assert few.sites.max() == 2 < free.sites.min()
    np.testing.assert_allclose(few.spent, 4.0)
    assert few.bound[0] * (1 - few.gap[0]) <= free.bound[0] * (1 + 1e-6) < few.bound[0]


def test_reweighting_gives_up_no_more_than_it_may():
    free, few = (js.Controller(NET, staged(), CUTS, 20.0, sparsify=s).step(FIRE) for s in (0, 0.05))
    assert few.sites < free.sites and few.bound <= 1.0501 * free.bound


def test_true_rates_outside_the_set_still_have_a_true_risk():
    fast = NET.replace(beta=3 * NET.beta)
    trace = js.control(fast, staged(), CUTS, FIRE, 1.0, 2, uncertainty=SETS["intervals"])
    assert np.isfinite(trace.risk).all()


def test_a_posynomial_prices_each_step_on_its_own():
    cuts = js.Resources(1e-2, model=js.PosynomialCost([3, 1], [0.5, 1.5]))
    first = js.Controller(NET, staged(), cuts, 0.05).step(FIRE)
    assert first.bound == pytest.approx(js.allocate(NET, staged(), cuts, 0.05).risk, rel=1e-5)
    np.testing.assert_allclose(
        js.control(NET, staged(), cuts, FIRE, 0.05, 3).spent, 0.05, rtol=1e-4
    )
