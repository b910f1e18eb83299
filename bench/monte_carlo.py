"""Monte Carlo against other simulators."""

from typing import Any

import jax
import numpy as np

import jaxspread as js
from bench import monte_carlo_peers as peers
from bench import scale_problems
from bench.harness import Table, data, timed
from bench.monte_carlo_peers import Speed, Workload
from tests.support.wildfire import wildfire

STEP, PEER_SECONDS = 0.036, 2.0


def standard() -> Workload:
    net = wildfire(data("wildfire-authors"))[0]
    return Workload(net, np.arange(0, net.n, 20), 7.2)


def hubs(n: int) -> js.Network:
    """Each new node links to three earlier ones, chosen by degree, in both directions."""
    random, ends = np.random.default_rng(0), [0, 1]
    for node, picks in enumerate(random.random((n - 2, 3)).tolist(), 2):
        for other in {ends[int(pick * len(ends))] for pick in picks}:
            ends += node, other
    a, b = np.reshape(ends, (-1, 2)).T
    return js.Network(np.r_[a, b], np.r_[b, a], random.uniform(0.05, 0.15, 2 * len(a)), 0.5)


def simulate(work: Workload, runs: int, **options: Any) -> js.Runs:
    initial = np.zeros(work.net.n)
    initial[work.infected] = 1
    options = {"key": 0, "times": [work.horizon], "progress": False} | options
    return js.simulate(work.net, initial, runs=runs, **options)


def ours(work: Workload, runs: int, **options: Any) -> tuple[Speed, list[Any]]:
    timing = timed(lambda: simulate(work, runs, **options), 3)
    speed = Speed(runs / timing.seconds, float(timing.result.infected[:, -1].mean()))
    return speed, [runs, timing.result.method, timing.compile, speed.rate]


def beside(own: Speed, *others: Speed) -> list[Any]:
    """Each peer's speed and our ratio to it, then everyone's mean count."""
    cells = [cell for peer in others for cell in (peer.rate, peer.rate and own.rate / peer.rate)]
    means = ("n/a" if s.infected is None else f"{s.infected:,.0f}" for s in (own, *others))
    return [*cells, " / ".join(means)]


def run() -> list[Table]:
    head = ["Workload", "Runs", "Method", "Compile, s", "Runs a second"]
    exact = Table(
        "Monte Carlo in continuous time",
        "SIS to time 7.2; whole calls of `simulate` with default settings, best of three. The "
        "wildfire has 1,000 cells, every 20th burning. Dogrib has 79,611, with one ignition in the "
        "middle. The hub graph grows by preferential attachment to 100,000 nodes, with rates of "
        "0.05 to 0.15 and recovery 0.5. Peers: EoN's `fast_SIS` on one core, and an event-driven "
        "simulator in Numba on all cores that gives final counts only; each runs for up to "
        f"{PEER_SECONDS:g} s, so EoN's mean rests on few runs. The queue's kernel is on "
        "disk already. n/a: not installed.",
        [*head, "EoN", "Ratio", "Numba", "Ratio", "Mean infected: ours / EoN / Numba"],
    )
    fire, land, contacts = standard(), scale_problems.dogrib("total").net, hubs(100_000)
    for name, work, runs in [
        ("wildfire", fire, 10_000),
        ("dogrib, one ignition", Workload(land, np.array([111 * 357 + 178]), 7.2), 4000),
        ("hubs, 10 infected", Workload(contacts, np.arange(50, 100_000, 10_000), 7.2), 128),
    ]:
        speed, cells = ours(work, runs)
        others = peers.eon(work, PEER_SECONDS), peers.numba_events(work, PEER_SECONDS)
        exact.rows.append([name, *cells, *beside(speed, *others)])

    stepped = Table(
        "Monte Carlo in steps",
        f"The same wildfire in 200 steps of {STEP}. Peers: graph-tool's `SISState` at its best "
        "number of threads, and NDlib's `SISModel`, which takes only the mean rates.",
        [
            *head,
            "graph-tool",
            "Ratio",
            "NDlib",
            "Ratio",
            "Mean infected: ours / graph-tool / NDlib",
        ],
    )
    speed, cells = ours(fire, 5000, step=STEP)
    others = peers.graph_tool(fire, STEP, PEER_SECONDS), peers.ndlib(fire, STEP, 1.0)
    stepped.rows.append(["wildfire", *cells, *beside(speed, *others)])

    return [exact, stepped, _extras(fire)]


def _extras(fire: Workload) -> Table:
    table = Table(
        "What more output costs",
        "The same wildfire in continuous time. Times are over that of the plain call, in this run.",
        ["Call", "Runs", "Method", "Compile, s", "Runs a second", "Time"],
    )
    runs, key = 4000, jax.random.key(0)
    over_key = jax.jit(lambda key: simulate(fire, runs, key=key))
    over_net = jax.jit(lambda net: simulate(fire._replace(net=net), runs))
    calls = {
        "plain": lambda: simulate(fire, runs),
        "plain, by the queue": lambda: simulate(fire, runs, method="queue"),
        "with discounted cost": lambda: simulate(fire, runs, cost=1.0, discount_rate=3.5),
        "at 201 times": lambda: simulate(fire, runs, times=STEP * np.arange(201)),
        "under `jit`, over the key": lambda: over_key(key),
        "under `jit`, over the network": lambda: over_net(fire.net),
        "with a record": lambda: simulate(fire, runs, record=True),
    }
    timings = {name: timed(call, 3) for name, call in calls.items()}
    for name, timing in timings.items():
        ratio = timing.seconds / timings["plain"].seconds
        table.rows.append(
            [name, runs, timing.result.method, timing.compile, runs / timing.seconds, ratio]
        )
    return table
