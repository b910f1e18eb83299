"""Time graph-tool's stepped SIS on a saved workload. It needs nothing from this project."""

import json
import os
import sys
import time

import numpy as np


def main(path: str, seconds: float) -> None:
    import graph_tool
    from graph_tool.dynamics import SISState

    work, graph = dict(np.load(path)), graph_tool.Graph()
    graph.add_vertex(len(work["delta"]))
    graph.add_edge_list(work["edges"])
    beta, delta = graph.new_ep("double", work["beta"]), graph.new_vp("double", work["delta"])
    speeds = []
    for threads in {1, os.cpu_count()}:
        graph_tool.openmp_set_num_threads(threads)
        began, counts = time.perf_counter(), []
        while time.perf_counter() - began < seconds / 2:
            first = graph.new_vp("int")
            first.a[work["infected"]] = 1
            state = SISState(graph, beta=beta, gamma=delta, s=first, constant_beta=True)
            state.iterate_sync(niter=int(work["steps"]))
            counts.append(state.get_state().a.sum())
        speeds.append((len(counts) / (time.perf_counter() - began), float(np.mean(counts))))
    print(json.dumps(max(speeds)))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
