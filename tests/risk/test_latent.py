"""Risk with a latent period, against the linear model with its exposed states written out."""

import jax
import numpy as np
import pytest

import jaxspread as js
from tests.support import shapes

NET = shapes.network("sparse", 10, seed=1)
COST, OUTBREAK = np.random.default_rng(0).uniform(0.1, 1, (2, 10))


def generator(beta, latent, phases):
    """Infectious nodes first, then each exposed phase. Entry [i, j] is the rate from i to j."""
    n, rate = NET.n, phases / latent
    matrix = np.zeros((n * (1 + phases),) * 2)
    np.add.at(matrix, (NET.source, n + NET.target), beta)
    exposed = np.arange(n, len(matrix))
    matrix[exposed, (exposed + n) % len(matrix)] = rate
    return matrix - np.diag(np.r_[NET.delta, np.full(len(exposed), rate)])


def dense_risk(beta, rate, latent=2.0, phases=1):
    matrix = generator(beta, latent, phases)
    cost = np.r_[COST, np.zeros(len(matrix) - NET.n)]
    return OUTBREAK @ np.linalg.solve(rate * np.eye(len(matrix)) - matrix, cost)[: NET.n]


def risk(rate, phases=1):
    model = js.Compartments(latent=2.0, latent_shape=phases)
    return js.Risk(COST, OUTBREAK, rate, "total", model=model)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("phases", [1, 3])
def test_value_and_least_discount(phases):
    expected = dense_risk(NET.beta, 0.7, phases=phases)
    assert js.evaluate(NET, risk(0.7, phases)) == pytest.approx(expected, rel=1e-10)
    growth = np.linalg.eigvals(generator(NET.beta, 2.0, phases)).real.max()
    assert growth > 0
    assert js.least_discount(NET, risk(0.7, phases)) == pytest.approx(growth, rel=1e-7)


@pytest.mark.usefixtures("x64")
def test_a_plan_and_its_gradient_in_the_discount():
    def planned(rate):
        return js.allocate(NET, risk(rate), js.Resources(1e-2), 2.0)

    plan = planned(0.7)
    assert plan.risk == pytest.approx(dense_risk(plan.beta, 0.7), rel=1e-9)
    low, high = (dense_risk(plan.beta, 0.7 + h) for h in (-1e-5, 1e-5))
    assert jax.grad(lambda r: planned(r).risk)(0.7) == pytest.approx((high - low) / 2e-5, rel=1e-4)


def test_a_gamma_infectious_period_is_refused():
    with pytest.raises(ValueError, match="exponential infectious period"):
        js.Risk(1, 1, model=js.Compartments(infectious_shape=2))
