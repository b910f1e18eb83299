"""How a longer record, a narrower prior and more sensors tighten a robust plan.

These are the experiments of Han et al. on data-driven allocation. The airports and their traffic
are made up. For your own, pass --edges, whose rates are taken to be proportional to traffic.
"""

from pathlib import Path

import numpy as np
import typer
from matplotlib.figure import Figure

import jaxspread as js

GROWTH = js.GrowthRate()


def made_up(count: int) -> js.Network:
    """Routes that are likelier, and busier, between large airports."""
    random, size = np.random.default_rng(0), 1 / np.arange(1, count + 1) ** 0.7
    traffic = np.outer(size, size) * random.lognormal(0, 0.5, (count, count))
    source, target = np.nonzero((traffic > np.median(traffic)) & ~np.eye(count, dtype=bool))
    return js.Network(source, target, traffic[source, target], 0.5, count)


def main(small: bool = False, out: Path = Path("figures"), edges: Path | None = None) -> dict:
    net = made_up(8 if small else 40) if edges is None else js.read_network(edges, delta=0.5)
    net = net.replace(delta=0.5)
    net = net.replace(beta=net.beta * 0.7 / (0.5 + float(js.evaluate(net, GROWTH))))
    values = np.asarray(js.mean_field(net, 0.5, times=np.arange(31), step=1.0, form="product"))
    busiest = np.argsort(np.argsort(-np.bincount(net.source, net.beta, net.n)))
    vaccines, budget = js.Resources(delta_max=0.9, model="reciprocal"), net.n / 2

    def radii(steps: int = 30, width: float = 0.5, sensors: int = net.n) -> tuple[float, float]:
        """The worst and the true spectral radius under the robust plan."""
        obs = js.Observations(np.where(busiest < sensors, values[: steps + 1], np.nan))
        coherent = js.coherent_set(net, obs, (1 - width) * net.beta, (1 + width) * net.beta)
        plan = js.allocate(net, GROWTH, vaccines, budget, uncertainty=coherent)
        return 1 + float(plan.risk), 1 + float(js.evaluate(plan.network, GROWTH))

    stride = slice(None, None, 5 if small else 1)
    sweeps = {
        "steps": ("Steps observed", [0, 1, 2, 5, 10, 30][stride]),
        "width": ("Prior, as a share either way", [0.05, 0.2, 0.4, 0.6, 0.8, 1.0][stride]),
        "sensors": ("Sensors, busiest first", [net.n * k // 5 for k in range(6)][stride]),
    }
    known = 1 + float(js.allocate(net, GROWTH, vaccines, budget).risk)
    figure, results = Figure(figsize=(11, 3.6), layout="constrained"), {}
    for ax, (name, (label, points)) in zip(
        figure.subplots(1, 3, sharey=True), sweeps.items(), strict=True
    ):
        results[name] = worst, true = np.array([radii(**{name: point}) for point in points]).T
        ax.plot(points, worst, "o-", label="Robust plan, worst case")
        ax.plot(points, true, "s-", label="Robust plan, true network")
        ax.axhline(known, color="grey", linestyle="--", label="Plan with full knowledge")
        ax.set_xlabel(label)
        print(f"{label} {points}: worst case {worst.round(3)}")
    figure.axes[0].set_ylabel("Spectral radius (dies out below 1)")
    figure.axes[0].legend(frameon=False)
    print(js.plot.save(figure, out / "sensors_to_plan.png"))
    return results


if __name__ == "__main__":
    typer.run(main)
