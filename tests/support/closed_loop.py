"""Seeded control problems, and dense references that share no code with the controller."""

from dataclasses import dataclass

import numpy as np

import jaxspread as js
from tests.support import shapes

SHAPES = ("chain", "cycle", "tree", "star", "grid", "hubs", "sparse")
KINDS = ("edges", "nodes", "both", "vaccination", "routes", "cells", "fading", "reciprocal")
CLOCKS = ("static", "periodic", "forecast", "lead-in")


@dataclass
class Case:
    net: js.Network
    objective: js.StagedRisk
    resources: js.Resources
    initial: np.ndarray
    budget: float

    @property
    def arguments(self):
        return self.net, self.objective, self.resources


def case(seed, kind="both", clock="static", stages=1, n=20, per_stage=1, tail=True):
    random = np.random.default_rng(seed)
    net = shapes.network(SHAPES[seed % len(SHAPES)], n, seed)
    step = 0.5 / max(np.bincount(net.target, net.beta).max(), 1.0)
    discount = 0.9 / max(1 + step * shapes.growth(net), 1.0)
    if clock != "static":
        present = random.random((4, len(net.source))) < 0.6
        net = net.replace(
            beta=net.beta * present * random.uniform(0.5, 1, present.shape),
            delta=net.delta * random.uniform(1, 1.2, (4, n)),
            interval=step * int(random.integers(1, 4)),
            periodic={"periodic": True, "forecast": False, "lead-in": 2}[clock],
        )
    price = random.uniform(0.5, 2, len(net.source))
    edges, nodes = {"beta_min": 0.02}, {"delta_max": 0.9}
    options = {
        "edges": lambda: edges | {"edge_price": price, "edges": random.random(len(price)) < 0.8},
        "nodes": lambda: nodes,
        "both": lambda: edges | nodes | {"node_price": 0.3},
        "vaccination": lambda: edges | nodes | {"groups": js.Groups.vaccination(net, recovery=0.5)},
        "routes": lambda: edges | {"groups": js.Groups.routes(net, 2.0)},
        "cells": lambda: edges | {"groups": js.Groups.cells(net)},
        "fading": lambda: edges | nodes | {"effect": [1, 0.7, 0.2]},
        "reciprocal": lambda: edges | {"model": "reciprocal", "edge_price": 3 * price},
    }[kind]()
    cost = 10 ** random.uniform(-1, 1, n)
    objective = js.StagedRisk(
        cost, 0.0, step, discount, stages, tail, "total", steps_per_stage=per_stage
    )
    initial = random.random(n) * (random.random(n) < 0.3)
    initial[0] = 0.8
    return Case(net, objective, js.Resources(**options), initial, float(random.uniform(0.3, 2)))


def step_matrices(net, objective, start, cuts, steps):
    """For each step from `start`: dense ``h * B`` with targets as rows, and ``h * delta``.

    `cuts` holds the log reductions of edges then nodes by stage; its last row persists.
    """
    h, edges = objective.step, len(net.source)
    length = round(net.interval / h) if net.interval else objective.steps_per_stage
    beta, delta = net.rates()
    for later in range(steps):
        k = (start + later) // length
        while k >= len(beta):
            k -= net.cycle
        cut = cuts[min(later // objective.steps_per_stage, len(cuts) - 1)]
        matrix = np.zeros((net.n, net.n))
        np.add.at(matrix, (net.target, net.source), h * beta[k] * np.exp(-cut[:edges]))
        yield matrix, h * (1 - (1 - delta[k]) * np.exp(-cut[edges:]))


def discounted_costs(net, objective, start, cuts, state, steps=250):
    """The linear and the mean-field cost from `state`, summed forwards."""
    linear, field = state, state
    totals = np.array([objective.cost @ state] * 2)
    for k, (matrix, recovery) in enumerate(step_matrices(net, objective, start, cuts, steps), 1):
        linear = (1 - recovery) * linear + matrix @ linear
        field = (1 - recovery) * field + (1 - field) * (matrix @ field)
        totals += objective.discount**k * (np.array([linear, field]) @ objective.cost)
    return totals
