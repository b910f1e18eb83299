"""Work in 64 bits, beside a user's own programs in 32."""

import jax
import numpy as np
import pytest

import jaxspread as js


def problem():
    net = js.Network([0, 1], [1, 0], [0.7, 0.3], [0.1, 0.2])
    return net, js.Risk([0.1, 0.7], [0.3, 0.1], 0.4, "total"), js.Resources(0.01)


def fitted(net, *_):
    record = js.Observations([[0.5, 0.1], [0.5, 0.3], [0.55, 0.5], [0.6, 0.6]], step=1.0)
    return js.calibrate(net, record, per="network", fit_delta=False).network.beta


@pytest.mark.parametrize(
    "compute",
    [
        lambda net, risk, _: js.impact(net, risk),
        lambda net, risk, _: js.mean_field(net, risk.outbreak, [9.0], step=1.0),
        lambda *parts: js.allocate(*parts, 1.0, solver=js.FirstOrder()).risk,
        fitted,
    ],
)
def test_arrays_that_a_user_has_traced_give_the_same_results(compute):
    parts = problem()
    arrays = [leaf for leaf in jax.tree.leaves(parts) if isinstance(leaf, np.ndarray)]
    own = jax.jit(lambda x: [x * array for array in arrays])
    own(1.0)
    np.testing.assert_array_equal(compute(*parts), compute(*problem()))
    assert all(part.dtype == np.float32 for part in jax.jit(own.__wrapped__)(np.ones(2)))
