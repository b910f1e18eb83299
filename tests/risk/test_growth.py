"""The growth rate, against dense eigenvalues and closed forms."""

import jax
import numpy as np
import pytest

import jaxspread as js
from tests.support import shapes


@pytest.mark.parametrize("shape", ["chain", "cycle", "sparse"])
def test_growth_rate_is_the_leading_eigenvalue(x64, shape):
    net = shapes.network(shape, 60)
    for scale in (1, 0, 1e-3, 1e4):
        scaled = net.replace(beta=net.beta * scale)
        assert js.evaluate(scaled, js.GrowthRate()) == pytest.approx(shapes.growth(scaled), 1e-9)


def test_a_long_windy_strip_whose_eigenvector_overflows():
    n, node = 2000, np.arange(2000)
    beta = np.repeat([1.0, 0.01], n - 1)
    net = js.Network(*shapes.both_ways(node[:-1], node[1:]), beta, 0.1)
    expected = 0.2 * np.cos(np.pi / (n + 1)) - 0.1
    assert js.evaluate(net, js.GrowthRate()) == pytest.approx(expected, rel=1e-6)


def test_gradient_and_vector_on_a_graph_with_many_components():
    net = shapes.network("sparse", 60)
    values, vectors = np.linalg.eig(shapes.generator(net))
    k = values.real.argmax()
    right = np.abs(vectors[:, k])
    values, vectors = np.linalg.eig(shapes.generator(net).T)
    left = np.abs(vectors[:, values.real.argmax()])
    slope = jax.jit(jax.grad(lambda beta: js.evaluate(net.replace(beta=beta), js.GrowthRate())))
    expected = left[net.source] * right[net.target] / (left @ right)
    np.testing.assert_allclose(slope(net.beta), expected, atol=1e-6)
    np.testing.assert_allclose(js.impact(net, js.GrowthRate()), right / right.max(), atol=1e-6)


def test_a_temporal_network_is_refused():
    with pytest.raises(ValueError, match="static network"):
        js.evaluate(js.Network([0], [1], [[1.0], [2.0]], 0.5), js.GrowthRate())
