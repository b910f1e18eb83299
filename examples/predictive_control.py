"""Fight a wildfire by predictive control, at budgets of 10, 20 and 30 and at several horizons.

After Wang, Zafar and Manchester. The landscape and the fire are made up. For your own network, pass
--edges (source, target, beta) and --nodes (node, delta, cost, outbreak); the outbreak column is
then the fire at the start.
"""

from pathlib import Path

import numpy as np
import typer

import jaxspread as js


def made_up(rows: int, columns: int) -> tuple[js.Network, np.ndarray, np.ndarray]:
    """A landscape, the cost of its cells, and a fire in the north-east, upwind of the city."""
    land = js.generate_landscape(rows, columns)
    x, y = ((axis - axis.min()) / np.ptp(axis) for axis in land.network.positions.T)
    cost = np.where(land.cost == land.cost.max(), 1.0, 0.001)
    return land.network.replace(delta=0.5), cost, 1.0 * (np.hypot(x - 0.75, y - 0.75) < 0.12)


def main(
    small: bool = False,
    out: Path = Path("figures"),
    edges: Path | None = None,
    nodes: Path | None = None,
) -> dict:
    if (edges is None) != (nodes is None):
        raise typer.BadParameter("Give both --edges and --nodes, or neither.")
    if edges is None:
        net, cost, fire = made_up(*((8, 10) if small else (25, 40)))
    else:
        net = js.read_network(edges, nodes)
        table = js.read_nodes(nodes, net)
        cost, fire = table["cost"], table["outbreak"]
    # The paper's discount, which leaves the risk finite before anything is bought.
    step = 0.036
    discount = min(1 / (1.05 + step * float(js.evaluate(net, js.GrowthRate()))), 1.0)

    def run(initial: np.ndarray, budget: float, horizon: int, steps: int) -> object:
        risk = js.StagedRisk(cost, 0.0, step, discount, horizon, aggregate="total")
        trace = js.control(net, risk, js.Resources(1e-4), initial, budget, 8 if small else steps)
        print(f"Budget {budget}: {trace}; estimated turn at step {trace.estimated_turn}")
        return trace

    budgets = {f"Budget {budget}": run(fire, budget, 1, 600) for budget in (10, 20, 30)}
    quarter = 1.0 * (np.random.default_rng(0).random(net.n) < 0.25) * (cost <= np.median(cost))
    # A longer horizon counts on more future spending, so it reports less risk from the same state.
    horizons = {f"Horizon {stages}": run(quarter, 40, stages, 30) for stages in (1, 3, 6)}
    for name, traces, title in (
        ("budgets", budgets, "One fire, three budgets a step"),
        ("horizons", horizons, "A quarter of the countryside alight, budget 40 a step"),
    ):
        figure = js.plot.control(traces, title=title)
        print(js.plot.save(figure, out / f"predictive_control_{name}.png"))
    return budgets | horizons


if __name__ == "__main__":
    typer.run(main)
