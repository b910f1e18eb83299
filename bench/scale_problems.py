"""The seeded problems on which the matrix-free solver is measured."""

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy.sparse.linalg import eigs

import jaxspread as js
from bench.harness import data

# Canadian FBP codes: conifers burn as forest, aspen slowly, mixedwood between, non-fuel not at all.
DOGRIB_FUEL = {1: 1.4, 2: 1.4, 3: 1.4, 4: 1.4, 7: 1.4, 11: 0.5, 31: 1, 40: 1, 101: 0, 102: 0}
VARIANTS = ("edges", "both", "reciprocal", "cells", "stages", "fading", "vaccination")


class Case(NamedTuple):
    """The arguments of `allocate`."""

    net: js.Network
    objective: Any
    resources: js.Resources
    limits: dict[str, Any]

    def allocate(self, solver: Any) -> js.Plan:
        return js.allocate(*self[:3], solver=solver, throw=False, **self.limits)


def _cutting(net: js.Network, objective: js.Risk) -> Case:
    """Cut edges, with the budget per node of the paper's problem."""
    return Case(net, objective, js.Resources(beta_min=1e-4), {"budget": net.n / 40})


def grid(n: int, aggregate: str) -> Case:
    land = js.generate_landscape(round(n**0.5), round(n**0.5))
    return _cutting(land.network, js.Risk(land.cost, land.outbreak, 4.0, aggregate))


def hubs(n: int, aggregate: str) -> Case:
    """A Barabási-Albert graph, scaled so that spread is at 80% of what the discount can bear."""
    random = np.random.default_rng(0)
    a, b = np.array(nx.barabasi_albert_graph(n, 3, seed=0).edges).T
    net = js.Network(np.r_[a, b], np.r_[b, a], random.uniform(0.5, 1.5, 2 * len(a)), 0.5)
    radius = eigs(net.to_scipy(), 1, which="LR", v0=np.ones(n), tol=1e-6)[0].real[0]
    cost, outbreak = random.uniform(0.1, 1, (2, n))
    return _cutting(
        net.replace(beta=net.beta * 3.2 / radius), js.Risk(cost, outbreak, 3.5, aggregate)
    )


def dogrib(aggregate: str) -> Case:
    """Burnable land costs 0.01, and a settlement of 20 x 20 cells in the middle 1."""
    folder = data("dogrib")
    wind = js.Wind(speed_ms=4, from_degrees=270)
    land = js.read_landscape(folder / "Forest.asc", DOGRIB_FUEL, folder / "elevation.asc", wind)
    fuel = np.nan_to_num(land.fuel)
    cost = 0.01 * (fuel > 0)
    cost[101:121, 168:188] = 1
    return _cutting(land.network, js.Risk(cost.ravel(), fuel.ravel() / 2, 5.0, aggregate))


def random_case(net: js.Network, variant: str, aggregate: str, seed: int) -> Case:
    """New numbers on the edges of `net`: zeros, wide costs, tight bounds, weak discounts."""
    random = np.random.default_rng(seed)
    edges, n = len(net.source), net.n

    def some(size: int) -> np.ndarray:
        return random.random(size) < random.choice([0.3, 0.9, 1.0])

    net = net.replace(
        beta=random.uniform(0.05, 1, edges) * (random.random(edges) < 0.95),
        delta=random.uniform(0.05, 0.5, n),
    )
    radius = max(np.abs(np.linalg.eigvals(net.to_scipy().toarray())).max(), 0.5)
    rate = radius * random.choice([0.7, 0.95, 1.1, 2])
    cost = 10 ** (random.uniform(-1, 1, n) * random.choice([0, 1, 6])) * some(n)
    outbreak = random.uniform(0.05, 1, n) * some(n)
    price = 10 ** (random.uniform(-1, 1, n) * random.choice([0, 1]))
    beta_min, money = random.choice([1e-4, 0.02, 0.2]), n * 10 ** random.uniform(-2, 0.3)
    objective: Any = js.Risk(cost, outbreak, rate, aggregate)
    options: dict[str, Any] = {}
    limits: dict[str, Any] = {"budget": money}
    if variant in ("both", "reciprocal", "fading"):
        options = {"delta_max": 0.8, "node_price": price}
    if variant == "reciprocal":
        options["model"], limits = "reciprocal", {"budget": money / 20}
    if variant == "cells":
        options = {"groups": js.Groups.cells(net, price)}
    if variant == "vaccination":
        options = {"delta_max": 0.8, "groups": js.Groups.vaccination(net, price)}
        factors = random.uniform(0.5, 1.5, (2, edges))
        net = net.replace(beta=net.beta * factors, periodic=True)
    if variant in ("stages", "fading", "vaccination"):
        objective = js.StagedRisk(cost, outbreak, 0.1, 1 / (1 + 0.1 * rate), 3, True, aggregate)
        limits = {"budget": money / 3}
    if variant == "fading":
        options["effect"], limits = [1, 0.7, 0.4], {"budget": money / 2, "total_budget": money}
    return Case(net, objective, js.Resources(beta_min, **options), limits)
