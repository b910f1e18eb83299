"""Seeded random allocation problems, made to be awkward."""

import networkx as nx
import numpy as np

import jaxspread as js
from tests.support.by_hand import dense_risk

SHAPES = ("grid", "hubs", "tree", "disconnected", "directed")
KINDS = ("single", "staged", "temporal", "tied", "growth", "reciprocal")
FEATURES = ("regions", "shares", "rows", "stage bounds", "posynomial", "draws")
_OF_RESOURCES = ("beta_min", "delta_max", "edge_price", "node_price", "edges", "nodes", "effect")


def random_edges(rng, shape, n):
    seed = int(rng.integers(2**31))
    if shape == "grid":
        side = max(2, int(n**0.5))
        graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).to_directed()
    elif shape == "hubs":
        graph = nx.barabasi_albert_graph(n, int(rng.integers(1, 3)), seed).to_directed()
    elif shape == "tree":
        graph = nx.DiGraph((int(rng.integers(j)), j) for j in range(1, n))
        graph = graph.to_undirected().to_directed() if rng.random() < 0.5 else graph
    elif shape == "disconnected":
        parts = [nx.gnp_random_graph(n // 3 + 1, min(7 / n, 0.7), seed + k, True) for k in range(3)]
        graph = nx.disjoint_union_all([*parts, nx.DiGraph([(0, 1)]), nx.empty_graph(1, nx.DiGraph)])
    else:
        graph = nx.gnm_random_graph(n, 2 * n, seed, True)
        graph.add_edge(0, 0)
    return *np.array(graph.edges).T, len(graph)


def dense_growth(net, beta, delta):
    matrix = -np.diag(delta)
    np.add.at(matrix, (net.target, net.source), beta)
    return np.linalg.eigvals(matrix).real.max()


def random_problem(seed, kind="single", size=60, harsh=True):
    """The network, objective, resources and keywords of one call to `allocate`."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])

    def chance(p):
        return rng.random() < p

    def decades(low, high, size=None):
        return 10 ** rng.uniform(low, high, size)

    source, target, n = random_edges(rng, SHAPES[seed % 5], int(rng.integers(5, size + 1)))
    edges = len(source)
    staged = kind in ("staged", "temporal") or (kind == "tied" and chance(0.5))
    stages = int(rng.integers(1 + (kind == "temporal"), 5)) if staged else 1
    shape = (stages, edges) if kind == "temporal" else edges
    beta = decades(-rng.choice([0.5, 1, 4 if harsh else 1]), 0, shape)
    beta *= rng.random(shape) > (0.4 if kind == "temporal" else rng.choice([0, 0.1]))
    delta = rng.uniform(0.05, 0.6, n)
    net = js.Network(source, target, beta, delta, n, periodic=kind == "temporal" and chance(0.5))

    span = rng.choice([0, 1, 6]) if harsh else 1
    cost = decades(-span, span, n) * (rng.random(n) > rng.choice([0, 0.5]))
    outbreak = decades(-rng.choice([1, 4 if harsh else 1]), 0, n)
    outbreak *= rng.random(n) > rng.choice([0, 0, 0.8])
    cost[rng.integers(n)] = outbreak[rng.integers(n)] = 1.0
    growth = dense_growth(net, np.atleast_2d(beta).max(0), delta)
    margin = rng.choice([1.0, 0.1, 1e-3, 1e-6, -0.05, -0.5] if harsh else [1.0, 0.2, -0.05])
    rate = max(growth, 0) * (1 + margin) + 0.05 * (growth <= 0)
    aggregate = str(rng.choice(["max", "total"]))
    if kind == "growth" or (kind in ("tied", "reciprocal") and not staged and chance(0.3)):
        objective = js.GrowthRate()
    elif staged:
        step = rng.uniform(0.1, 0.9)
        objective = js.StagedRisk(
            cost,
            outbreak,
            step,
            1 / (1 + step * rate),
            stages,
            chance(0.7),
            aggregate,
            steps_per_stage=int(rng.choice([1, 1, 2])),
        )
    else:
        objective = js.Risk(cost, outbreak, rate, aggregate)

    def price(size):
        by_stage = (stages, size) if staged and chance(0.3) else size
        return decades(-2, 2, by_stage) if harsh and chance(0.3) else decades(-0.3, 0.3, by_stage)

    what, options = rng.choice(["edges", "nodes", "both"]), {}
    if kind == "tied":
        what = "both"
        members = [rng.choice(edges, min(edges, 4), replace=False).tolist() for _ in range(n)]
        options["groups"] = [
            js.Groups.vaccination(net, price(n), rng.uniform(0.2, 2)),
            js.Groups.cells(net, price(n)),
            js.Groups.routes(net),
            js.Groups(net, members, [{int(rng.integers(n)): 0.5} for _ in range(n)], price(n)),
        ][rng.integers(4)]
    if what != "nodes":
        options["beta_min"] = decades(-8 if harsh else -3, -1)
        options["edges"] = rng.random(edges) < rng.choice([1, 0.6])
        if kind != "tied":
            options["edge_price"] = price(edges)
    if what != "edges":
        options["delta_max"] = rng.uniform(0.5, 0.99)
        options["nodes"] = rng.random(n) < rng.choice([1, 0.6])
        if kind != "tied":
            options["node_price"] = price(n)
    if staged:
        options["effect"] = [None, None, [1, 0.5, 0.25], [1, 1, 0]][rng.integers(4)]
    resources = js.Resources(**options, model="reciprocal" if kind == "reciprocal" else "log")

    budget = n * (decades(-3, 1.5) if harsh else decades(-1.5, 0))
    budget *= 0.1 if kind == "reciprocal" else 1.0
    limits = {"budget": budget / stages}
    if staged and chance(0.5):
        limits = {"total_budget": budget} | (
            {"budget": 1.5 * budget / stages} if chance(0.5) else {}
        )
    if chance(0.35):
        limits = (limits if chance(0.3) else {}) | {"risk_cap": _cap(rng, net, objective, growth)}
    return net, objective, resources, limits


def _cap(rng, net, objective, growth):
    if isinstance(objective, js.GrowthRate):
        return growth - rng.uniform(0, 0.7) * (growth + 0.3)
    quiet = dense_risk(net.replace(beta=0.1 * net.beta), objective)
    now = min(dense_risk(net, objective), 100 * quiet)
    return quiet ** (1 - (share := rng.uniform(-0.1, 1))) * now**share if 0 < now < np.inf else 1.0


def featured_problem(seed, feature, size=20):
    """A `random_problem` with one of `FEATURES` added."""
    rng = np.random.default_rng([seed, 100 + FEATURES.index(feature)])
    kinds = {
        "stage bounds": ("staged", "temporal"),
        "posynomial": ("single", "staged", "growth"),
        "draws": ("single", "growth"),
    }.get(feature, ("single", "staged", "growth", "tied"))
    kind = kinds[seed // 5 % len(kinds)]
    net, objective, resources, given = random_problem(seed, kind, size, harsh=seed % 3 == 0)
    stages = getattr(objective, "stages", 1)
    if feature == "posynomial":
        count = rng.integers(1, 4)
        model = js.PosynomialCost(rng.uniform(0.1, 1, count), rng.uniform(0.2, 1.5, count))
        fields = {name: getattr(resources, name) for name in _OF_RESOURCES}
        given = {k: v if k == "risk_cap" else v / 10 for k, v in given.items()}
        return net, objective, js.Resources(**fields, model=model), given
    if feature == "draws":
        # The network is the worst of each rate, so that bounds mean the same in every model.
        factors = rng.uniform(0.6, 1, (rng.integers(2, 5), len(net.source)))
        aggregate = str(rng.choice(["worst", "mean"]))
        draws = js.Draws(net.beta * (factors / factors.max(0)), aggregate=aggregate)
        return net, objective, resources, given | {"uncertainty": draws}
    if feature == "stage bounds":
        bounds = {}
        if resources.beta_min is not None:
            bounds["beta_min"] = 10 ** rng.uniform(-2.5, -0.3, (stages, len(net.source)))
        if resources.delta_max is not None:
            bounds["delta_max"] = rng.uniform(0.4, 0.95, (stages, 1))
        return net, objective, resources, given | {"limits": [js.StageBounds(**bounds)]}
    money = given.get("total_budget", given.get("budget", net.n / stages / 3) * stages)
    return (
        net,
        objective,
        resources,
        given | {"limits": _limits(rng, feature, net, resources, stages, money)},
    )


def prevention_problem(seed, size=20):
    """A `random_problem` of one or more stages, in which outbreak probabilities can be lowered."""
    kind, rng = ("single", "staged")[seed // 5 % 2], np.random.default_rng([seed, 200])
    net, objective, resources, given = random_problem(seed, kind, size, harsh=seed % 3 == 0)
    prevention = js.Prevention(*10 ** rng.uniform([[-3], [-1]], [[0], [1]], (2, net.n)))
    return net, objective, resources, given | {"prevention": prevention}


def _limits(rng, feature, net, resources, stages, money):
    groups, count = resources.groups, int(rng.integers(2, 5))
    named = groups is not None and not groups.at_node
    where, places = ("groups", len(groups)) if named else ("region", net.n)
    region = rng.integers(count, size=places)
    if feature == "regions":
        amounts = money * rng.uniform(0.05, 1.5 / count, count) * (rng.random(count) > 0.1)
        return [js.Limit(**{where: region == k}, at_most=a) for k, a in enumerate(amounts)]
    if feature == "shares":
        shares = rng.dirichlet(np.ones(count)) * rng.choice([0.5, 0.9, 1.0])
        return [
            js.Limit(**{where: region == k}, at_least=s, share=True) for k, s in enumerate(shares)
        ]
    rows = []
    for _ in range(count):
        when = rng.uniform(0, 1, stages) if rng.random() < 0.5 else None
        low = money * rng.uniform(-0.3, 0.15)
        high = [None, low + money * rng.uniform(0, 0.4), low][rng.choice(3, p=[0.45, 0.45, 0.1])]
        weights = {where: rng.normal(size=places)}
        rows.append(js.Limit(**weights, stages=when, at_least=low, at_most=high))
    return rows
