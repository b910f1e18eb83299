"""What errors in the sensors do to a robust plan, when they are ignored and when allowed for.

Han et al. multiply each reading by a factor within 5% of 1, and plan as if the readings were exact.
This repeats that at several sizes of error, beside a set that allows for them. The airports and
their traffic are made up. For your own, pass --edges, whose rates are taken to follow traffic.
"""

from pathlib import Path

import numpy as np
import typer
from matplotlib.figure import Figure

import jaxspread as js

GROWTH = js.GrowthRate()


def made_up(count: int) -> js.Network:
    """A ring of airports, each with routes to its neighbours and to a hub."""
    spoke = np.arange(1, count)
    a, b = np.r_[spoke, spoke], np.r_[0 * spoke, np.roll(spoke, 1)]
    traffic = np.random.default_rng(0).lognormal(0, 0.5, 2 * len(a))
    return js.Network(np.r_[a, b], np.r_[b, a], traffic, 0.5)


def main(small: bool = False, out: Path = Path("figures"), edges: Path | None = None) -> dict:
    net = made_up(6 if small else 30) if edges is None else js.read_network(edges, delta=0.5)
    net = net.replace(delta=0.5)
    net = net.replace(beta=net.beta * 0.7 / (0.5 + float(js.evaluate(net, GROWTH))))
    truth = np.asarray(js.mean_field(net, 0.5, times=np.arange(31), step=1.0, form="product"))
    errors = np.random.default_rng(1).uniform(-1, 1, truth.shape)
    vaccines = js.Resources(delta_max=0.9, model="reciprocal")

    def radii(size: float, allowed: float) -> tuple[float, float]:
        """The promised and the true spectral radius; NaN if the readings fit no network."""
        readings = js.Observations(truth * (1 + size * errors))
        prior = 0.5 * net.beta, 1.5 * net.beta
        try:
            coherent = js.coherent_set(net, readings, *prior, allowed, cuts="published")
        except ValueError:
            return np.nan, np.nan
        plan = js.allocate(net, GROWTH, vaccines, net.n / 2, uncertainty=coherent)
        return 1 + float(plan.risk), 1 + float(js.evaluate(plan.network, GROWTH))

    sizes = np.array([0, 0.05] if small else [0, 0.01, 0.02, 0.05, 0.1])
    results = {
        "Errors ignored": np.array([radii(size, 0.0) for size in sizes]).T,
        "Errors allowed for": np.array([radii(size, size) for size in sizes]).T,
    }
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, (name, (promised, true)) in zip(panels, results.items(), strict=True):
        ax.plot(100 * sizes, promised, "o-", label="Promised worst case")
        ax.plot(100 * sizes, true, "s-", label="On the true network")
        ax.set(title=name, xlabel="Largest error in a reading (%)")
        print(f"{name} {sizes}: promised {promised.round(3)}, true {true.round(3)}")
    if np.isnan(results["Errors ignored"]).any():
        print("NaN: taken as exact, those readings fit no network, so there is no plan.")
    panels[0].set_ylabel("Spectral radius (dies out below 1)")
    panels[1].legend(frameon=False)
    print(js.plot.save(figure, out / "noisy_sensors.png"))
    return results


if __name__ == "__main__":
    typer.run(main)
