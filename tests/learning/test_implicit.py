"""Gradients through a fit, against closed forms and refits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspread as js
from bench.calibration_data import record, ring
from examples import value_of_data

TOWN = js.Network([0], [0], 0.5, 1.0, population=1e12)
CASES = np.array([[40.0], [55.0], [52.0], [70.0]])


def rate(values):
    obs = js.Observations(values, "counts")
    return js.calibrate(TOWN, obs, fit_delta=False, family="poisson").network.beta[0]


def test_a_rate_with_a_closed_form():
    exact = jax.grad(lambda y: y[1:].sum() / y[:-1].sum())(CASES)
    np.testing.assert_allclose(jax.grad(rate)(CASES), exact, rtol=1e-3)


@pytest.mark.parametrize("transform", [jax.jit, jax.hessian, lambda f: jax.jit(jax.grad(f))])
def test_other_transformations_are_refused(transform):
    with pytest.raises(ValueError, match="only jax.grad"):
        transform(rate)(CASES)


@pytest.mark.slow
def test_noisy_prevalence_and_a_fixed_recovery_rate():
    random = np.random.default_rng(0)
    net = ring(4, 2, random)
    values = np.array([record(net, x, 12) for x in random.uniform(0.05, 0.8, (4, 4))])
    values = values * (1 + 0.02 * random.normal(size=values.shape))

    def result(values, delta):
        fit = js.calibrate(
            net.replace(delta=delta), js.Observations(values), "edge", False, prior=1
        )
        return fit.network.beta @ np.arange(8.0) + fit.state.sum()

    with jax.enable_x64(True):
        slopes = jax.grad(result, (0, 1))(values, net.delta)
        moves = 2e-4 * random.normal(size=values.shape), 2e-3 * random.normal(size=4)
        for k, (slope, move) in enumerate(zip(slopes, moves, strict=True)):
            given = list(enumerate((values, net.delta)))
            ends = [result(*(x + s * move if j == k else x for j, x in given)) for s in (1, -1)]
            assert (slope * move).sum() == pytest.approx((ends[0] - ends[1]) / 2, rel=0.02)


@pytest.mark.slow
def test_the_example_differentiates_data_plan_and_outcome():
    counts, slopes = value_of_data.main(small=True)
    move = (
        jnp.zeros(counts.shape).at[np.unravel_index(np.abs(slopes).argmax(), slopes.shape)].set(1)
    )
    with jax.enable_x64(True):
        up, down = (value_of_data.outcome(counts + side * np.asarray(move)) for side in (1, -1))
        assert (slopes * move).sum() == pytest.approx(float(up - down) / 2, rel=0.05)
