"""Runs, the mean field and expected cost under JAX's transformations, at 1,000 nodes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspread as js

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
LAND = js.generate_landscape(25, 40)
NET, SEIRS = LAND.network, js.Compartments(0.5, 4.0, 2)


def simulated(**options):
    def call(net, initial, key):
        runs = js.simulate(net, initial, key=key, runs=40, times=[1.0, 3.0], **options)
        return runs.infected, runs.cases, runs.ever

    return call


def expected(*options):
    return lambda net, initial, key: js.evaluate(
        net, js.ExpectedCost(LAND.cost, initial, *options), key, 200
    )


@pytest.mark.parametrize(
    "call",
    [
        pytest.param(simulated(cost=1.0), id="queue"),
        slow(simulated(model=js.Front(), sources="one"), id="front"),
        pytest.param(expected(), id="final size"),
        slow(expected(SEIRS, 3.0), id="expected SEIRS"),
        slow(lambda net, initial, _: js.mean_field(net, initial, [3.0], SEIRS, 0.05), id="field"),
    ],
)
def test_traced_or_closed_over_arguments_give_the_plain_result(call):
    arguments = NET, np.full(NET.n, 0.05), jax.random.key(0)
    plain = call(*arguments)
    found = [
        jax.jit(lambda: call(*arguments))(),
        jax.jit(lambda key: call(*arguments[:2], key))(arguments[2]),
        jax.jit(call)(*arguments),
    ]
    batch = jax.vmap(call, (None, 0, None))(NET, np.stack([arguments[1]] * 2), arguments[2])
    _, looped = jax.lax.scan(lambda _, key: (0, call(*arguments[:2], key)), 0, arguments[2][None])
    found += [jax.tree.map(lambda leaf: leaf[-1], stacked) for stacked in (batch, looped)]
    for other in found:
        jax.tree.map(functools.partial(assert_allclose, rtol=1e-4, atol=1e-6), other, plain)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "thinning"},
        {"method": "frontier", "cost": 1.0},
        {"method": "sweep", "step": 0.1, "model": SEIRS, "immune": 0.1},
    ],
)
def test_the_methods_in_jax_take_a_network_that_is_closed_over(options):
    """XLA once folded the network into the loop over events, and aborted on what was left."""
    call, key = functools.partial(simulated(**options), NET, 0.05), jax.random.key(0)
    jax.tree.map(functools.partial(assert_allclose, rtol=1e-6), jax.jit(call)(key), call(key))


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, jax.hessian])
def test_runs_refuse_every_derivative(transform):
    def cost(factor):
        net = NET.replace(beta=factor * NET.beta)
        return js.simulate(net, 0.05, key=0, times=[1.0], cost=1.0).mean_cost

    with pytest.raises(TypeError, match="ExpectedCost"):
        transform(cost)(1.0)


@pytest.mark.parametrize(
    ("model", "until", "per"),
    [
        slow("sir", np.inf, "case"),
        slow(js.Compartments(1.0), 8.0, "case"),
        slow("sis", 4.0, "time"),
        slow(js.Compartments(immunity=3.0), 4.0, "case"),
        slow(js.Front(), 8.0, "case"),
    ],
)
def test_gradients_match_finite_differences(model, until, per):
    """Along a random half of the edges, and of the nodes, in batches that give an error."""
    goal, random = js.ExpectedCost(1.0, 1.0, model, until, per), np.random.default_rng(0)
    edges, nodes = (random.random(len(rate)) < 0.5 for rate in (NET.beta, NET.delta))

    def value(shift, key):
        beta, delta = NET.beta * jnp.exp(shift[0] * edges), NET.delta * jnp.exp(shift[1] * nodes)
        return js.evaluate(NET.replace(beta=beta, delta=delta), goal, key, 2500)

    slopes, differences = [], []
    for key in range(16):
        slopes.append(jax.grad(value)(jnp.zeros(2), key))
        differences.append([(value(h, key) - value(-h, key)) / 0.1 for h in 0.05 * np.eye(2)])
    gaps, size = np.array(slopes) - np.array(differences), np.abs(np.mean(differences, 0)).max()
    errors = gaps.std(0, ddof=1) / 4
    assert (np.abs(gaps.mean(0)) <= 4.5 * errors).all() and errors.max() < 0.06 * size
