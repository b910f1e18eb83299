"""Shuffling the labels of any labelled argument changes no result.

Each case is run once on arrays in the network's order, and then on Series, DataFrames and dicts in
seeded random orders.
"""

import functools
import io

import jax
import numpy as np
import pandas as pd
import pytest

import jaxspread as js

pytestmark = pytest.mark.filterwarnings("ignore:The search did not converge")

NODES = ["port", "farm", "town", "mill"]
SOURCE, TARGET = [0, 1, 2, 0, 3, 2], [1, 2, 3, 2, 0, 1]
EDGES = [(NODES[a], NODES[b]) for a, b in zip(SOURCE, TARGET, strict=True)]
BETA, DELTA = np.array([0.6, 0.5, 0.7, 0.3, 0.2, 0.1]), np.array([0.4, 0.3, 0.5, 0.6])
NET = js.Network(SOURCE, TARGET, BETA, DELTA, labels=NODES)
COST, CHANCE = np.array([1.0, 2.0, 9.0, 4.0]), np.array([0.6, 0.1, 0.0, 0.3])
PRICE = np.array([1.0, 3.0, 0.5, 2.0, 1.5, 0.7])
RISK = js.Risk(COST, CHANCE, 2.0, "total")
STAGED = js.StagedRisk(COST, CHANCE, 0.2, 0.7, 2, aggregate="total")
CUTS = js.Resources(beta_min=0.01)


class Plain:
    """Gives values as arrays in the network's order."""

    def node(self, values):
        return np.asarray(values)

    edge = node


class Shuffled:
    """Gives values with their labels, in an order that is never the network's."""

    def __init__(self, seed, as_dict):
        self.random, self.as_dict = np.random.default_rng(seed), as_dict

    def node(self, values):
        return self.label(np.asarray(values), pd.Index(NODES))

    def edge(self, values):
        return self.label(np.asarray(values), pd.MultiIndex.from_tuples(EDGES))

    def label(self, values, index):
        while ((order := self.random.permutation(len(index))) == np.arange(len(index))).any():
            pass
        if values.ndim == 2:
            frame = pd.DataFrame(values[:, order], columns=index[order])
            return frame.to_dict("list") if self.as_dict else frame
        series = pd.Series(values[order], index[order])
        return series.to_dict() if self.as_dict else series


def risk(by):
    return js.Risk(by.node(COST), by.node(CHANCE), 2.0, "total")


def staged(by):
    return js.StagedRisk(by.node(COST), by.node(CHANCE), 0.2, 0.7, 2, aggregate="total")


def resources(by):
    return js.Resources(
        by.edge(BETA * PRICE / 10),
        by.node(DELTA + COST / 30),
        by.node(1 + COST / 10),
        by.edge(PRICE),
        by.node(COST / 9),
        by.edge(PRICE != 0.5),
        by.node(COST != 1),
    )


def bought(plan):
    return plan.risk, plan.beta, plan.delta


@functools.cache
def prevalence():
    start = np.array([0.9, 0.1, 0.0, 0.2])
    return np.asarray(js.mean_field(NET, start, times=np.arange(12.0), step=1.0, form="product"))


def fitted(obs=None, **options):
    obs = js.Observations(prevalence()) if obs is None else obs
    fit = js.calibrate(NET.replace(beta=0.3), obs, max_steps=5, **options)
    return fit.network.beta, fit.network.delta


def network(by):
    net = js.Network(
        SOURCE,
        TARGET,
        by.edge([BETA, PRICE]),
        by.node(DELTA),
        labels=NODES,
        population=by.node(100 * COST),
        background=by.node(CHANCE),
        closed=by.node(COST > 5),
    )
    return net.beta, net.delta, net.population, net.background, net.closed


def from_networkx(by):
    net = js.Network.from_networkx(NET.to_networkx(), by.edge(PRICE), by.node(COST))
    return net.delta, sorted(net.beta)


def simulate(by):
    runs = js.simulate(NET, by.node(CHANCE), key=0, runs=50, times=[0, 1], cost=by.node(COST))
    return runs.probability, runs.cost


def layer(by):
    solve = js.AllocationLayer(NET, RISK, js.Resources(0.01, 0.9))
    plan = solve(
        1.0,
        beta=by.edge(PRICE / 3),
        delta=by.node(DELTA / 2),
        cost=by.node(COST),
        outbreak=by.node(CHANCE),
        edge_price=by.edge(PRICE),
        node_price=by.node(COST),
    )
    return bought(plan)


def controller(by):
    step = js.Controller(NET, staged(by), resources(by), 0.5, model="sir").step
    decision = step(by.node(CHANCE), by.node(DELTA / 2))
    return decision.edge_spend, decision.node_spend


def intervals(by):
    return js.Intervals(
        *(by.edge(k * BETA) for k in (0.5, 1.2)), by.node(DELTA), by.node(2 * DELTA)
    )


def draws(by):
    return js.Draws(by.edge([BETA, PRICE / 3]), by.node([DELTA, DELTA[::-1]]))


def coherent(by):
    record = js.Observations(by.node(prevalence()))
    found = js.coherent_set(NET, record, by.edge(BETA / 2), by.edge(1.3 * BETA), noise=0.01)
    return found.highest(), found.contains(by.edge(BETA))


def expected(by):
    spared, latent = by.node(DELTA / 4), by.node(COST / 50)
    model = js.Compartments(latent=1.0)
    return js.ExpectedCost(by.node(COST), by.node(CHANCE), model, immune=spared, exposed=latent)


def shares(by, roll):
    spared, latent = by.node(DELTA / 4), by.node(COST / 50)
    return roll(NET, by.node(CHANCE), model=js.Compartments(1.0), immune=spared, exposed=latent)


