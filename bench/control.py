"""A control step against a cold solve of the same problem, and memory over a long run."""

import time
from pathlib import Path

import numpy as np

import jaxspread as js
from bench.harness import Table, data, isolated, peak_megabytes, timed
from tests.support.wildfire import wildfire

BUDGET, SAMPLES = 10.0, 8


def _problem(folder: Path, horizon: int) -> tuple[js.Network, js.StagedRisk, js.Resources]:
    net, cost, _, mask = wildfire(folder)
    fire = np.arange(net.n) % 20 == 0
    risk = js.StagedRisk(cost, fire, stages=horizon, aggregate="total")
    return net, risk, js.Resources(1e-8, edges=mask)


def _loop(folder: Path, horizon: int, steps: int) -> tuple[np.ndarray, list[float], float]:
    """Each step's seconds, the peak memory after each, and the largest gap."""
    net, risk, resources = _problem(folder, horizon)
    clock, memory = [time.perf_counter()], []

    def note(done: int, total: int) -> None:
        memory.append(peak_megabytes())
        clock.append(time.perf_counter())

    trace = js.control(net, risk, resources, risk.outbreak, BUDGET, steps, progress=note)
    return np.diff(clock), memory, float(trace.gap.max())


def _cold(folder: Path, horizon: int, steps: int) -> list[float]:
    """The seconds that `allocate` takes on the problems of evenly spaced steps, from the first."""
    net, risk, resources = _problem(folder, horizon)
    trace = js.control(net, risk, resources, risk.outbreak, BUDGET, steps, history=True)
    seconds = []
    for k in np.linspace(0, steps - 1, SAMPLES if horizon == 1 else 3).astype(int):
        now = net.replace(beta=net.beta * np.exp(-trace.edge_history[:k].sum(0)))
        state = np.minimum(trace.states[k] + 1e-8, 1)
        goal = js.StagedRisk(risk.cost, state, stages=horizon, aggregate="total")
        cold = timed(lambda now=now, goal=goal: js.allocate(now, goal, resources, BUDGET), 1)
        assert abs(cold.result.risk / trace.bound[k] - 1) < 1e-4
        seconds.append(min(cold.seconds, cold.first))
    return seconds


def run() -> list[Table]:
    folder = data("wildfire-authors")
    table = Table(
        "Predictive control",
        "`wildfire-authors` (1,000 nodes), every 20th node alight, budget 10 a step, against the "
        "mean field. A step is the mean over the whole loop: set-up, the certified plan, the true "
        "risk and the outbreak's own step. A cold solve is `allocate` on the same step's problem: "
        "the first step's, and the mean over evenly spaced steps (8 at horizon 1, else 3). Memory "
        "is the peak of the loop's own process. Nothing is compiled.",
        [
            "Horizon",
            "Steps",
            "Step (ms)",
            "Cold, first (ms)",
            "Cold, mean (ms)",
            "Step / first",
            "Step / mean",
            "Largest gap",
            "MB after a tenth",
            "MB at the end",
        ],
    )
    for horizon, steps in ((1, 1000), (4, 100)):
        (seconds, memory, gap), _ = isolated(_loop, folder, horizon, steps)
        step, cold = 1e3 * float(seconds.mean()), 1e3 * np.array(_cold(folder, horizon, steps))
        first, mean = float(cold[0]), float(cold.mean())
        megabytes = (f"{memory[k]:.1f}" for k in (steps // 10, -1))
        table.rows.append(
            [horizon, steps, step, first, mean, step / first, step / mean, gap, *megabytes]
        )
    return [table]
