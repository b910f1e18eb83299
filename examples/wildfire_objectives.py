"""Compare risk with growth rate as the objective, log with reciprocal cost, and the fewest edges.

After Somers and Manchester's paper on sparse allocation, with its rates, discount and budget. The
landscape is made up. For your own, pass --edges (source, target, beta) and --nodes (node, delta,
cost, outbreak, x, y).
"""

from pathlib import Path

import typer

import jaxspread as js


def main(
    small: bool = False,
    out: Path = Path("figures"),
    edges: Path | None = None,
    nodes: Path | None = None,
) -> dict[str, js.Plan]:
    if (edges is None) != (nodes is None):
        raise typer.BadParameter("Give both --edges and --nodes, or neither.")
    if edges is None:
        where = js.generate_landscape(*((10, 14) if small else (25, 40)))
        net, cost, outbreak = where.network, where.cost, where.outbreak
    else:
        where = net = js.read_network(edges, nodes)
        table = js.read_nodes(nodes, net)
        cost, outbreak = table["cost"], table["outbreak"]
    risk, budget = js.Risk(cost, outbreak, discount_rate=3.5), 5 if small else 25
    log, reciprocal = (js.Resources(beta_min=1e-4, model=model) for model in ("log", "reciprocal"))

    best = js.allocate(net, risk, log, budget=budget)
    plans = {
        "Least risk": best,
        "Least growth rate": js.allocate(net, js.GrowthRate(), log, budget=budget),
        "Same risk, reciprocal cost": js.allocate(net, risk, reciprocal, risk_cap=best.risk),
        "Same risk, fewest edges": js.allocate(net, risk, log, risk_cap=best.risk, sparsify=True),
    }
    print(f"No plan: risk {js.evaluate(net, risk):.5g}")
    for name, plan in plans.items():
        left, growth = (js.evaluate(plan.network, goal) for goal in (risk, js.GrowthRate()))
        print(f"{name}: risk {left:.5g}, growth rate {growth:.4g}, {plan.sites} edges")
    figure = js.plot.plan(where, plans, risk, title="Four plans (reciprocal cost has its own unit)")
    print(js.plot.save(figure, out / "wildfire_objectives.png"))
    return plans


if __name__ == "__main__":
    typer.run(main)
