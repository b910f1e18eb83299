"""The problems on which plans for `ExpectedCost` are measured."""

import warnings
from functools import cache
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sp

import jaxspread as js
from bench.harness import data


class Case(NamedTuple):
    """The arguments of `allocate`, and the least mean cost that earlier methods had reached."""

    net: js.Network
    goal: js.ExpectedCost
    resources: js.Resources
    budget: float
    known: float


# Sites to close, and the least cost known: by dominator greedy or by descent on probabilities.
WHOLE = {
    "workplace": (15, 4.76),
    "fire-area": (50, 46.4),
    "fire-city": (30, 0.165),
    "power": (50, 113.0),
    "coauthors": (100, 6.05),
    "coauthors-known": (10, 653.0),
}
# For a network, a model and a budget, the least cost known: by the convex plan or by descent.
CUTS = {
    ("power", "sir", 400): 351.0,
    ("fire-area", "sir", 1200): 76.4,
    ("power", "sis", 300): 561.0,
    ("workplace", "sis", 40): 579.0,
    ("workplace", "sis", 200): 338.0,
}


@cache
def _outbreaks(name: str) -> tuple[js.Network, np.ndarray, np.ndarray]:
    """The network, each node's cost, and where outbreaks start."""
    if name.startswith("fire"):
        folder = data("wildfire-authors")
        edges, nodes = pd.read_csv(folder / "edges.csv"), pd.read_csv(folder / "nodes.csv")
        net = js.Network(edges.source, edges.target, edges.beta, nodes.delta.to_numpy())
        cost = nodes.cost.to_numpy() if name == "fire-city" else np.ones(net.n)
        return net, cost, nodes.outbreak.to_numpy()
    if name == "workplace":
        pairs = np.loadtxt(data("workplace") / "tij_InVS.dat", int)[:, 1:]
        people, ends = np.unique(pairs, return_inverse=True)
        count = sp.coo_array((np.ones(len(pairs)), ends.reshape(-1, 2).T), (len(people),) * 2)
        net = js.Network.from_scipy(0.02 * sp.csr_array(count + count.T), delta=1.0)
    else:
        file, beta = ("power.gml", 3.0) if name == "power" else ("ca-GrQc.txt", 0.25)
        with warnings.catch_warnings(action="ignore"):
            net = js.read_network(data("networks") / file, beta=beta, delta=1.0)
    outbreak = np.ones(net.n)
    if name == "coauthors-known":
        outbreak = 1.0 * np.isin(np.arange(net.n), 7 + 524 * np.arange(10))
    return net, np.ones(net.n), outbreak


def whole_case(name: str) -> Case:
    """Closing nodes against SIR. Known sources cannot be closed."""
    net, cost, outbreak = _outbreaks(name)
    goal = js.ExpectedCost(cost, outbreak, sources="each" if name.endswith("known") else "one")
    return Case(
        net, goal, js.Resources(groups=js.Groups.vaccination(net), model="whole"), *WHOLE[name]
    )


def cut_case(name: str, model: str, budget: int) -> Case:
    """Cutting edges at the log cost, each up to a thousandfold."""
    net, cost, outbreak = _outbreaks(name)
    goal = js.ExpectedCost(cost, outbreak)
    if model == "sis":
        net = net.replace(beta=net.beta / 4) if name == "power" else net
        goal = js.ExpectedCost(cost, outbreak, "sis", until=20.0, per="time")
    floor = np.where(net.beta > 0, net.beta / 1000, 1.0)
    return Case(net, goal, js.Resources(beta_min=floor), budget, CUTS[name, model, budget])


def large_case(shape: str, n: int, sites: int = 500) -> Case:
    """Closing nodes against SIR that takes off, on a Barabási-Albert graph or a square lattice."""
    if shape == "hubs":
        a, b = np.array(nx.barabasi_albert_graph(n, 3, seed=0).edges).T
    else:
        side = round(n**0.5)
        cell = np.arange(side**2).reshape(side, side)
        a, b = (
            np.r_[cell[1:].ravel(), cell[:, 1:].ravel()],
            np.r_[cell[:-1].ravel(), cell[:, :-1].ravel()],
        )
    net = js.Network(np.r_[a, b], np.r_[b, a], 0.25 if shape == "hubs" else 1.3, 1.0)
    vaccines = js.Resources(groups=js.Groups.vaccination(net), model="whole")
    return Case(net, js.ExpectedCost(1.0, 1.0), vaccines, sites, np.nan)
