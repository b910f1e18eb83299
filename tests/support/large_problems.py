"""Seeded problems of 300 to 20,000 nodes, and their check by sparse algebra written apart."""

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigs

import jaxspread as js
from tests.support.by_hand import counted

LARGE_SHAPES = ("grid", "hubs", "tree", "small world")
LARGE_KINDS = ("budget", "cap", "growth", "draws", "sites", "regions", "shares", "posynomial")


def _network(rng, shape, n):
    seed = int(rng.integers(2**31))
    if shape == "grid":
        side = int(np.ceil(n**0.5))
        graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))
    elif shape == "small world":
        graph = nx.connected_watts_strogatz_graph(n, 4, 0.02, seed=seed)
    else:
        graph = nx.barabasi_albert_graph(n, 1 if shape == "tree" else 2, seed)
    a, b = np.array(graph.edges).T
    beta = rng.uniform(0.3, 1, 2 * len(a))
    net = js.Network(np.r_[a, b], np.r_[b, a], beta, rng.uniform(0.2, 0.5, len(graph)))
    return net.replace(beta=beta / _root(_matrix(net, beta), 1e-4))


def _matrix(net, beta):
    return sp.csr_array((beta, (net.source, net.target)), (net.n, net.n))


def _root(matrix, tol):
    start = np.ones(matrix.shape[0])
    return eigs(matrix, 1, which="LR", v0=start, tol=tol, ncv=40, maxiter=10_000)[0].real[0]


def sparse_value(net, objective, beta, delta):
    """By ARPACK, or by summing the series term by term."""
    matrix = _matrix(net, beta)
    if isinstance(objective, js.GrowthRate):
        return _root(matrix + sp.diags_array(1 - delta), 1e-9) - 1
    decay = objective.discount_rate + delta
    p = term = objective.cost / decay
    while term.max() > 1e-13 * p.max() and p.max() < 1e100:
        term = matrix @ term / decay
        p = p + term
    risks = objective.outbreak * p
    return risks.max() if objective.aggregate == "max" else risks.sum()


def large_problem(seed):
    """Sizes are even in their logarithm up to 2,000 nodes; one in eleven goes on to 20,000."""
    rng = np.random.default_rng([seed, 300])
    n = int(np.exp(rng.uniform(*np.log((2000, 20_000) if seed % 11 == 0 else (300, 2000)))))
    net, kind = _network(rng, LARGE_SHAPES[seed // 8 % 4], n), LARGE_KINDS[seed % 8]
    cost, outbreak = 10 ** rng.uniform(-2, 1, net.n), rng.uniform(0, 1, net.n) ** 2
    rate, aggregate = rng.choice([0.9, 1.2, 2.0]), str(rng.choice(["max", "total"]))
    objective = js.GrowthRate() if kind == "growth" else js.Risk(cost, outbreak, rate, aggregate)
    options = {"delta_max": 0.9} if rng.random() < 0.3 else {}
    given, region = {"budget": n * 10 ** rng.uniform(-2.5, -1.2)}, np.arange(net.n) * 4 // net.n
    if kind == "cap":
        now = sparse_value(net, objective, net.beta, net.delta)
        given = {"risk_cap": now * rng.uniform(0.5, 0.95)}
    elif kind == "draws":
        factors = rng.uniform(0.8, 1, (3, len(net.beta)))
        aggregate = str(rng.choice(["worst", "mean"]))
        given["uncertainty"] = js.Draws(net.beta * factors, aggregate=aggregate)
    elif kind == "sites":
        given["max_sites"] = int(rng.integers(5, 40))
    elif kind == "regions":
        given["limits"] = [
            js.Limit(region=region == k, at_most=0.3 * given["budget"]) for k in range(4)
        ]
    elif kind == "shares":
        given["limits"] = [js.Limit(region=region == k, at_least=0.2, share=True) for k in range(4)]
    elif kind == "posynomial":
        options["model"] = js.PosynomialCost([2, 1], [0.3, 1.0])
        given["budget"] /= 300
    return net, objective, js.Resources(1e-4, **options), given


def large_verdict(net, objective, resources, given):
    """Solve with the default solver and check the plan. Returns its status and its solver."""
    plan = js.allocate(net, objective, resources, **given, throw=False)
    if plan.status == "infeasible":
        # Not even the deepest cut of every rate would do.
        deepest = np.minimum(net.beta, 1e-4), np.maximum(net.delta, resources.delta_max or 0)
        assert sparse_value(net, objective, *deepest) > given["risk_cap"]
        return plan.status, plan.solver
    assert plan.status == "optimal" or (plan.ok and plan.sites <= given["max_sites"]), plan.message
    assert (
        plan.spent <= given.get("budget", np.inf)
        and (plan.beta >= np.minimum(net.beta, 1e-4)).all()
    )
    assert plan.risk <= given.get("risk_cap", np.inf) * (1 + 1e-11)
    draws = given.get("uncertainty") or js.Draws(net.beta[None])
    values = [
        sparse_value(net, objective, b * plan.beta / net.beta, plan.delta) for b in draws.beta
    ]
    truth = np.mean(values) if draws.aggregate == "mean" else max(values)
    assert abs(plan.risk - truth) <= 1e-7 * (abs(truth) + isinstance(objective, js.GrowthRate))
    for limit in given.get("limits", ()):
        total, whole = counted(net, limit, plan.edge_spend[None], plan.node_spend[None], None)
        margin = total - limit.at_least * whole if limit.share else limit.at_most - total
        assert margin >= -1e-9 * whole
    return plan.status, plan.solver
