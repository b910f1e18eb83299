"""GraphML, with mixed directions, defaults, nested graphs, ports and hyperedges."""

import re
from itertools import combinations, product
from xml.etree.ElementTree import Element

from jaxspread.io.cells import check_cells
from jaxspread.io.graphs.listing import Listing
from jaxspread.io.graphs.xml import first_graph
from jaxspread.io.links import Links
from jaxspread.io.messages import FileError, count, note
from jaxspread.io.table import Format


def read_graphml(file: str, root: Element, form: Format) -> Links:
    keys = root.findall("key")
    names = {key.get("id", ""): key.get("attr.name") or key.get("id", "") for key in keys}
    defaults = {
        kind: {
            names[key.get("id", "")]: (key.findtext("default") or "").strip()
            for key in keys
            if key.get("for", "all") in (kind, "all") and key.find("default") is not None
        }
        for kind in ("node", "edge", "hyperedge")
    }

    def attributes(element: Element) -> dict[str, str]:
        found = dict(defaults[element.tag])
        for data in element.findall("data"):
            if len(data):
                found = _drawing(data) | found
            else:
                key = data.get("key", "")
                found[names.get(key, key)] = (data.text or "").strip()
        return found

    top, listing = first_graph(file, root), Listing(file, form)
    if top.find(".//locator") is not None:
        raise FileError(f"{file} refers to a graph in another file. Export it as one file.")
    for node in top.iter("node"):
        listing.new_node(node.get("id"), attributes(node))
    for graph in top.iter("graph"):
        default = graph.get("edgedefault", top.get("edgedefault")) == "directed"
        for edge in graph.findall("edge"):
            directed = edge.get("directed", str(default)).lower() in ("true", "1")
            listing.edge(edge.get("source"), edge.get("target"), not directed, attributes(edge))
    if hyperedges := list(top.iter("hyperedge")):
        note(f"{file}: {count(len(hyperedges), 'hyperedge')} became edges between all their ends.")
    for hyperedge in hyperedges:
        _add_hyperedge(listing, hyperedge, attributes(hyperedge))
    return listing.links(_label_attributes(keys, list(listing.index)))


def _drawing(data: Element) -> dict[str, str]:
    """The label and the place that yEd keeps inside the shape of a node."""
    found = {}
    if (label := data.findtext(".//NodeLabel")) is not None:
        found["label"] = label.strip()
    if (shape := data.find(".//Geometry")) is not None:
        found |= {axis: shape.get(axis, "") for axis in "xy"}
    return found


def _add_hyperedge(listing: Listing, hyperedge: Element, attributes: dict[str, str]) -> None:
    """Spread enters by the ends of type ``out`` and leaves by those of type ``in``."""
    ends = hyperedge.findall("endpoint")
    check_cells(listing.file, len(listing.ends) + len(ends) ** 2 // 2, 1)
    out, into, both = (
        [end.get("node") for end in ends if end.get("type", "undir") == kind]
        for kind in ("out", "in", "undir")
    )
    for first, second in combinations(both, 2):
        listing.edge(first, second, True, attributes)
    for first, second in (*product(out, into + both), *product(both, into)):
        listing.edge(first, second, False, attributes)


def _label_attributes(keys: list[Element], ids: list[str]) -> list[str]:
    """Where the names of the nodes are, if not in their ids.

    networkx writes names as ids, under keys d0, d1, ... Gephi has a key called ``label``. igraph
    and yEd make up the ids n0, n1, ...
    """
    own = [key for key in keys if key.get("for", "all") in ("node", "all")]
    if any(key.get("id") == "label" for key in own):
        return ["label"]
    if not all(re.fullmatch(r"n\d+(::n\d+)*", key) for key in ids):
        return []
    named = {key.get("attr.name") for key in own if not re.fullmatch(r"d\d+", key.get("id", ""))}
    if any(key.get("yfiles.type") == "nodegraphics" for key in own):
        named.add("label")
    return [name for name in ("name", "label") if name in named]
