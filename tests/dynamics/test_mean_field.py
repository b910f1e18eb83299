import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxspread as js
from tests.support.small_outbreaks import BETA, COST, DELTA, INITIAL, NET, SOURCE, STEP, TARGET

TIMES = np.array([0, 0.5, 2])


def spread(beta):
    matrix = np.zeros((4, 4))
    np.add.at(matrix, (TARGET, SOURCE), beta)
    return matrix


def test_sir_with_snapshots_and_background_matches_scipy():
    outside = np.array([0, 0, 0.2, 0])
    net = NET.replace(beta=[BETA, BETA[::-1]], interval=0.75, periodic=True, background=outside)
    removed = np.array([0, 0.2, 0.5, 0])
    ours = js.mean_field(net, INITIAL, TIMES, "sir", removed=removed, return_removed=True)

    def change(time, state):
        x, z = state.reshape(2, 4)
        force = spread(net.beta[int(time / 0.75) % 2]) @ x + outside
        return np.r_[(1 - x - z) * force - DELTA * x, DELTA * x]

    theirs = solve_ivp(
        change, (0, 2), np.r_[INITIAL, removed], t_eval=TIMES, rtol=1e-11, atol=1e-12
    )
    assert_allclose(np.hstack(ours), theirs.y.T, atol=3e-7)


@pytest.mark.parametrize("scale", [1, 1e-12, 0])
def test_linear_form_is_the_matrix_exponential_for_any_size_of_outbreak(scale):
    ours = js.mean_field(NET, scale * INITIAL, TIMES, form="linear")
    theirs = [expm(time * (spread(BETA) - np.diag(DELTA))) @ INITIAL * scale for time in TIMES]
    assert_allclose(ours, theirs, rtol=1e-6)


def test_linear_overflow_is_infinite():
    path = js.mean_field(NET, INITIAL, [0, 1, 1e4], form="linear")
    assert np.isfinite(path[1]).all() and np.isposinf(path[2]).all()


@pytest.mark.parametrize("form", ["euler", "product", "linear"])
def test_stepped_forms_follow_their_equations(form):
    net, x, path = NET.replace(beta=[BETA, 0 * BETA, BETA[::-1]]), INITIAL, [INITIAL]
    for k in range(30):
        beta = STEP * net.beta[min(k, 2)]
        force = spread(beta) @ x
        if form == "product":
            escape = np.ones(4)
            np.multiply.at(escape, TARGET, 1 - beta * x[SOURCE])
            force = 1 - escape
        x = (1 if form == "linear" else 1 - x) * force + (1 - STEP * DELTA) * x
        path.append(x)
    ours = js.mean_field(net, INITIAL, [0, 0.25, 0.25, 1.1, 7.5], step=STEP, form=form)
    assert_allclose(ours, np.array(path)[[0, 1, 1, 4, 30]], rtol=1e-6)


def test_float32_times_land_on_their_steps():
    net, steps = js.Network([], [], [], [1.0]), np.arange(300)
    path = js.mean_field(net, 1, np.float32(steps) * np.float32(0.036), step=0.036)
    assert_allclose(path[:, 0], 0.964**steps, rtol=1e-6)


def test_the_gradient_at_no_outbreak_is_that_of_the_linear_model():
    slope = jax.grad(lambda x: js.mean_field(NET, x, [20.0])[0] @ COST)(np.zeros(4))
    assert_allclose(slope, COST @ expm(20 * (spread(BETA) - np.diag(DELTA))), rtol=1e-4)


@pytest.mark.parametrize(("form", "step"), [("ode", None), ("product", STEP)])
def test_gradients_under_jit_and_vmap_match_differences(form, step):
    def loss(beta):
        return (
            js.mean_field(NET.replace(beta=beta), INITIAL, TIMES, step=step, form=form)[-1] @ COST
        )

    # The second row has absent edges, and one that is certain to infect in a step.
    batch = np.stack([BETA, [0, 0.7, 0, 4, 0.1, 0, 0.4]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(batch)
    with jax.enable_x64(True):
        for beta, value, gradient in zip(batch, values, gradients, strict=True):
            shifts = np.diag(np.where(beta > 1, -1e-6, 1e-6))
            slopes = [(loss(beta + shift) - loss(beta)) / shift.sum() for shift in shifts]
            assert_allclose(gradient, slopes, rtol=1e-3, atol=1e-4)
            assert value == pytest.approx(float(loss(beta)), rel=1e-5)
