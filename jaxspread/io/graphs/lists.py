"""Formats with a section of nodes and one of edges: LEDA, DIMACS, GDF, VNA, UCINET and graph6."""

import csv
import re

from jaxspread.io.cells import split
from jaxspread.io.graphs.listing import Listing, invalid, markup, numbered
from jaxspread.io.links import Links
from jaxspread.io.messages import FileError
from jaxspread.io.source import Source
from jaxspread.io.table import Format


def read_leda(source: Source, form: Format) -> Links:
    text = re.sub(r"(?m)^\s*#.*", "", markup(source, form.encoding))
    nodes = re.findall(r"(?m)^\s*\|\{(.*)\}\|\s*$", text)
    edges = re.findall(r"(?m)^\s*(\d+) +(\d+) +\d+ +\|\{(.*)\}\|\s*$", text)
    counts = re.findall(r"(?m)^\s*(-?\d+)\s*$", text)
    if counts[-2:] != [str(len(nodes)), str(len(edges))]:
        raise invalid(source.name, "LEDA", "its nodes and edges are not as many as it says")
    found = Listing(source.name, form)
    for number, name in enumerate(nodes, 1):
        found.node(str(number), {"label": name})
    for first, second, weight in edges:
        found.edge(first, second, counts[0] == "-2", {"weight": weight} if weight else {})
    return found.links(["label"])


def read_dimacs(source: Source, form: Format) -> Links:
    """Arcs (``a``) run one way and edges (``e``) both. A capacity or a length is the weight."""
    found, promised = Listing(source.name, form), ""
    for number, line in enumerate(source.text(form.encoding), 1):
        kind, *words = line.split() or ["c"]
        if kind == "p":
            for label in numbered(source.name, int(words[1])):
                found.node(label)
            promised = words[2]
        elif kind in ("a", "e") and len(words) > 1 and all(x in found.index for x in words[:2]):
            found.edge(words[0], words[1], kind == "e", {"weight": words[2]} if words[2:] else {})
        elif kind not in ("c", "n"):
            raise invalid(source.name, "DIMACS", "expected an edge between its nodes", number)
    # Some files count each edge from both ends.
    if int(promised) not in (len(found.ends), 2 * sum(found.two_way)):
        raise invalid(source.name, "DIMACS", f"it has {len(found.ends)} of {promised} edges")
    return found.links()


def read_gdf(source: Source, form: Format) -> Links:
    """GUESS's format, which Gephi writes: a table after ``nodedef>`` and one after ``edgedef>``."""
    found, section, names = Listing(source.name, form), "", []
    defaults: dict[str, str] = {}
    for line in filter(None, map(str.strip, source.text(form.encoding))):
        if heading := re.match(r"(node|edge)def>(.*)", line, re.IGNORECASE):
            section, columns = (
                heading[1].lower(),
                [x.split() or [""] for x in heading[2].split(",")],
            )
            names = [column[0] for column in columns]
            defaults = {x[0]: x[-1] for x in columns if len(x) > 2 and x[-2].lower() == "default"}
            continue
        mark = "'" if re.search(r"(^|,)\s*'", line) else '"'
        cells = [x.strip() for x in next(csv.reader([line], quotechar=mark, skipinitialspace=True))]
        keys = 1 if section == "node" else 2
        values = defaults | {k: x for k, x in zip(names[keys:], cells[keys:], strict=False) if x}
        if section == "node":
            found.new_node(cells[0], values)
        else:
            directed = values.pop("directed", "false").lower() == "true"
            found.edge(cells[0], _second(cells), not directed, values)
    return found.links(["label"])


