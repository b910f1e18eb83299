"""The layer's gradients against central differences of its own plans, on both routes."""

import jax
import numpy as np
import pytest

import jaxspread as js
from tests.support import shapes
from tests.support.wildfire import wildfire

pytestmark = pytest.mark.usefixtures("x64")


def pose(name, n=30):
    """A function from named arrays to the arguments of `allocate`, and values for those arrays."""
    words, random = name.split(), np.random.default_rng(1)
    net = shapes.network("grid", n)
    edges, staged = len(net.source), "staged" in words
    at = {"beta": net.beta, "delta": net.delta, "budget": np.float64(n / 6)}
    at |= {"beta_min": random.uniform(0.1, 0.15, edges), "delta_max": random.uniform(0.7, 0.8, n)}
    at["delta_ceiling"] = random.uniform(1.0, 1.2, n)
    at |= {"edge_price": random.uniform(0.5, 1, edges), "node_price": random.uniform(0.5, 1, n)}
    if "growth" not in words:
        at |= {"cost": random.uniform(0.1, 1, n), "outbreak": random.uniform(0.1, 0.9, n)}
        at["discount"] = np.float64(0.6 if staged else 4.5)
    if "temporal" in words:
        at["beta"] = at["beta"] * random.uniform(0.8, 1.2, (4, edges))
        at["delta"] = at["delta"] * random.uniform(0.8, 1.2, (4, n))
    if staged:
        at |= {"budget": np.array([2.0, 3.0]), "total_budget": np.float64(4.5)}
    groups = js.Groups.cells(net, random.uniform(0.5, 1, n)) if "tied" in words else None
    if groups:
        del at["edge_price"], at["node_price"]

    def build(at):
        aggregate = "max" if "max" in words else "total"
        if "growth" in words:
            objective = js.GrowthRate()
        elif staged:
            objective = js.StagedRisk(
                at["cost"], at["outbreak"], 0.1, at["discount"], 2, "open" not in words, aggregate
            )
        else:
            objective = js.Risk(at["cost"], at["outbreak"], at["discount"], aggregate)
        means = {k: v for k, v in at.items() if k.endswith(("price", "min", "max", "ceiling"))}
        model = "reciprocal" if "reciprocal" in words else "log"
        resources = js.Resources(**means, model=model, groups=groups)
        limits = {k: at.get(k) for k in ("budget", "total_budget", "risk_cap")}
        return (net.replace(beta=at["beta"], delta=at["delta"]), objective, resources), limits

    if "cap" in words:
        problem, limits = build(at)
        at["risk_cap"] = js.allocate(*problem, **limits).risk
        del at["budget"]
    if "rich" in words:
        at["budget"] = np.float64(1e4)
    return build, at


def summary(plan):
    """The risk, the spending, and a random projection of every array."""
    random = np.random.default_rng(2)
    arrays = plan.beta, plan.delta, plan.edge_spend, plan.node_spend, plan.network.beta
    mixed = sum((random.normal(size=array.shape) * array).sum() for array in arrays)
    return plan.risk, plan.spent, mixed


def errors(run, at, step, apart=False):
    """The worst relative error of a derivative of `summary` along a random direction.

    The direction moves all the arguments at once, or with `apart` each in turn.
    """
    random = np.random.default_rng(3)
    values, pull = jax.vjp(lambda at: summary(run(at)), at)
    assert np.isfinite(values).all()
    gradients = [pull(tuple(row))[0] for row in np.eye(3)]
    ways = {name: value * random.uniform(-0.5, 1, np.shape(value)) for name, value in at.items()}
    found = {}
    for names in zip(at) if apart else [tuple(at)]:
        up, down = (
            summary(run(at | {k: at[k] + h * ways[k] for k in names})) for h in (step, -step)
        )
        expected = (np.array(up) - np.array(down)) / (2 * step)
        actual = np.array([sum(np.sum(part[k] * ways[k]) for k in names) for part in gradients])
        found[names] = np.max(abs(actual - expected) / (abs(expected) + 1e-2 * np.abs(values)))
    return found


def through(build, **options):
    def run(at):
        problem, limits = build(at)
        return js.AllocationLayer(*problem, **options)(**limits)

    return run


@pytest.mark.parametrize(
    "name",
    [
        "total",
        "max",
        "total cap",
        "max cap",
        "total rich",
        "max rich",
        "total reciprocal",
        "max reciprocal cap",
        "total tied",
        "total staged",
        "max staged open",
        "total staged temporal",
        "growth",
        "growth cap",
    ],
)
def test_every_argument(name):
    build, at = pose(name)
    found = errors(through(build), at, 1e-5, apart=name in ("total", "max cap"))
    assert max(found.values()) < 1e-4, found


@pytest.mark.parametrize(
    "name", ["max", "total staged", "max cap", "total reciprocal cap", "growth"]
)
def test_every_argument_when_smoothed(name):
    build, at = pose(name)
    found = errors(through(build, smoothing=0.1), at, 1e-5)
    assert max(found.values()) < 1e-4, found


@pytest.mark.parametrize("name", ["total", "max cap"])
def test_cvxpylayers(name):
    build, at = pose(name)
    conic = through(build, solver=js.CvxpyLayers())
    np.testing.assert_allclose(conic(at).edge_spend, through(build)(at).edge_spend, atol=2e-3)
    found = errors(conic, at, 1e-3)
    assert max(found.values()) < 1e-2, found


def test_a_thousand_nodes(data):
    net, cost, outbreak, _ = wildfire(data / "wildfire-paper")
    layer = js.AllocationLayer(net, js.Risk(cost, outbreak, 3.5, "total"), js.Resources(1e-4))
    at = {"budget": np.float64(25), "beta": net.beta, "cost": cost}
    found = errors(lambda at: layer(**at), at, 1e-5)
    assert max(found.values()) < 1e-4, found
