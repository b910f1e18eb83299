"""The sparse products, against SciPy's."""

import jax
import numpy as np
import pytest

from jaxspread.network.operators import operators
from tests.support import shapes


@pytest.mark.parametrize("shape", ["grid", "hubs", "star", "sparse"])
def test_both_products_in_every_layout(shape):
    net = shapes.network(shape, 400)
    x = np.random.default_rng(0).random(400)
    product = jax.jit(lambda pattern, beta, x: pattern.apply(pattern.weigh(beta), x))
    products, matrix = operators(net.graph), net.to_scipy()
    np.testing.assert_allclose(product(products.outgoing, net.beta, x), matrix @ x, rtol=1e-5)
    np.testing.assert_allclose(product(products.incoming, net.beta, x), x @ matrix, rtol=1e-5)
