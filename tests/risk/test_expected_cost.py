"""`evaluate` of an `ExpectedCost`, plain and under JAX's transformations."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspread as js
from jaxspread.dynamics import Compartments
from jaxspread.risk.objectives import ExpectedCost
from tests.support.phased_chain import PhasedChain
from tests.support.small_outbreaks import BETA, COST, DELTA, NET

OUTBREAK = np.array([0.6, 0.3, 0, 0.1])


def value(beta=BETA, delta=DELTA, cost=COST, key=0, runs=2000, **options):
    goal = ExpectedCost(cost, OUTBREAK, **options)
    return js.evaluate(NET.replace(beta=beta, delta=delta), goal, key=key, runs=runs)


def test_grad_matches_the_master_equation():
    chain, inputs = PhasedChain(NET, "sir"), (BETA, DELTA, COST)
    law = chain.initial(OUTBREAK, one=True)

    def exact(beta, delta, cost):
        return chain.cost(law, cost, net=NET.replace(beta=beta, delta=delta))

    found, slopes = jax.value_and_grad(value, (0, 1, 2))(*inputs, runs=1_000_000)
    assert found == pytest.approx(exact(*inputs), rel=3e-3)
    for k, slope in enumerate(slopes):
        for entry, step in zip(slope, 1e-6 * np.eye(len(slope)), strict=True):
            moved = [part + step if j == k else part for j, part in enumerate(inputs)]
            assert entry == pytest.approx(
                (exact(*moved) - exact(*inputs)) / 1e-6, rel=0.03, abs=1e-6
            )


def test_transformations_give_the_plain_calls_numbers():
    key, batch = jax.random.key(3), np.stack([BETA, 2 * BETA])
    plain, slope = value(key=3), jax.grad(value)(BETA, key=3)
    assert plain.shape == () and plain != value(key=4)
    assert plain == pytest.approx(ExpectedCost(COST, OUTBREAK).sampler(NET, 3).sample(2000).value)
    assert plain == value(key=key) == jax.jit(lambda k: value(key=k))(key)
    assert plain == jax.jit(lambda: value(key=3))()
    whole = jax.jit(js.evaluate, static_argnames="runs")
    assert plain == whole(NET, ExpectedCost(COST, OUTBREAK), key, runs=2000)
    assert_allclose(jax.vmap(lambda b: value(b, key=3))(batch), [plain, value(2 * BETA, key=3)])
    for gradient in (jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(jax.checkpoint(f)))):
        assert_allclose(jax.jit(gradient(lambda b: value(b, key=3)))(BETA), slope, rtol=1e-5)
    assert_allclose(jax.vmap(jax.grad(lambda b: value(b, key=3)))(batch)[0], slope, rtol=1e-5)
    summed = jax.grad(lambda b: jax.vmap(lambda row: value(row, key=3))(b).sum())(batch)
    assert_allclose(summed[0], slope, rtol=1e-5)
    of_net = jax.grad(js.evaluate)(NET, ExpectedCost(COST, OUTBREAK), 3, 2000)
    assert_allclose(of_net.beta, slope, rtol=1e-5)
    assert_allclose(jax.grad(value)(0.5), jax.grad(value)(np.full(7, 0.5)).sum(), rtol=1e-5)
    with jax.enable_x64(True):
        assert value(key=3).dtype == np.float64 and value(key=3) == pytest.approx(float(plain))


def test_derivatives_that_are_not_estimated_are_refused():
    for second in (jax.hessian, lambda f: jax.grad(lambda b: jax.grad(f)(b).sum())):
        with pytest.raises(TypeError, match="no second derivatives"):
            second(value)(BETA)
    with pytest.raises(TypeError, match="not in outbreak"):
        jax.grad(lambda p: js.evaluate(NET, ExpectedCost(COST, p)))(OUTBREAK)
    assert np.isfinite(jax.grad(value)(jnp.zeros(7))).all()


def test_labels_are_joined():
    net = js.Network([0, 1], [1, 2], 1e9, 1.0, labels=["a", "b", "c"])
    goal = ExpectedCost({"c": 4.0, "b": 2.0, "a": 1.0}, ["b"])
    assert js.evaluate(net, goal, runs=50) == 6
    assert js.evaluate(net, ExpectedCost(1.0, ["a"], immune=["b"]), runs=50) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": -1}, "until is -1"),
        ({"per": "day"}, "'case', 'time'"),
        ({"worst_share": 0}, "worst_share is 0"),
        ({"model": "seir"}, r"Compartments\(latent=...\)"),
        ({"exposed": 0.1}, "without a latent period"),
        ({"model": Compartments(1.0), "exposed": 0.9, "sources": "each"}, "at most 1"),
        ({"cost": [1, 2]}, "one entry per node"),
        ({"beta": [BETA, BETA]}, "no interval"),
        ({"runs": 0}, "runs must be"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        value(**options)


def test_numba_is_loaded_only_to_run():
    script = (
        "import sys, jaxspread as js\n"
        "[getattr(js, name) for name in js.__all__]\n"
        "net = js.Network([0], [1], 1.0, 0.5)\n"
        "js.allocate(net, js.Risk(1, 1), js.Resources(beta_min=0.1), 1)\n"
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
