"""Graph files as other tools write them. `graph_reader` tells the format from the content."""

import re
from collections.abc import Callable

from jaxspread.io.graphs import adjacency, dot, gml, lists, matrix_market, node_link, pajek, xml
from jaxspread.io.graphs.gexf import read_gexf
from jaxspread.io.graphs.graphml import read_graphml
from jaxspread.io.links import Links
from jaxspread.io.messages import FileError
from jaxspread.io.source import Source
from jaxspread.io.table import Format

Reader = Callable[[Source, Format], Links]

_HEAD_BYTES = 20_000
_C_COMMENTS = r"(?:\s|/\*(?s:.*?)\*/|//[^\n]*|#[^\n]*)*+"
# The first pattern that the start of a file matches decides.
_SIGNS: dict[str, Reader] = {
    r"\A\s*%+\s*matrixmarket": matrix_market.read_matrix_market,
    r"\A\s*<(\?xml|(\w+:)?(graphml|gexf)|!--|!doctype)": lambda *file: _read_xml(*file),
    r"^[ \t]*\*vertices\s": pajek.read_pajek,
    rf"\A{_C_COMMENTS}(strict\s+)?(di)?graph\s*(\"[^\"]*\"|\w+)?\s*\{{": dot.read_dot,
    r"(^|\Acreator\s+\"[^\"]*\")[ \t]*graph\s*\[": gml.read_gml,
    r"\A\s*\{\s*\"": node_link.read_json,
    r"\A(\s|#[^\n]*)*+leda\.graph": lists.read_leda,
    r"\A(\s|c\b[^\n]*)*+p (max|sp|edge|col) +\d+ +\d+": lists.read_dimacs,
    r"\A\s*nodedef>": lists.read_gdf,
    r"\A\s*\*(node|tie) (data|properties)": lists.read_vna,
    r"\A\s*dl[\s,]+(n\s*=|format\b)": lists.read_ucinet,
    r"\A>>(graph|sparse)6<<": lists.read_graph6,
    r"\A#[^\n]*\n# gmt [^\n]*\n#": adjacency.read_adjacency,
    r"\A(\s|#[^\n]*)*+[^\n{\"]+[\s,;|]\{('[^\n]*)?\}[ \t]*$": adjacency.read_edge_dicts,
}
_SUFFIXES: dict[str, Reader] = {
    ".mtx": matrix_market.read_matrix_market,
    ".gml": gml.read_gml,
    ".json": node_link.read_json,
    ".lgl": adjacency.read_lgl,
    ".adjlist": adjacency.read_adjacency,
    ".g6": lists.read_graph6,
    ".s6": lists.read_graph6,
}


def graph_reader(source: Source, layout: str | None = None) -> Reader | None:
    """The reader for a file's format; None for a table."""
    if source.is_workbook:
        return None
    if layout == "adjacency":
        return adjacency.read_adjacency
    if re.match(rb"\x80[\x02-\x05]", source.data) or source.suffix in (".pickle", ".gpickle"):
        raise FileError(
            f"{source.name} is a pickle, which is not read since it can run code. Write the graph "
            "as GraphML, or load it yourself and use Network.from_networkx."
        )
    if source.data.startswith(("╙".encode(), "╟".encode())):
        raise FileError(f"{source.name} is a drawing of a graph in text. Write it as GraphML.")
    # Without zero bytes and a byte-order mark, UTF-16 and UTF-32 look like ASCII.
    start = source.data[:_HEAD_BYTES].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    head = re.sub(r"\r\n?", "\n", start.decode("latin-1"))
    for sign, reader in _SIGNS.items():
        if re.search(sign, head, re.IGNORECASE | re.MULTILINE):
            return reader
    if source.suffix in _SUFFIXES:
        return _SUFFIXES[source.suffix]
    if layout is None and adjacency.looks_like_lgl(head):
        return adjacency.read_lgl
    if layout is None and matrix_market.has_size_line(head, source.data):
        return matrix_market.read_matrix_market
    return adjacency.read_tuples if adjacency.has_tuples(head) else None


def _read_xml(source: Source, form: Format) -> Links:
    root = xml.parse(source, form)
    if root.tag not in ("gexf", "graphml"):
        raise FileError(
            f"{source.name} holds XML of the kind <{root.tag}>. Export it as GraphML or GEXF."
        )
    return (read_gexf if root.tag == "gexf" else read_graphml)(source.name, root, form)
