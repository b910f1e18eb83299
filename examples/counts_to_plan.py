"""From weekly case counts to a fit, a robust plan and its simulated outcome.

The towns and their cases are made up. For your own, pass --edges (with a self-loop for spread
within each region), --nodes (with populations) and --counts.
"""

from pathlib import Path

import numpy as np
import typer

import jaxspread as js


def made_up(towns: int, weeks: int) -> tuple[js.Network, js.Observations]:
    """Towns along a ring road, with a few cases a week from outside."""
    random, town = np.random.default_rng(0), np.arange(towns)
    people = np.round(random.lognormal(10.5, 0.6, towns))
    source, target = np.tile(town, 3), np.r_[town, town - 1, town + 1] % towns
    labels = [f"Town {k + 1}" for k in town]
    net = js.Network(source, target, people[source] / people[target], 0.5, None, labels, people)
    beta = net.beta * np.where(source == target, 0.4, 0.035)
    counts, pool = [], np.zeros(towns)
    for week in range(weeks):
        outside = 4e-5 * np.exp(np.sin(2 * np.pi * week / 52))
        force = np.bincount(target, beta * (pool / people)[source]) + outside
        counts.append(random.poisson(random.gamma(10, (people - pool) * force / 10)))
        pool = 0.5 * pool + counts[-1]
    return net, js.Observations(counts, "counts")


def main(
    small: bool = False,
    out: Path = Path("figures"),
    edges: Path | None = None,
    nodes: Path | None = None,
    counts: Path | None = None,
    budget: float = 1.0,
) -> js.Plan:
    if (edges is None) != (counts is None):
        raise typer.BadParameter("Give both --edges and --counts, or neither.")
    if edges is None:
        net, obs = made_up(4 if small else 10, 156)
    else:
        net = js.read_network(edges, nodes, beta=1.0, delta=0.5)
        obs = js.read_observations(counts, net, kind="counts")
    kind = np.where(net.source == net.target, "within", "across")
    fit = js.calibrate(net, obs, per=kind, background=js.Background(period=52))

    # The cost of a region is the number of its people who are infected.
    people, future = fit.network.population, fit.onward
    risk = js.Risk(people, 1 / people / net.n, discount_rate=0.3, aggregate="total")
    isolation = js.Resources(delta_max=0.9)
    plan = js.allocate(future, risk, isolation, budget, uncertainty=fit.draws(10 if small else 100))
    print(f"{fit}\n{plan}")

    runs = {
        name: fit.simulate(key=0, runs=20 if small else 1000, times=np.arange(53), plan=each)
        for name, each in (("No plan", None), ("With plan", plan))
    }
    print(js.plot.save(js.plot.fit(fit, forecast=fit.forecast(26)), out / "counts_fit.png"))
    print(js.plot.save(js.plot.outbreak(runs, time_unit="weeks"), out / "counts_outcome.png"))
    return plan


if __name__ == "__main__":
    typer.run(main)
