"""Forward mode and second derivatives through a plan."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspread as js
from tests.support.problems import random_problem

CUTS = js.Resources(beta_min=1e-3)
# Two edges share a budget b, so the least total risk is 2 sqrt(beta_0 beta_1) exp(-b / 2).
FORK = js.Network([0, 0], [1, 2], beta=[1.0, 0.6], delta=0.5)
RISK = js.Risk([0, 1, 1], [1, 0, 0], 0.5, "total")
MODES = {
    "reverse twice": lambda f: jax.jacrev(jax.jacrev(f)),
    "forward twice": lambda f: jax.jacfwd(jax.jacfwd(f)),
    "reverse over forward": lambda f: jax.jacrev(jax.jacfwd(f)),
    "forward over reverse": jax.hessian,
}


@pytest.fixture(autouse=True)
def doubles():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("mode", MODES)
def test_the_hessian_matches_a_closed_form(mode):
    layer, at = js.AllocationLayer(FORK, RISK, CUTS), jnp.array([1.0, 0.6, 2.0])
    first = np.array([1 / 2, 1 / 1.2, -1 / 2])  # The gradient of its logarithm.
    exact = 2 * np.sqrt(0.6) / np.e * (np.outer(first, first) - np.diag([1 / 2, 1 / 0.72, 0]))
    found = jax.jit(MODES[mode](lambda v: layer(v[2], beta=v[:2]).risk))(at)
    np.testing.assert_allclose(found, exact, rtol=1e-5)


def test_least_spending_and_the_plan_itself_have_second_derivatives():
    layer = js.AllocationLayer(FORK, RISK, CUTS)
    # The spending is -2 log(cap) and a constant, and half of any change goes to each edge.
    assert jax.hessian(lambda cap: layer(risk_cap=cap).spent)(0.5) == pytest.approx(8, rel=1e-5)
    each = jax.jit(jax.hessian(lambda cap: layer(risk_cap=cap).edge_spend))(0.5)
    np.testing.assert_allclose(each, [4, 4], rtol=1e-4)


def test_a_third_derivative_is_refused():
    layer = js.AllocationLayer(FORK, RISK, CUTS)
    with pytest.raises(NotImplementedError, match="no third"):
        jax.jit(jax.grad(jax.hessian(lambda budget: layer(budget).risk)))(2.0)


def test_an_argument_at_the_end_of_its_range_is_stepped_inwards():
    layer = js.AllocationLayer(FORK, RISK, CUTS)
    slope = jax.jacfwd(jax.grad(lambda b, start: layer(b, outbreak=start).risk), 1)
    found = jax.jit(slope)(2.0, jnp.array([1.0, 0.0, 0.0]))
    np.testing.assert_allclose(found, [-np.sqrt(0.6) / np.e, 0, 0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["single", "staged", "tied", "growth", "reciprocal"])
def test_forward_mode_and_curvature_on_random_problems(kind):
    checked = 0
    for seed in range(2):
        net, objective, resources, limits = random_problem(seed, kind, 10, harsh=False)
        layer, rng = js.AllocationLayer(net, objective, resources), np.random.default_rng(seed)
        if not layer(**limits).ok:
            continue
        checked += 1
        way, weights = net.beta * rng.normal(size=net.beta.shape), rng.normal(size=net.beta.shape)

        def rates(beta, layer=layer, limits=limits, weights=weights):
            return (layer(beta=beta, **limits).beta * weights).sum()

        def least(beta, layer=layer, limits=limits):
            return getattr(layer(beta=beta, **limits), "spent" if "risk_cap" in limits else "risk")

        forward = jax.jit(partial(jax.jvp, rates))((net.beta,), (way,))[1]
        np.testing.assert_allclose(forward, jax.jit(jax.grad(rates))(net.beta) @ way, 1e-5, 1e-7)
        gradient = jax.jit(jax.grad(least))
        slope, bent = jax.jvp(gradient, (net.beta,), (way,))
        up, down = (gradient(net.beta + h * way) for h in (2e-5, -2e-5))
        size = max(np.abs(bent).max(), np.abs(slope).max())
        np.testing.assert_allclose(bent, (up - down) / 4e-5, atol=1e-4 * size)
    assert checked