def read_vna(source: Source, form: Format) -> Links:
    """NetDraw's format, which Gephi writes. Ties run one way, and their strength is the weight."""
    found, section, names = Listing(source.name, form), "", None
    for line in filter(None, map(str.strip, source.text(form.encoding))):
        cells = split(line, " ")
        if line.startswith("*"):
            section, names = line.lower(), None
        elif names is None:
            names = ["weight" if name.lower() == "strength" else name for name in cells]
        elif section.startswith("*node"):
            found.node(cells[0], dict(zip(names[1:], cells[1:], strict=False)))
        elif section.startswith("*tie data"):
            values = dict(zip(names[2:], cells[2:], strict=False))
            found.edge(cells[0], _second(cells), False, values)
    return found.links(["shortlabel"])


def read_ucinet(source: Source, form: Format) -> Links:
    """UCINET's DL in the two forms that Gephi writes: a full matrix, or a list of edges."""
    head, *body = re.split(r"(?i)\bdata:", markup(source, form.encoding), maxsplit=1)
    size = re.search(r"(?i)\bn\s*=\s*(\d+)", head)
    kind = re.search(r"(?i)\bformat\s*=?\s*(\w+)", head)
    layout = kind[1].lower() if kind else "fullmatrix"
    embedded = re.search(r"(?i)\bembedded", head)
    if not body or not size or layout not in ("edgelist1", "el1", "fullmatrix", "fm"):
        raise FileError(
            f"{source.name}: of UCINET's formats only fullmatrix and edgelist1 are read, with n= "
            "and data:. Export it in one of them."
        )
    listed = re.search(r"(?is)\blabels:(.*)", head)
    names = re.findall(r'"[^"]*"|[^\s,]+', listed[1]) if listed else []
    found, ids = Listing(source.name, form), numbered(source.name, int(size[1])).tolist()
    for key, name in zip([] if embedded else ids, names + [""] * len(ids), strict=False):
        found.node(key, {"label": name.strip('"')})
    rows = [row for line in body[0].splitlines() if (row := split(line.replace(",", " "), " "))]
    if layout.startswith("e"):
        for row in rows:
            found.edge(row[0], _second(row), False, {"weight": row[2]} if row[2:] else {})
        return found.links(["label"])
    cells, n = [cell for row in rows for cell in row], len(ids)
    if len(cells) != n * (n + 2 * bool(embedded)):
        raise invalid(source.name, "DL", f"it has {len(cells):,} cells for {n:,} nodes")
    across, cells = (cells[:n], cells[n:]) if embedded else (ids, cells)
    for key in across:
        found.node(key)
    width = len(cells) // max(n, 1)
    for k in range(n):
        row = cells[k * width : (k + 1) * width]
        for target, weight in zip(across, row[-n:], strict=True):
            if weight.strip("0."):
                found.edge(row[0] if embedded else ids[k], target, False, {"weight": weight})
    return found.links(["label"])


def read_graph6(source: Source, form: Format) -> Links:
    """graph6 and sparse6, which hold an undirected graph on nodes numbered from 0."""
    import networkx as nx

    code, *more = re.sub(r">>\w+<<", "", markup(source, form.encoding)).encode().split() or [b""]
    if more:
        raise FileError(f"{source.name} holds {len(more) + 1:,} graphs. Keep the line of one.")
    # The size comes first, in 1, 3 or 6 digits to base 64, and is checked before it is built.
    sized = code.removeprefix(b":")
    digits = sized[2:8] if sized[:2] == b"~~" else sized[1:4] if sized[:1] == b"~" else sized[:1]
    found = Listing(source.name, form)
    n = sum((digit - 63) * 64**place for place, digit in enumerate(digits[::-1]))
    for label in numbered(source.name, n, first=0):
        found.node(label)
    try:
        graph = (nx.from_sparse6_bytes if code[:1] == b":" else nx.from_graph6_bytes)(code)
    except (nx.NetworkXError, ValueError, IndexError) as error:
        raise invalid(source.name, "graph6 or sparse6", error) from None
    for first, second in graph.edges():
        found.edge(str(first), str(second), True, {})
    return found.links()


def _second(cells: list[str]) -> str | None:
    return cells[1] if len(cells) > 1 else None
