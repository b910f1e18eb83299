import numpy as np
import pytest

import jaxspread as js
from jaxspread.risk.bound import growth_bound


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_is_just_above_the_dense_eigenvalue(seed):
    random = np.random.default_rng(seed)
    ends = random.integers(12, size=(2, 40))
    net = js.Network(*ends, random.random((3, 40)), random.random(12), periodic=True)
    dense = [net.replace(beta=beta, periodic=False) for beta in net.beta]
    rates = [one.to_scipy().toarray() - np.diag(net.delta) for one in dense]
    growth = np.linalg.eigvals(rates[0]).real.max()
    assert growth - 1e-9 <= growth_bound(dense[0]) <= growth + 0.05
    period = np.linalg.multi_dot([np.eye(12) + 0.2 * rate for rate in rates])
    growth = np.log(np.abs(np.linalg.eigvals(period)).max()) / 0.6
    staged = js.StagedRisk(1, 1, step=0.2, stages=3)
    assert growth - 1e-9 <= growth_bound(net, staged) <= growth + 0.05
