"""How accurate the layer's gradients are on each route."""

import jax
import numpy as np

import jaxspread as js
from bench.harness import Table
from tests.support import shapes


def worst_error(n: int, solver: object) -> float:
    """Over the arguments, against central differences of the default route's plans."""
    net, random = shapes.network("grid", n), np.random.default_rng(1)
    cost, outbreak = random.uniform(0.1, 0.9, (2, n))
    problem = net, js.Risk(cost, outbreak, 5.0, "total"), js.Resources(1e-4)
    layer, exact = js.AllocationLayer(*problem, solver), js.AllocationLayer(*problem)
    at = {"budget": np.float64(10), "beta": net.beta, "delta": net.delta, "cost": cost}
    at |= {"outbreak": outbreak, "edge_price": random.uniform(0.5, 1, len(net.beta))}
    seed, worst = random.normal(size=len(net.beta)), 0.0
    gradient = jax.grad(lambda at: layer(**at).edge_spend @ seed)(at)
    for name, value in at.items():
        way = value * random.normal(size=value.shape)
        up, down = (exact(**at | {name: value + h * way}).edge_spend for h in (1e-5, -1e-5))
        expected = (up - down) @ seed / 2e-5
        worst = max(worst, abs(float(np.sum(gradient[name] * way)) / expected - 1))
    return worst


def run() -> list[Table]:
    cases = [(n, js.InteriorPoint()) for n in (30, 120, 1000)]
    cases += [(n, js.CvxpyLayers()) for n in (30, 120)]
    with jax.enable_x64(True):
        rows = [[solver.name, n, worst_error(n, solver)] for n, solver in cases]
    method = (
        "Eight-neighbour grids, total risk, budget 10. The gradient of a random projection of the "
        "spending, along a random direction in each of budget, rates, recovery, costs, outbreak "
        "probabilities and prices, against central differences of the default route's plans."
    )
    return [
        Table("Accuracy of gradients", method, ["Route", "Nodes", "Worst relative error"], rows)
    ]
