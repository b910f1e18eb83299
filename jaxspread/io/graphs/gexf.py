"""GEXF 1.1 to 1.3, with mixed directions, defaults, hierarchies and times."""

from xml.etree.ElementTree import Element

from jaxspread.io.graphs.listing import Listing
from jaxspread.io.graphs.xml import first_graph
from jaxspread.io.links import Links
from jaxspread.io.messages import count, listing, note
from jaxspread.io.names import fold, matches
from jaxspread.io.spells import ALWAYS, Span, TimeReader, common, united
from jaxspread.io.table import Format

_STARTS, _ENDS = ("start", "startopen"), ("end", "endopen")
_TYPES = ("directed", "undirected", "mutual")
_TIMED = frozenset([*_STARTS, *_ENDS, "timestamp", "timestamps", "intervals"])

Changes = dict[str, list[tuple[list[Span], str]]]


def read_gexf(file: str, root: Element, form: Format) -> Links:
    graph, found, clock = first_graph(file, root), Listing(file, form), TimeReader(file)
    node_columns, edge_columns = (_Declared(graph, kind, clock) for kind in ("node", "edge"))
    present: dict[str | None, list[Span]] = {}
    frozen: set[str] = set()
    for node in graph.iter("node"):
        values, changes = node_columns.read(node)
        if (place := node.find("position")) is not None:
            values = {axis: place.get(axis, "") for axis in "xy"} | values
        found.new_node(node.get("id"), values | {"label": node.get("label", "")})
        present[node.get("id")] = _spans(node, clock)
        frozen.update(name for name, steps in changes.items() if len(steps) > 1)

    edges = [(edge, *edge_columns.read(edge)) for edge in graph.iter("edge")]
    # Gephi leaves out a weight of 1. A file with no weight at all gives no rates.
    weighted = any("weight" in values or "weight" in edge.attrib for edge, values, _ in edges)
    rate = _rate_name(list({name for _, values, _ in edges for name in values}), form)
    spans, never = [], 0
    for edge, values, changes in edges:
        ends = edge.get("source"), edge.get("target")
        # networkx writes any attribute called type here, such as "road".
        kind = edge.get("type") if edge.get("type") in _TYPES else graph.get("defaultedgetype")
        two_way = kind != "directed"
        own = {name: edge.attrib[name] for name in ("id", "label", "kind") if name in edge.attrib}
        values = own | ({"weight": edge.get("weight", "1")} if weighted else {}) | values
        alive = _spans(edge, clock)
        for end in ends:
            alive = common(alive, present.get(end, ALWAYS))
        frozen.update(name for name, steps in changes.items() if len(steps) > 1 and name != rate)
        pieces = [(alive, values)]
        if rate in changes:
            pieces = [(common(alive, when), values | {rate: x}) for when, x in changes[rate]]
        for when, attributes in pieces:
            for span in when:
                found.edge(*ends, two_way, attributes)
                spans.append(span)
        never += not any(when for when, _ in pieces)
    if never:
        note(f"{file}: left out {count(never, 'edge')} never there at the same time as both ends.")
    if frozen:
        note(f"{file}: {listing(sorted(frozen))} change(s) in time. The last value was read.")
    first = graph.get("start")
    return found.links(["label"], clock.spells(spans, None if not first else clock.read(first)))


class _Declared:
    """The attributes that a graph declares for its nodes or for its edges."""

    def __init__(self, graph: Element, kind: str, clock: TimeReader) -> None:
        self.clock = clock
        self.titles: dict[str, str] = {}
        self.defaults: dict[str, str] = {}
        for attribute in graph.findall(f"attributes[@class='{kind}']/attribute"):
            key = attribute.get("id", "")
            title = attribute.get("title") or key
            self.titles[key] = title = "weight" if title.lower() == "weight" else title
            if (default := attribute.findtext("default")) is not None:
                self.defaults[title] = default.strip()

    def read(self, element: Element) -> tuple[dict[str, str], Changes]:
        """The last value of each attribute, and all the values of those that have times."""
        values = dict(self.defaults)
        if "weight" in element.attrib:
            values.pop("weight", None)
        changes: Changes = {}
        for group in element.findall("attvalues"):
            for entry in group:
                key = entry.get("for", entry.get("id", ""))
                name = self.titles.get(key, key)
                values[name] = entry.get("value", "").strip()
                if (when := _spans(entry, self.clock)) != ALWAYS:
                    changes.setdefault(name, []).append((when, values[name]))
        return values, changes


def _rate_name(names: list[str], form: Format) -> str:
    """The attribute that will serve as the spreading rate."""
    if "beta" in form.columns:
        chosen = fold(str(form.columns["beta"]))
        return next((name for name in names if fold(name) == chosen), "")
    return next((names[k] for role in ("beta", "weight") for k in matches(role, names)), "")


def _spans(element: Element, clock: TimeReader) -> list[Span]:
    """When a node, an edge or a value is there."""
    if not len(element) and _TIMED.isdisjoint(element.attrib):
        return ALWAYS
    spells = [
        spell for tag in ("spells", "slices") for row in element.findall(tag) for spell in row
    ]
    spans: list[Span] = []
    for part in spells or [element]:
        if listed := part.get("intervals"):
            spans += clock.spans(listed)
        elif listed := part.get("timestamps") or part.get("timestamp"):
            spans += clock.moments(listed)
        else:
            start, end = (next(filter(None, map(part.get, keys)), "") for keys in (_STARTS, _ENDS))
            spans.append(clock.span(start, end))
    return united(spans)
