"""Graphs in JSON: networkx's node-link, adjacency, tree and Cytoscape forms, D3's and Gephi's."""

import json
from typing import Any

from jaxspread.io.graphs.listing import Listing, invalid, markup
from jaxspread.io.links import Links
from jaxspread.io.messages import FileError
from jaxspread.io.source import Source
from jaxspread.io.table import Format


def read_json(source: Source, form: Format) -> Links:
    try:
        return _links(json.loads(markup(source, form.encoding)), Listing(source.name, form))
    except json.JSONDecodeError as error:
        raise invalid(source.name, "JSON", error.msg, error.lineno) from None
    except (LookupError, TypeError, AttributeError, RecursionError):
        raise FileError(
            f"{source.name} is JSON, but not a graph. It needs a list 'nodes' of objects with an "
            "id, and a list 'edges' or 'links' of objects with a source and a target."
        ) from None


def _links(document: dict, found: Listing) -> Links:
    if "children" in document and "nodes" not in document:
        _add_tree(document, found)
        return found.links()
    content = document.get("elements", document)
    by_gephi = "options" in document
    directed = document.get("directed", document.get("options", {}).get("type") != "undirected")
    for number, node in enumerate(content["nodes"]):
        values = _attributes(node)
        found.new_node(values.pop("id", values.pop("key", str(number))), values)
    ids = list(found.index)
    if "adjacency" in content:
        edges = [
            _attributes(edge) | {"source": source, "target": _text(edge["id"])}
            for source, row in zip(ids, content["adjacency"], strict=False)
            for edge in row
        ]
        directed = True  # Both ends of an edge with no direction list it.
    else:
        edges = list(map(_attributes, content["edges" if "edges" in content else "links"]))
    ends = {edge[side] for edge in edges for side in ("source", "target")}
    # D3's older files name the ends by their place in the list of nodes.
    by_place = not ends <= set(ids) and ends <= set(map(str, range(len(ids))))
    for edge in edges:
        pair = [edge.pop(side) for side in ("source", "target")]
        first, second = [ids[int(end)] for end in pair] if by_place else pair
        found.edge(first, second, not directed or edge.pop("undirected", "") == "True", edge)
    nameless = not any({"id", "key", "data"} & set(node) for node in content["nodes"])
    return found.links(["label", "name"] if by_gephi or nameless else [])


def _add_tree(node: dict, found: Listing) -> str:
    values = _attributes({key: value for key, value in node.items() if key != "children"})
    found.new_node(key := values.pop("id"), values)
    for child in node.get("children", []):
        found.edge(key, _add_tree(child, found), False, {})
    return key


def _attributes(item: dict) -> dict[str, str]:
    flat = item.get("attributes", {}) | item.get("data", item)
    return {key: _text(x) for key, x in flat.items() if x is not None and not isinstance(x, dict)}


def _text(value: Any) -> str:
    """A value as Python shows it. JSON has turned a label that was a tuple into a list."""

    def restored(part: Any) -> Any:
        return tuple(map(restored, part)) if isinstance(part, list) else part

    return str(restored(value)).strip()
