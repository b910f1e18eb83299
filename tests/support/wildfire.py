"""The two wildfire networks of the papers, read without the package's own readers."""

import pandas as pd

import jaxspread as js


def wildfire(folder):
    """The network, cost, outbreak probability and mask of controllable edges."""
    edges, nodes = (pd.read_csv(folder / f"{name}.csv") for name in ("edges", "nodes"))
    index = pd.Index(nodes["node"])
    ends = (index.get_indexer(edges[end]) for end in ("source", "target"))
    net = js.Network(*ends, edges["beta"], nodes["delta"])
    mask = edges["controllable"].to_numpy(bool) if "controllable" in edges else None
    return net, nodes["cost"].to_numpy(), nodes["outbreak"].to_numpy(), mask
