"""Vaccinate seven people over four stages, then reach the same risk with fewer of them.

After Somers and Manchester's multi-stage paper, with its rates, step, discount and budget. The
graph, costs and bounds are made up: person 1 is likely to fall ill, and meets 6, who cares for the
vulnerable 7. For your own, pass --edges (source, target, beta) and --nodes (node, delta, cost,
outbreak).
"""

from pathlib import Path

import numpy as np
import typer

import jaxspread as js


def seven_people() -> tuple[js.Network, np.ndarray, np.ndarray]:
    pairs = np.array([(1, 2), (1, 3), (1, 4), (1, 6), (2, 3), (3, 4), (4, 5), (6, 7)]) - 1
    source, target = np.vstack([pairs, pairs[:, ::-1]]).T
    net = js.Network(source, target, beta=0.35, delta=0.2, labels=range(1, 8))
    return net, np.array([0.1] * 6 + [1.0]), np.array([0.8] + [0.1] * 6)


def main(
    small: bool = False,
    out: Path = Path("figures"),
    edges: Path | None = None,
    nodes: Path | None = None,
) -> dict[str, js.Plan]:
    if (edges is None) != (nodes is None):
        raise typer.BadParameter("Give both --edges and --nodes, or neither.")
    if edges is None:
        net, cost, outbreak = seven_people()
    else:
        net = js.read_network(edges, nodes)
        table = js.read_nodes(nodes, net)
        cost, outbreak = table["cost"], table["outbreak"]
    risk = js.StagedRisk(cost, outbreak, step=0.24, discount=0.93, stages=2 if small else 4)
    # A dose lowers a person's incoming rates and speeds up their recovery.
    vaccine = js.Resources(beta_min=0.1, delta_max=0.8, groups=js.Groups.vaccination(net))

    best = js.allocate(net, risk, vaccine, budget=1.5)
    # As in the paper, this keeps the risk and drops the budget.
    few = js.allocate(net, risk, vaccine, risk_cap=best.risk, sparsify=True)
    plans = {"Least risk": best, "Fewest people": few}
    for name, plan in plans.items():
        print(f"{name}: {plan}")
        for stage, doses in enumerate(plan.node_spend, 1):
            print(f"  stage {stage}:", *(net.graph.name(j) for j in np.flatnonzero(doses)))
        figure = js.plot.plan(net, plan, risk, title=f"{name}: risk {plan.risk:.3g}")
        print(js.plot.save(figure, out / f"vaccination_{name.split()[0].lower()}.png"))
    return plans


if __name__ == "__main__":
    typer.run(main)
