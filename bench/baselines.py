"""The plan against rules of thumb at equal budget, by Monte Carlo on US flights."""

import numpy as np
import pandas as pd

import jaxspread as js
from bench.harness import Table, data
from jaxspread.allocation.baselines.rules import METHODS

RUNS, BUDGET, RATE = 100_000, 50.0, 0.3


def run() -> list[Table]:
    routes = pd.read_csv(data("flights") / "flights-airport.csv", keep_default_na=False)
    codes, names = pd.factorize(routes[["origin", "destination"]].to_numpy().ravel())
    source, target = codes.reshape(-1, 2).T
    flights = routes["count"].to_numpy(float)
    net = js.Network(source, target, flights, 0.5, labels=names)
    net = net.replace(
        beta=0.7 * flights / np.abs(np.linalg.eigvals(net.to_scipy().toarray())).max()
    )
    arrivals = np.bincount(target, flights, net.n)
    cost, resources = arrivals / arrivals.max(), js.Resources(beta_min=1e-5)
    outbreaks = {
        "Philadelphia": 1.0 * (names == "PHL"),
        "Anywhere": np.full(net.n, 0.02),
    }
    table = Table(
        "Baselines on flights",
        f"`flights` ({net.n} airports, {len(source):,} routes), rates proportional to flights with "
        "a spectral radius of 0.7, recovery 0.5, cost in proportion to arrivals. Total risk at "
        f"discount rate {RATE}; budget {BUDGET:g} on routes, down to a rate of 1e-5. The outbreak "
        "starts in Philadelphia, or at each airport with probability 0.02. Simulated cost is the "
        f"mean of {RUNS:,} exact SIS runs to time 40, with its standard error. Risk is its bound.",
        ["Outbreak", "Spending", "Routes", "Risk", "Gap", "Simulated cost", "Standard error"],
    )
    for where, outbreak in outbreaks.items():
        risk = js.Risk(cost, outbreak, RATE, "total")
        plans = {"none": js.allocate(net, risk, resources, 0.0)}
        plans |= {method: js.baseline(net, risk, resources, method, BUDGET) for method in METHODS}
        plans["`allocate`"] = js.allocate(net, risk, resources, BUDGET)
        for seed, (name, plan) in enumerate(plans.items()):
            options = {"times": [40.0], "cost": cost, "discount_rate": RATE, "progress": False}
            runs = js.simulate(plan.network, outbreak, key=seed, runs=RUNS, **options)
            gap = None if name == "none" else float(plan.gap)
            costs = f"{float(runs.mean_cost):.4f}", f"{float(runs.cost_error):.4f}"
            table.rows.append([where, name, int(plan.sites), f"{plan.risk:.4f}", gap, *costs])
    return [table]
