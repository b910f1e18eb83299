"""The sampler's values, gradients and gains, against the master equation and brute force."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import dijkstra
from scipy.stats import norm

import jaxspread as js
from jaxspread.dynamics import Compartments, Front
from jaxspread.dynamics.outbreaks import launch
from jaxspread.dynamics.outbreaks.launch import Threads
from jaxspread.dynamics.outbreaks.sampler import WANTS, EdgeSites, Sampler
from tests.support.phased_chain import PhasedChain
from tests.support.small_outbreaks import BETA, COST, DELTA, NET

OUTBREAK = np.array([0.6, 0.3, 0, 0.1])
SEIR, SIRS = Compartments(latent=0.7), Compartments(immunity=0.8)
GAMMA = Compartments(latent=0.5, infectious_shape=2)
SEASONS = NET.replace(
    beta=[BETA, 2 * BETA[::-1], 0.3 * BETA],
    delta=[DELTA, DELTA[::-1], 3 * DELTA],
    interval=0.5,
    periodic=2,
    background=[[0.05, 0.1, 0.8, 0.1], [0.1, 0.2, 0.05, 0.6]],
    background_interval=0.75,
)
SPANS = [(0.5, 0, 0), (0.25, 1, 0), (0.25, 1, 1), (0.5, 2, 1), (0.5, 1, 0), (0.25, 2, 0)]
TOWNS = js.Network([0, 0, 1, 1], [0, 1, 0, 1], [1.2, 0.5, 0.3, 0.9], [0.6, 0.4], population=[3, 2])


def estimates(sampler, *plan, want, batches=40, size=4000):
    """The mean of every field over batches of runs, and its standard error."""
    found = [
        sampler.sample(range(k * size, (k + 1) * size), *plan, want=want) for k in range(batches)
    ]
    fields = {
        name: np.array(column)
        for name, column in zip(found[0]._fields, zip(*found, strict=True), strict=True)
    }
    return {
        name: (column.mean(0), column.std(0, ddof=1) / batches**0.5)
        for name, column in fields.items()
        if column.dtype == float
    }


def agree(estimate, exact, precision=0.04):
    """Within 4.5 standard errors, which must themselves be small enough to tell."""
    mean, error = estimate
    assert (np.abs(mean - exact) <= 4.5 * error + 1e-6).all(), (mean, exact, error)
    assert np.max(error) <= precision * np.abs(exact).max()


def log_slopes(function, values, h=1e-4):
    """Central differences in the logarithm of each entry."""
    steps = np.exp(h * np.eye(values.size)).reshape(-1, *values.shape)
    slopes = [(function(values * s) - function(values / s)) / (2 * h) for s in steps]
    return np.reshape(slopes, values.shape)


@pytest.mark.parametrize(
    ("net", "model", "options"),
    [
        (NET, "sir", {}),
        (NET, GAMMA, {"per": "time"}),
        (NET, "sir", {"until": 1.5}),
        (NET, SEIR, {}),
        (NET, SEIR, {"until": 2.0, "per": "time"}),
        (NET, GAMMA, {"discount_rate": 0.4}),
        (NET, GAMMA, {"until": 1.5, "discount_rate": 0.4}),
        (NET, SEIR, {"until": 2.0, "per": "time", "discount_rate": 0.4}),
        (NET, "sis", {}),
        (NET, "sis", {"until": 3.0, "per": "time", "discount_rate": 0.3}),
        (NET, SIRS, {"per": "time"}),
        (NET, SIRS, {"until": 3.0}),
        (TOWNS, "sir", {}),
        (TOWNS, "sis", {"until": 2.0, "discount_rate": 0.3}),
        pytest.param(SEASONS, "sis", {"until": 2.25, "per": "time"}, marks=pytest.mark.slow),
        pytest.param(SEASONS, "sis", {"until": 2.25}, marks=pytest.mark.slow),
        pytest.param(
            SEASONS,
            Compartments(0.5, 0.8, 2),
            {"until": 2.25, "per": "time"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_values_and_gradients_match_the_master_equation(net, model, options):
    chain, cost, outbreak = PhasedChain(net, model), COST[: net.n], OUTBREAK[: net.n]
    law, spans = chain.initial(outbreak, one=True), SPANS if net.temporal else None

    def exact(cost=cost, **rates):
        return chain.cost(law, cost, **options, net=net.replace(**rates), spans=spans)

    sampler = Sampler(net, cost, outbreak, model, **options)
    found = estimates(sampler, want=["rates", "cost"], size=4000 if "until" in options else 8000)
    agree(found["value"], exact(), 0.005)
    assert found["error"][0] == pytest.approx(found["value"][1] * 40**0.5, rel=0.4)
    agree(found["cost_gradient"], [exact(row) for row in np.eye(net.n)])
    for name in ["beta", "delta"] + ["background"] * (net.background is not None):
        slopes = log_slopes(lambda rate, name=name: exact(**{name: rate}), getattr(net, name))
        agree(found[f"log_{name}"], slopes)


@pytest.mark.parametrize("sources", ["one", "each"])
@pytest.mark.parametrize(
    ("net", "model", "options"),
    [
        (NET, SEIR, {}),
        (NET, SEIR, {"until": 1.5, "per": "time"}),
        (TOWNS.replace(population=[2, 2]), Compartments(0.5, 0.8), {"until": 2.0}),
    ],
)
def test_closed_immune_and_exposed_nodes(net, model, options, sources):
    chain, one, n = PhasedChain(net, model, closable=True), sources == "one", net.n
    closed, known = np.array([0.3, 0.5, 0.2, 0.4])[:n], np.arange(n) == 0
    start = {"immune": np.array([0.2, 0.1, 0.3, 0])[:n], "exposed": 0.0 if one else 0.1}

    def exact(closed):
        law = chain.initial(OUTBREAK[:n], one, closed=closed, known=known, **start)
        return chain.cost(law, COST[:n], **options)

    sampler = Sampler(
        net, COST[:n], OUTBREAK[:n], model, sources=sources, known=known, **start, **options
    )
    found = estimates(sampler, closed, want=["nodes"])
    agree(found["value"], exact(closed), 0.005)
    assert sampler.exact_gains == (net is NET)
    if sampler.exact_gains:
        gains = [exact(closed) - exact(np.maximum(closed, row)) for row in np.eye(n)]
        agree(found["node_gain"], gains)


def tangle(seed, n=40, edges=130):
    random = np.random.default_rng(seed)
    ends = random.integers(n, size=(2, edges))
    net = js.Network(*ends, random.uniform(0.3, 2.5, edges), random.uniform(0.5, 1.5, n), n=n)
    return net, random


@pytest.mark.parametrize("worst_share", [1.0, 0.3])
@pytest.mark.parametrize("kind", ["size", "deadline", "front", "weather"])
def test_each_gain_is_what_the_same_runs_save(kind, worst_share):
    net, random = tangle(len(kind))
    edges, options = len(net.source), {"worst_share": worst_share, "sources": "each"}
    if kind != "size":
        options |= {"until": 3.0, "model": GAMMA if kind == "deadline" else Front(0.4)}
    if kind == "weather":
        beta = net.beta * random.uniform(-0.5, 2, (3, edges)).clip(0)
        net = net.replace(beta=beta, interval=0.4, periodic=2, background=0.01)
    effect = (random.random((edges, 12)) < 0.1) * random.choice([0.5, 1.0], (edges, 12))
    sites = EdgeSites(
        sp.hstack([sp.csr_array(effect), sp.eye_array(edges)]), random.integers(-1, 12, net.n)
    )
    outbreak = np.r_[1, np.full(net.n - 1, 0.03)]
    sampler = Sampler(net, random.random(net.n), outbreak, sites=sites, immune=0.1, **options)
    closed = 0.2 * random.random(net.n)
    bought = np.r_[0.4 * random.random(12), np.zeros(edges)]
    found = sampler.sample(200, closed, bought, want=["nodes", "edges"])
    level = -1 if worst_share == 1 else np.quantile(found.cost, 0.7, method="inverted_cdf")

    def saving(closed, bought):
        after = sampler.sample(200, closed, bought).cost
        return np.mean(found.cost.clip(level) - after.clip(level)) / worst_share

    nodes = [saving(np.maximum(closed, row), bought) for row in np.eye(net.n)]
    each = [saving(closed, np.maximum(bought, row)) for row in np.eye(len(bought))]
    assert min(np.count_nonzero(nodes), np.count_nonzero(each)) > 25
    assert_allclose(found.node_gain, nodes, atol=1e-9)
    assert_allclose(found.edge_gain, each[12:], atol=1e-9)
    assert_allclose(sampler.sample(200, closed, bought, want=["sites"]).site_gain, each, atol=1e-9)


def test_a_site_acts_as_the_rates_that_it_leaves():
    effect = np.array([[0.5, 0], [1, 0], [0, 0], [0.4, 0.7], [0, 0], [0, 0], [0, 0.2]])
    for model, until in [("sir", math.inf), ("sir", 2.0), (SIRS, 2.0)]:
        chain = PhasedChain(NET, model)
        law = chain.initial(OUTBREAK, one=True)
        nets = [NET.replace(beta=BETA * (1 - effect[:, :k]).prod(1)) for k in (1, 2)]
        exact = np.mean([chain.cost(law, COST, until, net=net) for net in nets])
        sampler = Sampler(
            NET, COST, OUTBREAK, model, until=until, sites=EdgeSites(sp.csr_array(effect))
        )
        found = sampler.sample(200_000, bought=[1, 0.5])
        agree((found.value, found.error), exact, 0.005)


def test_a_front_without_noise_takes_the_shortest_paths():
    net, _ = tangle(1)
    delays = np.full((net.n, net.n), np.inf)
    np.minimum.at(delays, (net.source, net.target), 1 / net.beta)
    times = dijkstra(delays, indices=3)
    for until in np.sort(times)[[1, 10, 25]]:
        found = Sampler(net, 1.0, np.arange(net.n) == 3, Front(0.0), until=until)
        assert_array_equal(found.sample(2, want=["reached"]).reached, times <= until)


def test_a_front_on_one_edge_follows_the_lognormal_law():
    net = js.Network([0], [1], 0.8, 1.0)
    found = estimates(Sampler(net, [0, 1], [1, 0], Front(0.5), until=1.0), want=["rates"])
    agree(found["value"], norm.cdf(np.log(0.8) / 0.5))
    agree(found["log_beta"], norm.pdf(np.log(0.8) / 0.5) / 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hourly", "options"),
    [
        (False, {}),
        (False, {"discount_rate": 0.5, "worst_share": 1.0}),
        (False, {"worst_share": 0.3}),
        (True, {"per": "time"}),
    ],
)
def test_a_fronts_gradient_matches_differences(hourly, options):
    net, random = tangle(2, 15, 45)
    if hourly:
        net = net.replace(beta=net.beta * random.uniform(0.3, 2, (3, 45)), interval=0.5)
    sampler = Sampler(net, random.random(15), 1.0, Front(0.4), until=1.8, **options)
    direction = random.random(net.beta.shape) < 0.5
    up, down = (sampler.with_rates(net.beta * np.exp(h * direction)) for h in (0.02, -0.02))
    gaps, slopes = [], []
    for k in range(30):
        runs = range(4000 * k, 4000 * (k + 1))
        slopes.append((up.sample(runs).value - down.sample(runs).value) / 0.04)
        gaps.append((sampler.sample(runs, want=["rates"]).log_beta * direction).sum() - slopes[-1])
    agree((np.mean(gaps) + np.mean(slopes), np.std(gaps) / 30**0.5), np.mean(slopes))


@pytest.mark.slow
@pytest.mark.parametrize(("model", "until"), [("sir", math.inf), (SEIR, 2.0), ("sis", 2.0)])
def test_the_gradient_of_the_worst_share_matches_differences(model, until):
    sampler = Sampler(NET, COST, OUTBREAK, model, until=until, per="time", worst_share=0.2)
    found = estimates(sampler, want=["rates"])
    costs = np.sort(sampler.sample(1000).cost)
    assert sampler.sample(1000).value == pytest.approx(costs[-200:].mean())
    for name in ("beta", "delta"):
        up, down = (
            sampler.with_rates(**{name: getattr(NET, name) * f}) for f in np.exp([0.1, -0.1])
        )
        slope = (up.sample(2_000_000).value - down.sample(2_000_000).value) / 0.2
        assert found[f"log_{name}"][0].sum() == pytest.approx(slope, rel=0.04)


@pytest.mark.parametrize(("model", "until"), [("sir", math.inf), ("sir", 2.0), (SIRS, 2.0)])
def test_each_run_takes_one_draw_of_the_rates(model, until):
    chain, weights = PhasedChain(NET, model), np.array([0.2, 0, 0.8])
    betas, deltas = np.stack([BETA, 9 * BETA, 3 * BETA[::-1]]), np.outer([1, 1, 2], DELTA)

    def exact(factor):
        nets = (NET.replace(beta=b * factor, delta=d) for b, d in zip(betas, deltas, strict=True))
        law = chain.initial(OUTBREAK, one=True)
        return weights @ [chain.cost(law, COST, until, net=net) for net in nets]

    sampler = Sampler(NET, COST, OUTBREAK, model, until=until).with_rates(
        betas, deltas, None, 5 * weights
    )
    found = estimates(sampler, want=["rates"])
    agree(found["value"], exact(1.0), 0.005)
    agree(found["log_beta"], log_slopes(exact, np.ones(7)))


@pytest.mark.parametrize(("model", "until"), [("sir", math.inf), (Front(), 3.0), (SIRS, 3.0)])
def test_runs_depend_on_the_key_and_their_number_alone(model, until, monkeypatch):
    net, _ = tangle(3)
    want = set(WANTS) - {"sites"}

    def sample(runs, threads, key=7, want=want):
        return Sampler(
            net, 0.1, 1.0, model, until=until, key=key, launcher=Threads(threads)
        ).sample(runs, want=want)

    one = sample(range(700), 1)
    monkeypatch.setattr(launch, "_FIRST_ROOM", 4)  # Runs outgrow their room, and start again.
    for ours, theirs in zip(sample(range(700), 3), one, strict=True):
        assert_array_equal(ours, theirs)
    assert_array_equal(sample(range(600, 650), 2, want=()).cases, one.cases[600:650])
    assert not np.array_equal(sample(range(700), 2, key=8).cases, one.cases)
    assert one.reached.sum() <= one.cases.mean() + 1e-9


def test_zeros_give_finite_values_and_gradients():
    lone = js.Network([], [], 1.0, 1.0, n=1)
    for net in (lone, NET.replace(beta=0.0), NET.replace(delta=0.0), SEASONS.replace(beta=0.0)):
        for model in ("sir", "sis", SIRS, Front()):
            for outbreak in (0.0, 1.0):
                found = Sampler(net, 1.0, outbreak, model, until=2.0).sample(
                    9, want=["rates", "nodes"]
                )
                assert all(np.isfinite(part).all() for part in found if part is not None)
    assert Sampler(NET.replace(delta=0.0), 1.0, [1, 0, 0, 0]).sample(9, want=["rates"]).value == 4


def test_runs_that_cannot_end_are_refused():
    with pytest.raises(ValueError, match="may never end. Give a time limit"):
        Sampler(NET.replace(beta=50.0), 1.0, 1.0, "sis").sample(100)
    with pytest.raises(ValueError, match="background starts outbreaks for ever"):
        Sampler(SEASONS, 1.0, 1.0)
    with pytest.raises(ValueError, match="its time has no end"):
        Sampler(NET, 1.0, 1.0, Front(), per="time")
    with pytest.raises(ValueError, match=r"closed\[1\] is 2"):
        Sampler(NET, 1.0, 1.0).sample(5, [0, 2, 0, 0])


def test_thinned_gains_and_rough_gradients():
    net, random = tangle(5)
    sites = EdgeSites(sp.csr_array(1.0 * (random.random((130, 12)) < 0.1)))
    sampler = Sampler(net, 1.0, 1.0, Front(), until=3.0, sites=sites)
    whole = sampler.sample(40_000, want=["nodes", "sites"])
    thinned = sampler.sample(40_000, want=["nodes", "sites"], thin=3)
    for name in ("node_gain", "site_gain"):
        exact, found = getattr(whole, name), getattr(thinned, name)
        assert_allclose(found, exact, atol=0.05 * exact.max())
        assert not np.array_equal(found, exact)
    # In so short a time on a tree, few are met twice, and the dominators of contacts miss little.
    tree = js.Network([0, 1, 1], [1, 2, 3], 1.0, 1e-9, population=1)
    sampler = Sampler(tree, 1.0, [1, 0, 0, 0], "sir", until=0.2)
    scored, rough = (sampler.sample(400_000, want=["rates"], rough=flag) for flag in (False, True))
    assert_allclose(rough.log_beta, scored.log_beta, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("net", "model", "until"),
    [(NET, "sir", math.inf), (NET, SEIR, 2.0), (SEASONS, "sis", 2.25), (SEASONS, Front(), 2.25)],
)
def test_thinning_acts_as_lower_rates_and_keeps_runs_paired(net, model, until):
    edges, outside = np.array([0.5, 1, 0.9, 0.8, 0, 1, 0.7]), np.array([1, 0, 0.6, 0.9])
    sampler = Sampler(
        net, COST, OUTBREAK, model, until=until, per="time" if net.temporal else "case"
    )
    lower = None if net.background is None else net.background * outside
    thinned, rebuilt = (
        sampler.thinned(edges, outside),
        sampler.with_rates(net.beta * edges, None, lower),
    )
    ours, theirs = (estimates(each, want=["rates"]) for each in (thinned, rebuilt))
    for name in ("value", "log_beta"):
        agree((ours[name][0], np.hypot(ours[name][1], theirs[name][1])), theirs[name][0])
    assert np.mean(sampler.thinned(0.99).sample(2000).cases == sampler.sample(2000).cases) > 0.9
