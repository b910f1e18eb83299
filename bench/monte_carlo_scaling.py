"""How Monte Carlo grows with the network, and with the number of devices."""

import jax
import numpy as np

import jaxspread as js
from bench.harness import Table, isolated, timed
from bench.monte_carlo import hubs, simulate, standard
from bench.monte_carlo_peers import Workload


def one_size(shape: str, n: int) -> tuple[str, float, float]:
    side = round(n**0.5)
    net = hubs(n) if shape == "hubs" else js.generate_landscape(side, side).network
    work = Workload(net, np.arange(7, net.n, 20), 1.0)
    timing = timed(lambda: simulate(work, 64), 1)
    return timing.result.method, timing.compile, timing.seconds


def on_devices() -> list[list]:
    jax.config.update("jax_num_cpu_devices", 2)
    work, counts = standard(), range(1, min(jax.device_count(), 2) + 1)
    timings = [timed(lambda k=k: simulate(work, 8192, devices=k), 2) for k in counts]
    first = timings[0]
    return [
        [k, t.compile, 8192 / t.seconds, first.seconds / t.seconds, _same(t.result, first.result)]
        for k, t in zip(counts, timings, strict=True)
    ]


def _same(a: js.Runs, b: js.Runs) -> str:
    return "yes" if all(jax.tree.leaves(jax.tree.map(np.array_equal, a, b))) else "no"


def run() -> list[Table]:
    sizes = Table(
        "Monte Carlo by size",
        "64 runs of SIS in continuous time to time 1, every 20th node infected, each size in its "
        "own process. Peak memory includes building the network. Ratios are to the row above.",
        ["Graph", "Nodes", "Method", "Compile, s", "Seconds", "Ratio", "Peak MB", "Ratio"],
    )
    for shape in ("grid", "hubs"):
        before = None
        for n in (10_000, 100_000, 1_000_000):
            (method, first, seconds), peak = isolated(one_size, shape, n)
            ratios = (seconds / before[0], peak / before[1]) if before else ("", "")
            sizes.rows.append([shape, n, method, first, seconds, ratios[0], peak, ratios[1]])
            before = seconds, peak
    devices = Table(
        "Monte Carlo by devices",
        "8,192 runs of the 1,000-cell wildfire with `devices=`. Without a GPU, a device is a core.",
        ["Devices", "Compile, s", "Runs a second", "Ratio", "Same result"],
        isolated(on_devices)[0],
    )
    return [sizes, devices]
