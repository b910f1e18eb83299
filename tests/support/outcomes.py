"""Seeded problems for `ExpectedCost`: small ones with exact answers, and ones of mixed kinds."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply, spsolve_triangular

import jaxspread as js
from tests.support.phased_chain import PhasedChain


class Posed(NamedTuple):
    net: js.Network
    goal: js.ExpectedCost
    resources: js.Resources
    limits: dict


def _edges(rng, n, degree):
    """A connected graph with some hubs, mostly both ways."""
    ends = [(k, int(k * rng.random() ** 2)) for k in range(1, n)]
    ends += rng.integers(n, size=(int(n * (degree / 2 - 1)), 2)).tolist()
    ends += [(b, a) for a, b in ends if rng.random() < 0.9]
    return np.unique([pair for pair in ends if pair[0] != pair[1]], axis=0).T


def enumerable(seed):
    """A problem of whole nodes, and the exact cost of every set that its budget allows."""
    rng = np.random.default_rng(seed)
    sir = seed % 3 > 0
    n = int(rng.integers(6, 8) if sir else rng.integers(7, 9))
    source, target = _edges(rng, n, 3.5)
    net = js.Network(source, target, rng.lognormal(0, 0.7, len(source)), rng.uniform(0.5, 1.5, n))
    cost, outbreak = rng.lognormal(0, 0.7, n), rng.uniform(0.1, 1, n)
    price = rng.choice([1.0, 1.5, 2.0], n) if seed % 2 else np.ones(n)
    budget = float(rng.integers(2, 4))
    goal = js.ExpectedCost(cost, outbreak, *(("sir",) if sir else ("sis", 4.0, "time")))

    chain = PhasedChain(net, goal.model, closable=True)
    moves, cases = chain.generator()
    if sir:  # People only move on, so the equations are triangular.
        value, live = chain.infectious @ cost, np.flatnonzero(moves.diagonal() < 0)
        upper = -moves[live][:, live]
        upper.indices, upper.indptr = sp.safely_cast_index_arrays(upper)  # for SciPy 1.15
        value[live] += spsolve_triangular(upper, cases[live] @ cost, lower=False)
    else:
        rate = (chain.infectious @ cost)[:, None]
        wide = sp.block_array([[moves, rate], [None, np.zeros((1, 1))]], format="csr")
        value = expm_multiply(goal.until * wide, np.append(0 * rate, 1.0))[:-1]
    exact = {}
    for sites in (s for size in range(4) for s in itertools.combinations(range(n), size)):
        if price[list(sites)].sum() <= budget:
            shut = np.isin(np.arange(n), sites)
            states = (chain.base - 1) * shut @ chain.stride + chain.first * chain.stride[~shut]
            exact[sites] = outbreak[~shut] @ value[states] / outbreak.sum()
    resources = js.Resources(groups=js.Groups.vaccination(net, price), model="whole")
    return Posed(net, goal, resources, {"budget": budget}), exact


KINDS = (
    "vaccines", "leaky cells", "routes", "cuts", "recovery", "fire", "districts", "snapshots",
    "stages", "worst share", "draws", "few sites",
)  # fmt: skip


def mixed(seed):
    """A problem of the kind ``KINDS[seed % len(KINDS)]``."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    n = int(rng.integers(6, 12) if kind == "districts" else rng.integers(20, 60))
    source, target = _edges(rng, n, rng.uniform(2.5, 5))
    beta = rng.lognormal(np.log(rng.uniform(0.3, 1.2)), 0.6, len(source))
    net, cost = js.Network(source, target, beta, 1.0), rng.lognormal(0, 0.5, n)
    models = "sir", js.Compartments(latent=1.0), "sis", js.Compartments(immunity=3.0)
    model = rng.choice(models)
    options = {"model": model, "until": np.inf if model == "sir" else 8.0}
    outbreak, limits = rng.random(n) ** 4, {"budget": float(rng.integers(2, 7))}
    price = rng.uniform(0.6, 1.6, n) if rng.random() < 0.5 else 1.0
    bought = {"groups": js.Groups.vaccination(net, price), "model": "whole"}
    if kind == "leaky cells":
        bought |= {"groups": js.Groups.cells(net, price), "efficacy": 0.8}
    elif kind == "routes":
        bought["groups"] = js.Groups.routes(net)
    elif kind in ("cuts", "few sites"):
        bought = {"beta_min": beta / 100, "model": rng.choice(["log", "reciprocal"]).item()}
        limits = {"budget": 12.0 if bought["model"] == "log" else 2.0}
        limits |= {"max_sites": 4} if kind == "few sites" else {}
    elif kind == "recovery":
        bought = {"beta_min": beta / 10, "delta_max": 4.0, "delta_ceiling": 5.0}
    elif kind == "fire":
        options, bought["groups"] = {"model": js.Front(), "until": 4.0}, js.Groups.cells(net, price)
    elif kind == "districts":
        people, own = rng.integers(30, 200, n), np.arange(n)
        rates = np.r_[0.05 * beta, rng.uniform(1, 2.5, n)]
        net = js.Network(np.r_[source, own], np.r_[target, own], rates, 1.0, population=people)
        if seed // len(KINDS) % 2:
            net = net.replace(beta=np.outer([1.3, 1, 0.8], rates), interval=2.0, background=1e-3)
        options = {"model": "sir", "until": 10.0, "immune": rng.uniform(0, 0.4, n)}
        bought = {"groups": js.Groups.vaccination(net, people), "model": "doses", "efficacy": 0.9}
        limits = {"budget": float(people.sum() // 6)}
    elif kind == "snapshots":
        rows = 3 * beta * (rng.random((5, len(beta))) < 0.4)
        net, options["until"] = net.replace(beta=rows, interval=1.0, periodic=True), 8.0
    elif kind == "stages":
        options |= {"stages": 3, "stage_length": 0.7}
        limits["budget"] = 2.0
    elif kind == "worst share":
        options["worst_share"] = 0.1
    elif kind == "draws":
        draws = beta * rng.lognormal(0, 0.8, (4, len(beta)))
        limits["uncertainty"] = js.Draws(draws, weights=rng.random(4))
    return Posed(net, js.ExpectedCost(cost, outbreak, **options), js.Resources(**bought), limits)


def lake(size=31, away=25):
    """A lattice cut by a lake with one gap. Fires start `away` cells off; a town lies behind."""
    columns = away + 10
    row, column = np.divmod(np.arange(size * columns), columns)
    gap = size // 2 * columns + away + 1
    land = (column != away + 1) | (np.arange(len(row)) == gap)
    near = (abs(row[:, None] - row) <= 1) & (abs(column[:, None] - column) <= 1)
    source, target = np.nonzero(near & land & land[:, None] & ~np.eye(len(row), dtype=bool))
    net = js.Network(source, target, 1.0, 0.2, n=len(row))
    town = 1.0 * ((column > away + 4) & (abs(row - size // 2) < 4))
    return net, town, 1.0 * (column <= 1), gap
