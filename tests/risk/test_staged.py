"""Staged risk, against the linear model stepped forward with dense matrices."""

import jax
import numpy as np
import pytest

import jaxspread as js
from jaxspread.risk import least_discount
from tests.support import shapes

COST = np.linspace(0, 1, 20)


def temporal(snapshots, **options):
    net = shapes.network("sparse", 20)
    factors = np.random.default_rng(2).uniform(0, 2, (snapshots, 30))
    return net.replace(beta=net.beta * factors * (factors > 0.5), **options)


def rolled_out(net, steps, length=1, discount=0.8):
    state, total = np.eye(net.n), COST.copy()
    for k in range(steps):
        rates = shapes.generator(net, net.snapshot_index(k // length))
        state = discount * state @ (np.eye(net.n) + 0.1 * rates)
        total += state @ COST
    return total


@pytest.mark.parametrize(
    ("net", "options", "steps", "length"),
    [
        (temporal(1), {}, 400, 1),
        (temporal(4), {"tail": False}, 4, 1),
        (temporal(4), {"steps_per_stage": 3}, 400, 3),
        (temporal(3, periodic=True, interval=0.2), {}, 400, 2),
    ],
)
def test_impact_is_the_discounted_cost_of_the_linear_model(x64, net, options, steps, length):
    got = js.impact(net, js.StagedRisk(COST, 1, 0.1, 0.8, **options))
    np.testing.assert_allclose(got, rolled_out(net, steps, length), rtol=1e-10)


def test_the_tail_bounds_snapshots_that_come_after_the_last_stage(x64):
    net = temporal(9)
    assert (js.impact(net, js.StagedRisk(COST, 1, 0.1, 0.8)) >= rolled_out(net, 400) - 1e-12).all()


def test_a_path_that_opens_in_the_wrong_order_carries_nothing():
    objective = js.StagedRisk([0, 0, 1], [1, 0, 0], step=0.5, stages=2)
    assert js.evaluate(js.Network([0, 1], [1, 2], [[0, 1], [1, 0]], 0.5), objective) == 0
    assert js.evaluate(js.Network([0, 1], [1, 2], [[1, 0], [0, 1]], 0.5), objective) > 0


def test_gradient_on_a_periodic_network_matches_differences():
    net = temporal(3, periodic=True)
    objective = js.StagedRisk(COST, 1, 0.1, 0.8, aggregate="total")
    slope = jax.jit(jax.grad(lambda s: js.evaluate(net.replace(beta=net.beta * s), objective)))(1.0)
    low, high = (rolled_out(net.replace(beta=net.beta * s), 400).sum() for s in (0.9999, 1.0001))
    assert slope == pytest.approx((high - low) / 2e-4, rel=1e-5)


def test_a_weak_discount_is_infinite_and_the_limit_is_given():
    net = js.Network([0, 1], [1, 0], [[4, 4], [1, 1]], 0.0, periodic=True)
    objective = js.StagedRisk(1, 1, step=0.25, discount=0.9)
    assert js.evaluate(net, objective) == np.inf
    assert least_discount(net, objective) == pytest.approx((2 * 1.25) ** -0.5, rel=1e-6)


def test_a_step_too_long_names_the_longest():
    with pytest.raises(ValueError, match=r"longest step that works is 0\.25"):
        js.evaluate(js.Network([0], [1], 4.0, 0.5), js.StagedRisk(1, 1, step=0.3))
