"""What a GPU would be asked to do. Nothing here runs on one."""

import numpy as np

import jaxspread as js
from bench import a100
from bench.harness import Table, isolated
from bench.monte_carlo import hubs, simulate, standard
from bench.monte_carlo_peers import Workload
from jaxspread.dynamics.outbreaks.gpus import Gpus
from tests.support.stand_in_gpu import StandIn, as_if_on

FREE = 10 * 2**30  # What JAX leaves of a 40 GB card.


def run() -> list[Table]:
    compiled = Table(
        "Compiled for an A100",
        "Each path compiled to machine code for `sm_80`, with no GPU present. The host waits once "
        "for each turn of an XLA loop whose length is not known beforehand, so stepped runs wait "
        "for each step, but not for each event.",
        ["Path", "Compiler", "Result"],
        [list(done) for done in isolated(a100.compile_all)[0]],
    )
    waits = Table(
        "Launches and waits on a GPU",
        "One call, as the GPU's launcher does it with 10 GiB free, counted by a stand-in for the "
        "driver that runs the threads on the host. Waits count every copy and every allocation. "
        "The workloads are those of the Monte Carlo page. No speed on a GPU has been measured.",
        ["Workload", "Runs", "Most cases in a run", "Threads", "Launches", "Host waits"],
    )

    def row(name: str, cases: np.ndarray, card: StandIn) -> None:
        counts = card.threads, card.counts["launches"], card.waits
        waits.rows.append([name, len(cases), int(cases.max()), *counts])

    fire, graph = standard(), Workload(hubs(100_000), np.arange(50, 100_000, 10_000), 7.2)
    for name, work, runs in [
        ("wildfire, SIS", fire, 1024),
        ("wildfire, SIS", fire, 50_000),
        ("hubs, SIS", graph, 1024),
    ]:
        with as_if_on(card := StandIn(FREE)):
            row(name, np.asarray(simulate(work, runs).cases), card)
    sampler = js.ExpectedCost(1.0, 1.0).sampler(fire.net, launcher=Gpus([card := StandIn(FREE)]))
    row(
        "wildfire, final size with its gradient", sampler.sample(10_000, want=["rates"]).cases, card
    )
    return [compiled, waits]
