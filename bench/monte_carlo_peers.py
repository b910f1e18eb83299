"""Other simulators of SIS, each timed as runs a second for about `seconds`."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np

import jaxspread as js
from bench.harness import installed


class Workload(NamedTuple):
    net: js.Network
    infected: np.ndarray
    horizon: float


class Speed(NamedTuple):
    """Runs a second, and the mean number infected at the end."""

    rate: float | None = None
    infected: float | None = None


def _repeat(once: Callable[[], int], seconds: float) -> Speed:
    began, counts = time.perf_counter(), []
    while not counts or time.perf_counter() - began < seconds:
        counts.append(once())
    return Speed(len(counts) / (time.perf_counter() - began), float(np.mean(counts)))


def digraph(net: js.Network) -> nx.DiGraph:
    graph = nx.DiGraph()
    graph.add_nodes_from((node, {"delta": rate}) for node, rate in enumerate(net.delta.tolist()))
    edges = zip(net.source.tolist(), net.target.tolist(), net.beta.tolist(), strict=True)
    graph.add_weighted_edges_from(edges, "beta")
    return graph


def eon(work: Workload, seconds: float) -> Speed:
    if not installed("EoN"):
        return Speed()
    import EoN

    graph, first = digraph(work.net), work.infected.tolist()
    options = {"transmission_weight": "beta", "recovery_weight": "delta", "tmax": work.horizon}
    return _repeat(
        lambda: EoN.fast_SIS(graph, 1.0, 1.0, initial_infecteds=first, **options)[2][-1], seconds
    )


def ndlib(work: Workload, step: float, seconds: float) -> Speed:
    """NDlib's SIS has one rate for all edges and one for all nodes, so it is given the means."""
    if not installed("ndlib"):
        return Speed()
    from ndlib.models.epidemics import SISModel
    from ndlib.models.ModelConfig import Configuration

    graph, settings = digraph(work.net), Configuration()
    settings.add_model_parameter("beta", step * work.net.beta.mean())
    settings.add_model_parameter("lambda", step * work.net.delta.mean())
    settings.add_model_initial_configuration("Infected", work.infected.tolist())

    def once() -> int:
        model = SISModel(graph)
        model.set_initial_status(settings)
        steps = model.iteration_bunch(round(work.horizon / step) + 1, node_status=False)
        return steps[-1]["node_count"][1]

    return _repeat(once, seconds)


def graph_tool(work: Workload, step: float, seconds: float) -> Speed:
    """graph-tool is not on PyPI, so it runs in whichever Python has it. Its best thread count."""
    script, net = Path(__file__).with_name("monte_carlo_graph_tool.py"), work.net
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "workload.npz"
        edges, steps = np.c_[net.source, net.target], round(work.horizon / step)
        chances = {"beta": step * net.beta, "delta": step * net.delta}
        np.savez(path, edges=edges, infected=work.infected, steps=steps, **chances)
        for python in filter(os.path.exists, [sys.executable, "/usr/bin/python3"]):
            done = subprocess.run([python, script, path, str(seconds)], capture_output=True)
            if not done.returncode:
                return Speed(*json.loads(done.stdout))
            if b"No module named" not in done.stderr:
                raise RuntimeError(done.stderr.decode())
    return Speed()


def numba_events(work: Workload, seconds: float) -> Speed:
    """An event-driven simulator compiled by Numba, on all cores. It gives final counts only."""
    if not installed("numba"):
        return Speed()
    net, order = work.net, np.argsort(work.net.source, kind="stable")
    bounds = np.searchsorted(net.source[order], np.arange(net.n + 1))
    summed = np.r_[0, np.cumsum(net.beta[order])]
    tables = bounds, net.target[order], summed, np.array(net.delta), work.infected, work.horizon
    kernel = _numba_kernel()
    kernel(*tables, 2)
    for runs in (4**k for k in itertools.count(1)):
        began = time.perf_counter()
        counts = kernel(*tables, runs)
        if (took := time.perf_counter() - began) > seconds / 4:
            break
    return Speed(runs / took, float(counts.mean()))


@cache
def _numba_kernel() -> Callable[..., np.ndarray]:
    import heapq

    import numba

    @numba.njit(parallel=True)
    def kernel(bounds, target, summed, delta, first, horizon, runs):  # noqa: ANN001, ANN202
        """Each infected node has one entry in a heap: when it next recovers or tries an edge."""
        counts = np.zeros(runs, np.int64)
        total = summed[bounds[1:]] - summed[bounds[:-1]] + delta
        for index in numba.prange(runs):
            infected = np.zeros(len(delta), np.bool_)
            heap = [(np.random.exponential() / total[node], np.int64(node)) for node in first]
            heapq.heapify(heap)
            for node in first:
                infected[node] = True
            while heap and heap[0][0] < horizon:
                now, node = heap[0]
                pick = np.random.random() * total[node] - delta[node]
                if pick < 0:
                    infected[node] = False
                    heapq.heappop(heap)
                    continue
                heapq.heapreplace(heap, (now + np.random.exponential() / total[node], node))
                low, high = bounds[node], bounds[node + 1]
                other = target[low + np.searchsorted(summed[low + 1 : high], summed[low] + pick)]
                if not infected[other]:
                    infected[other] = True
                    wait = np.random.exponential() / total[other]
                    heapq.heappush(heap, (now + wait, np.int64(other)))
            counts[index] = len(heap)
        return counts

    return kernel
