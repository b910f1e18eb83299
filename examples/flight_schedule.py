"""Cut flights, day by day, on a weekly schedule, to hold back an outbreak in Philadelphia.

After Somers and Manchester's paper on temporal networks, with its rates and budgets. As there, each
day of the schedule is one step of 0.02. The traffic is made up, from the rough size and place of
each city. For your own, pass --routes (origin, destination, count) and --airports (iata, longitude,
latitude). Either way, the days on which a route is flown are drawn at random.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import typer

import jaxspread as js

# Code, longitude, latitude and size.
CITIES = """
PHL -75 40 6, JFK -73.5 41.5 20, ORD -88 42 10, ATL -84 34 6, LAX -118 34 13, DFW -97 33 7,
MIA -80 26 6, DEN -105 40 3, SFO -122 38 5, SEA -122 47 4, BOS -71 43 5, IAH -95 30 7,
PHX -112 33 5, MSP -93 45 4, DTW -83 42 4, CLT -81 35 3, MCO -81 28 3, STL -90 39 3,
SLC -112 41 1, MSY -90 30 1, PIT -80 40 2, BNA -87 36 2, MCI -95 39 2, ABQ -107 35 1,
PDX -123 45 2, LAS -115 36 2
"""


def made_up(count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Traffic that grows with the size of both cities and falls with their distance."""
    rows = [city.split() for city in CITIES.split(",")[:count]]
    cities = pd.DataFrame(rows, columns=["iata", "longitude", "latitude", "size"])
    x, y, size = cities[["longitude", "latitude", "size"]].to_numpy(float).T
    traffic = np.outer(size, size) / (5 + np.hypot(x - x[:, None], y - y[:, None]))
    start, end = np.nonzero((traffic > 0.6) & ~np.eye(len(size), dtype=bool))
    names = cities["iata"].to_numpy()
    routes = {"origin": names[start], "destination": names[end], "count": traffic[start, end]}
    return pd.DataFrame(routes), cities


def weekly(routes: pd.DataFrame, airports: pd.DataFrame) -> tuple[js.Network, np.ndarray]:
    """A network on which busier routes fly on more days, and each airport's relative traffic."""
    codes, names = pd.factorize(routes[["origin", "destination"]].to_numpy().ravel())
    ends = pd.DataFrame(np.sort(codes.reshape(-1, 2)))
    traffic = routes["count"].groupby([ends[0], ends[1]]).sum()
    days = np.array([2, 3, 4, 7])[np.ceil(4 * traffic.rank(pct=True)).astype(int) - 1]
    flown = np.random.default_rng(0).random((7, len(days))).argsort(axis=0) < days
    one, other = np.array(traffic.index.tolist()).T
    places = airports.set_index("iata").loc[names, ["longitude", "latitude"]].to_numpy(float)
    source, target, beta = np.r_[one, other], np.r_[other, one], 0.25 * np.tile(flown, 2)
    net = js.Network(source, target, beta, 0.0631, labels=names, positions=places, periodic=True)
    served = np.bincount(source, np.tile(traffic, 2))
    return net, served / served.max()


def main(
    small: bool = False,
    out: Path = Path("figures"),
    routes: Path | None = None,
    airports: Path | None = None,
    origin: str = "PHL",
) -> js.Plan:
    if (routes is None) != (airports is None):
        raise typer.BadParameter("Give both --routes and --airports, or neither.")
    if routes is None:
        net, cost = weekly(*made_up(8 if small else 26))
    else:
        net, cost = weekly(*(pd.read_csv(f, keep_default_na=False) for f in (routes, airports)))
    outbreak = np.eye(1, net.n, net.labels.index(origin))[0]
    risk = js.StagedRisk(cost, outbreak, step=0.02, discount=0.9, stages=7, tail=False)
    cuts = js.Resources(beta_min=1e-3, groups=js.Groups.routes(net))
    plan = js.allocate(net, risk, cuts, budget=5, total_budget=25)

    print(f"{net}\nNo plan: risk {js.evaluate(net, risk):.4g}\n{plan}")
    for day, spent in enumerate(plan.group_spend, 1):
        print(f"  day {day}: {spent.sum():.2f} on {np.count_nonzero(spent)} routes")
    figure = js.plot.plan(
        net, plan, risk, title=f"Routes cut each day, for an outbreak at {origin}"
    )
    print(js.plot.save(figure, out / "flight_schedule.png"))
    return plan


if __name__ == "__main__":
    typer.run(main)
