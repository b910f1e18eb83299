import numpy as np
import pytest

import jaxspread as js

AWKWARD = ["<b>bold</b>", r"$\nonsense{$", "_first", 'a "b" & c', "<img src=x onerror=f()>", "Győr"]


@pytest.fixture(scope="session")
def town():
    """Six nodes with awkward names, an objective and a plan on edges and nodes."""
    source, target = [0, 1, 1, 2, 3, 4, 0, 5], [1, 0, 2, 3, 4, 5, 3, 5]
    net = js.Network(source, target, 0.8, 0.2, labels=AWKWARD)
    risk = js.Risk([0.1, 0.1, 0.1, 1, 0.1, 2], [1, 0, 0, 0, 0, 0], 1.0, "total")
    return net, risk, js.allocate(net, risk, js.Resources(beta_min=0.3, delta_max=0.6), budget=3)


@pytest.fixture(scope="session")
def made_plan():
    """Makes a plan with the given spending, without solving anything."""

    def make(net, edge=None, node=None):
        edge = np.zeros(len(net.source)) if edge is None else np.asarray(edge, float)
        node = np.zeros((*edge.shape[:-1], net.n)) if node is None else np.asarray(node, float)
        spent = edge.sum() + node.sum()
        return js.Plan(net.beta, net.delta, edge, node, spent, 1.0, 0.0, np.int32(0), net)

    return make


@pytest.fixture(scope="session")
def made_runs():
    def make(infected, ever, cost=None):
        times = np.arange(np.shape(infected)[1], dtype=float)
        ever = np.tile(ever, (len(times), 1))
        return js.Runs(times, np.asarray(infected), ever / 2, ever, cost, None, "made")

    return make


@pytest.fixture(scope="session")
def fitted():
    net = js.Network([0, 1, 2], [0, 1, 2], 0.5, 1.0, labels=AWKWARD[:3], population=1e5)
    counts = np.random.default_rng(0).poisson([20, 5, 60], (12, 3)).astype(float)
    counts[4, 2] = counts[7] = np.nan
    obs = js.Observations(counts, "counts", times=[f"$w{k}$" for k in range(12)])
    return js.calibrate(net, obs, per="network", fit_delta=False, family="poisson")


@pytest.fixture(scope="session")
def trace(town):
    net, risk, _ = town
    staged = js.StagedRisk(risk.cost, 0, step=0.1, discount=0.9, stages=1, aggregate="total")
    return js.control(net, staged, js.Resources(beta_min=0.01), 0.3, budget=0.5, steps=8)
