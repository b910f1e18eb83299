"""Defend a city under a forecast: calm, then a northeasterly, then a strong southerly.

After Somers and Manchester's paper on temporal networks, with its forecast, rates and budget. Its
step of 0.25 is too long for these rates, so each stage takes two steps. The landscape is made up.
For your own, pass grids as --fuel (1 forest, 2 grass, 3 desert, 4 city, 5 water), --cost and
--outbreak.
"""

from pathlib import Path

import numpy as np
import typer

import jaxspread as js

FUEL = {1: 1.4, 2: 1.0, 3: 0.1, 4: 0.5, 5: 0.0}
# One entry per step. The wind turns half-way through the third stage.
SPEED = [0, 0, 4, 4, 4, 8, 8, 8]
FROM = [0, 0, 45, 45, 45, 180, 180, 180]


def main(
    small: bool = False,
    out: Path = Path("figures"),
    fuel: Path | None = None,
    cost: Path | None = None,
    outbreak: Path | None = None,
) -> dict[str, float]:
    forecast = js.Wind(speed_ms=SPEED, from_degrees=FROM, interval=0.125)
    if [fuel, cost, outbreak].count(None) not in (0, 3):
        raise typer.BadParameter("Give all of --fuel, --cost and --outbreak, or none.")
    if fuel is not None:
        land = js.read_landscape(fuel, FUEL, wind=forecast, cost=cost, outbreak=outbreak)
    else:
        land = js.generate_landscape(*((10, 14) if small else (25, 40)), wind=forecast)
    net, breaks = land.network.replace(delta=0.5), js.Resources(beta_min=1e-8)
    timing = {"step": 0.125, "steps_per_stage": 2, "discount": 0.9**0.5, "tail": False}
    risk = js.StagedRisk(land.cost, land.outbreak, stages=4, **timing)
    plan = js.allocate(net, risk, breaks, budget=10)

    # For comparison: plan as if the northeasterly blew throughout, then meet the real weather.
    steady = js.allocate(net.replace(beta=net.beta[2]), risk, breaks, budget=10)
    left = np.exp(-np.cumsum(steady.edge_spend, axis=0)).repeat(2, axis=0)
    risks = {
        "No plan": float(js.evaluate(net, risk)),
        "Planned for a northeasterly": float(js.evaluate(net.replace(beta=net.beta * left), risk)),
        "Planned for the forecast": float(plan.risk),
    }
    for name, value in risks.items():
        print(f"{name}: risk {value:.5g}")
    title = "Calm (stage 1), northeasterly (2), turning (3), southerly (4)"
    print(js.plot.save(js.plot.plan(land, plan, risk, title=title), out / "wildfire_wind.png"))
    return risks


if __name__ == "__main__":
    typer.run(main)
