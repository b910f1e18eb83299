"""Defend a city in four stages, when a fire may start anywhere and when its place is known.

After Somers and Manchester's multi-stage paper, with its rates, step and discount. The landscape is
made up. For your own, pass grids as --fuel (1 forest, 2 grass, 3 desert, 4 city, 5 water), --cost
and --outbreak, and the --ignition as a row and a column.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import typer

import jaxspread as js

FUEL = {1: 1.4, 2: 1.0, 3: 0.1, 4: 0.5, 5: 0.0}


def main(
    small: bool = False,
    out: Path = Path("figures"),
    fuel: Path | None = None,
    cost: Path | None = None,
    outbreak: Path | None = None,
    ignition: tuple[int, int] | None = None,
) -> dict[str, js.Plan]:
    wind = js.Wind(speed_ms=4, from_degrees=45)
    if [fuel, cost, outbreak].count(None) not in (0, 3):
        raise typer.BadParameter("Give all of --fuel, --cost and --outbreak, or none.")
    if fuel is None:
        land = js.generate_landscape(*((10, 14) if small else (25, 40)), wind=wind)
        land = replace(land, cost=np.where(land.cost < 1, 0.001, 1.0))
    else:
        land = js.read_landscape(fuel, FUEL, wind=wind, cost=cost, outbreak=outbreak)
    net = land.network.replace(delta=0.5)
    rows, columns = land.shape
    known = np.zeros(land.shape)
    known[ignition or (rows // 5, 3 * columns // 4)] = 1

    plans = {}
    for name, chance in {"anywhere": land.outbreak, "known": known.ravel()}.items():
        risk = js.StagedRisk(land.cost, chance, step=0.036, discount=0.9, stages=4)
        plan = plans[name] = js.allocate(net, risk, js.Resources(beta_min=1e-8), budget=10)
        print(f"Ignition {name}: {plan}")
        figure = js.plot.plan(land, plan, risk, title=f"Ignition {name}: risk {plan.risk:.3g}")
        print(js.plot.save(figure, out / f"wildfire_ignition_{name}.png"))
    return plans


if __name__ == "__main__":
    typer.run(main)
