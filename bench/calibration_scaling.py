"""How the time and memory of a per-edge fit grow with the edges."""

import time

import numpy as np

import jaxspread as js
from bench.calibration_data import record, ring
from bench.harness import Table, isolated, peak_megabytes


def per_edge_fit(edges: int) -> list:
    random = np.random.default_rng(0)
    n, degree = edges // 5, 5
    target = np.repeat(np.arange(n), degree)
    source = (target + random.integers(1, n // degree, (n, degree)).cumsum(1).ravel()) % n
    net = js.Network(source, target, random.uniform(0.06, 0.18, edges), 0.35, n)
    values = np.array([record(net, random.random(n) ** 2, 6) for _ in range(8)])
    obs, guess = js.Observations(values), net.replace(beta=0.1, delta=0.5)
    js.calibrate(ring(4, 1, random), js.Observations(values[0, :, :4]), "network")
    before, times = peak_megabytes(), []
    for _ in range(2):
        began = time.perf_counter()
        fit = js.calibrate(guess, obs)
        times.append(time.perf_counter() - began)
    error = float(np.abs(fit.network.beta / net.beta - 1).max())
    return [fit.steps, error, times[1], max(times[0] - times[1], 0.0), peak_megabytes() - before]


def scaling() -> Table:
    rows = [[edges, *isolated(per_edge_fit, edges)[0]] for edges in (10_000, 100_000)]
    return Table(
        "A rate for every edge",
        "Random graphs with 5 edges into each node; exact prevalence over 8 outbreaks of 6 rows. "
        "Every `beta` and `delta` is fitted from a flat guess, with standard errors, in a new "
        "process. Memory is the rise of its peak after a tiny fit.",
        ["Edges", "Steps", "Largest relative error", "Seconds", "Compile", "MB"],
        rows,
    )


def run() -> list[Table]:
    return [scaling()]
