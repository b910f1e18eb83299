"""GML, as networkx, igraph, Gephi and yEd write it."""

import html
import re

from jaxspread.io.graphs.listing import Listing, invalid, markup
from jaxspread.io.links import Links
from jaxspread.io.source import Source
from jaxspread.io.table import Format

# A comment, the end of a list, or a key with its value. networkx's reader takes 1e-05 for two
# words, and refuses repeated edges and mixed directions.
_ENTRY = re.compile(r'\s*+(?:#[^\n]*|(\])|([A-Za-z_][\w.]*+)\s*+(?:(\[)|"([^"]*)"|([^\s\[\]"]+)))')
_ENTITY = re.compile(r"&#?\w+;")

Record = list[tuple[str, "str | Record"]]


def read_gml(source: Source, form: Format) -> Links:
    top = dict(reversed(_parse(source.name, markup(source, form.encoding))))
    if not isinstance(graph := top.get("graph"), list):
        raise invalid(source.name, "GML", "it has no graph [ ... ]")
    directed = _attributes(graph).get("directed", "0")
    found = Listing(source.name, form)
    for key, record in graph:
        if key in ("node", "edge") and isinstance(record, list):
            values = _attributes(record)
            if key == "node":
                found.new_node(values.pop("id", None), values)
            else:
                ends = values.pop("source", None), values.pop("target", None)
                found.edge(*ends, values.pop("directed", directed) == "0", values)
    by_igraph = "igraph" in str(top.get("Creator", ""))
    return found.links(["name", "label"] if by_igraph else ["label", "name"])


def _parse(file: str, text: str) -> Record:
    stack: list[Record] = [[]]
    position = 0
    while entry := _ENTRY.match(text, position):
        closing, key, opening, quoted, bare = entry.groups()
        if closing and len(stack) == 1:
            break
        position = entry.end()
        if closing:
            stack.pop()
        elif opening:
            inner: Record = []
            stack[-1].append((key, inner))
            stack.append(inner)
        elif bare:  # networkx writes a NumPy number as NP.FLOAT64(0.5).
            stack[-1].append((key, bare.rpartition("(")[2].removesuffix(")")))
        elif key:
            stack[-1].append((key, _ENTITY.sub(lambda x: html.unescape(x[0]), quoted)))
    if (rest := text[position:].lstrip()) or len(stack) > 1:
        line = text.count("\n", 0, len(text) - len(rest)) + 1
        raise invalid(file, "GML", "expected a key and a value" if rest else "a ] is missing", line)
    return stack[0]


def _attributes(record: Record) -> dict[str, str]:
    values = {key: value for key, value in record if isinstance(value, str)}
    for key, value in record:
        if key == "graphics" and isinstance(value, list):
            values = {
                axis: x for axis, x in _attributes(value).items() if axis in ("x", "y")
            } | values
    return values
