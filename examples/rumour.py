"""Fight a rumour among seven people, taking the network as static, as switching or as its average.

After Somers and Manchester's paper on temporal networks, with its rates, step, discount and budget.
The four snapshots are made up: person 1 starts the rumour, which must not reach 7. For your own,
pass --contacts (time, person, person), the --interval of a snapshot, and the labels of the
--starter and of the person to --protect.
"""

from pathlib import Path

import numpy as np
import typer

import jaxspread as js

# "16" means that 1 influences 6. At first 7 listens to 1, 2 and 5; in the end only to 6.
SNAPSHOTS = [
    "12 21 13 17 27 34 43 45 57",
    "12 21 13 23 27 34 43 45 57 16",
    "12 21 13 31 23 34 43 45 16 67 57",
    "12 21 13 31 23 34 43 45 54 16 67 76",
]


def seven_people() -> js.Network:
    links = sorted({link for snapshot in SNAPSHOTS for link in snapshot.split()})
    source, target = np.array([[int(person) - 1 for person in link] for link in links]).T
    beta = [[0.35 * (link in snapshot.split()) for link in links] for snapshot in SNAPSHOTS]
    return js.Network(source, target, beta, delta=0.2, labels=list("1234567"))


def main(
    small: bool = False,
    out: Path = Path("figures"),
    contacts: Path | None = None,
    interval: float = 86_400,
    starter: str = "1",
    protect: str = "7",
) -> dict[str, float]:
    net = seven_people()
    if contacts is not None:
        read = js.read_contacts(contacts, interval=interval, beta=1.0, delta=0.2)
        net = read.replace(beta=0.35 * (read.beta > 0), delta=0.2, interval=None)
    cost, outbreak = np.full(net.n, 0.05), np.full(net.n, 0.05)
    cost[net.labels.index(protect)], outbreak[net.labels.index(starter)] = 1.0, 0.8
    risk = js.StagedRisk(cost, outbreak, step=0.24, discount=0.93, stages=4)
    # A campaign makes a person drop the rumour sooner, and blocks some of what reaches them.
    campaign = js.Resources(beta_min=1e-3, delta_max=0.8, groups=js.Groups.vaccination(net))

    steps = np.arange(max(net.snapshots, 4))
    beta = net.rates()[0][net.snapshot_index(steps)]
    views = {"static": net.replace(beta=beta[-1]), "switching": net, "average": net.average()}
    true_risks = {}
    for name, view in views.items():
        plan = js.allocate(view, risk, campaign, budget=1.5)
        # The same campaigns, on the network as it really changes.
        left = np.exp(-np.cumsum(plan.node_spend, axis=0))[np.minimum(steps, 3)]
        real = net.replace(beta=beta * left[:, net.target], delta=1 - 0.8 * left)
        true_risks[name] = float(js.evaluate(real, risk))
        print(f"{name}: expects risk {plan.risk:.4g}, gets {true_risks[name]:.4g}")
        for stage, spent in enumerate(plan.node_spend, 1):
            print(f"  stage {stage}:", *(net.labels[j] for j in np.flatnonzero(spent)))
        if name == "switching" or not small:
            figure = js.plot.plan(
                view, plan, risk, title=f"Campaigns planned on the {name} network"
            )
            print(js.plot.save(figure, out / f"rumour_{name}.png"))
    return true_risks


if __name__ == "__main__":
    typer.run(main)