def searched(by):
    sites = js.Resources(groups=js.Groups.cells(NET, by.node(1 + DELTA)), model="whole")
    goal = js.ExpectedCost(by.node(COST), by.node(CHANCE))
    return bought(js.allocate(NET, goal, sites, 1.5, solver=js.Search(effort=0.05)))


def counted(by):
    counts = np.random.default_rng(0).poisson(10 * COST, (12, 4)).astype(float)
    below = np.where(counts < 9, 9.0, 0)
    seen = by.node(np.where(below > 0, np.nan, counts))
    rain = np.sin(np.arange(48.0)).reshape(12, 4)
    fit = js.calibrate(
        NET.replace(population=1e4),
        js.Observations(seen, "counts", below=by.node(below)),
        per="network",
        model="sir",
        immune=by.node(DELTA),
        covariates={"rain": by.node(rain)},
        max_steps=3,
    )
    return fit.network.beta, fit.log_likelihood


def as_leaf(values):
    return pd.Series(values) if isinstance(values, dict) else values


def picture(figure):
    figure.savefig(stream := io.BytesIO(), format="rgba", dpi=30)
    return np.frombuffer(stream.getvalue(), np.uint8)


CASES = {
    "Network": network,
    "from_networkx": from_networkx,
    "evaluate": lambda by: (js.evaluate(NET, risk(by)), js.evaluate(NET, staged(by))),
    "evaluate under jit": lambda by: jax.jit(js.evaluate)(NET, risk(by)),
    "impact": lambda by: js.impact(NET, risk(by)),
    "least_discount": lambda by: js.least_discount(NET, staged(by)),
    "simulate": simulate,
    "mean_field": lambda by: js.mean_field(
        NET, by.node(CHANCE), times=[1], model="sir", step=0.5, removed=by.node(DELTA / 2)
    ),
    "simulate's shares": lambda by: (
        shares(by, functools.partial(js.simulate, key=0, runs=50, times=[1])).probability
    ),
    "mean_field's shares": lambda by: shares(by, functools.partial(js.mean_field, times=[1])),
    "ExpectedCost": lambda by: js.evaluate(NET, expected(by), runs=200),
    "Search": searched,
    "counts": counted,
    "features": lambda by: fitted(
        rates=lambda scale, price: scale * price, params=0.3, features=as_leaf(by.edge(PRICE))
    ),
    "allocate": lambda by: bought(js.allocate(NET, risk(by), resources(by), 1.0)),
    "prices by stage": lambda by: bought(
        js.allocate(NET, staged(by), js.Resources(0.01, edge_price=by.edge([PRICE, BETA])), 0.5)
    ),
    "Groups": lambda by: js.Groups.cells(NET, by.node(COST)).price,
    "baseline": lambda by: bought(js.baseline(NET, risk(by), resources(by), "degree", 1.0)),
    "compare": lambda by: js.compare(NET, risk(by), resources(by), 1.0).risk,
    "risk_curve": lambda by: js.risk_curve(NET, risk(by), resources(by), [0.5, 1.0]).risk,
    "sensitivity": lambda by: js.sensitivity(NET, risk(by), resources(by), 1.0).beta,
    "AllocationLayer": lambda by: bought(js.AllocationLayer(NET, risk(by), resources(by))(1.0)),
    "AllocationLayer's call": layer,
    "control": lambda by: js.control(NET, staged(by), resources(by), by.node(CHANCE), 0.5, 2).state,
    "Controller": controller,
    "Intervals": lambda by: bought(js.allocate(NET, RISK, CUTS, 1.0, uncertainty=intervals(by))),
    "Intervals' methods": lambda by: (
        intervals(by).contains(NET),
        intervals(by).envelope(NET).beta,
        intervals(by).worst(NET, risk(by)).delta,
    ),
    "Draws": lambda by: bought(js.allocate(NET, RISK, CUTS, 1.0, uncertainty=draws(by))),
    "Draws' methods": lambda by: (draws(by).networks(NET)[1].beta, draws(by).envelope(NET).delta),
    "coherent_set": coherent,
    "Observations": lambda by: fitted(js.Observations(by.node(prevalence()))),
    "several records": lambda by: fitted(
        js.Observations([by.node(prevalence()[:6]), by.node(prevalence()[4:])])
    ),
    "priors": lambda by: fitted(prior=by.edge(PRICE / 1e3), delta_prior=by.node(COST / 1e3)),
    "bounds": lambda by: fitted(
        bounds=(by.edge(BETA / 2), by.edge(0.9 * BETA)), delta_bounds=(None, by.node(0.9 * DELTA))
    ),
    "shared rates": lambda by: fitted(per=by.edge([*"aabbcc"]), fit_delta=by.node([0, 0, 1, 2])),
    "plan_table": lambda by: (
        js.plan_table(js.allocate(NET, STAGED, CUTS, 1), NET, staged(by)).spent
    ),
    "plot.nodes": lambda by: picture(js.plot.nodes(NET, by.node(COST))),
    "plot.impact": lambda by: picture(js.plot.impact(NET, risk(by))),
    "plot.plan": lambda by: picture(js.plot.plan(NET, js.allocate(NET, RISK, CUTS, 1), risk(by))),
}
QUICK = ["Network", "from_networkx", "evaluate", "allocate", "Groups", "Draws' methods"]


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)
def test_the_order_of_labels_changes_nothing(name):
    right = jax.tree.leaves(CASES[name](Plain()))
    assert right
    for seed in range(3):
        found = jax.tree.leaves(CASES[name](Shuffled(seed, as_dict=seed == 2)))
        for mine, theirs in zip(found, right, strict=True):
            np.testing.assert_allclose(np.asarray(mine, float), np.asarray(theirs, float), 1e-6)
